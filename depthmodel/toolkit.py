"""The building blocks that the notions of the catalogue share.

They check and align a notion's arguments: a linear fit, samples on the sphere, a scatter matrix, or a point
of a manifold. They are public so that the source of any catalogue notion can be copied and changed, and so
that a notion of your own can have the same checks.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Unpack

import numpy as np
import scipy.optimize
from pymanopt.manifolds import Sphere, Stiefel

from depthmodel.errors import InputError
from depthmodel.estimates import ZERO_TOL, drop_near_zeros
from depthmodel.inputs.data import Data, data, read_weights, with_labels
from depthmodel.inputs.options import flag
from depthmodel.language.autodiff import score_weighted_margin
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner, outer
from depthmodel.language.objective import Depth, DepthOptions
from depthmodel.language.scores import Scores
from depthmodel.losses import Quantile, as_loss
from depthmodel.typing import ArrayLike, Candidate, LossLike
from depthmodel.utilities.tolerances import MANIFOLD_TOL, PRODUCT_ROUNDING, SCATTER_ROUNDING

__all__ = [
    "MANIFOLD_TOL",
    "LinearFit",
    "fisher_bingham_moments",
    "is_second_order",
    "scatter_and_deviations",
    "score_weighted_margin",
    "tangent_direction",
    "unit_samples",
    "unpack",
]

# After a vector is scaled to length 1, an entry that should be zero can be as large as this.
_NORMALISED_ATOL = 2e-16
# The computed sine or cosine of a multiple of a right angle, up to two turns, is within this of 0 or of 1.
_ROUNDED_ZERO = 5e-16
# These nodes along the contour are wide and fine enough for the trapezoidal rule to be exact up to rounding.
_CONTOUR = np.arange(-800, 801) / 100


class LinearFit:
    """A linear predictor ``X @ beta + intercept``, with its responses and its loss.

    Sizes are checked, and labels are matched by name. The first five parameters become attributes: the
    arrays as `Data`, and the loss as a `depthmodel.losses.Loss`.

    Parameters
    ----------
    beta : array_like of shape (p,) or (p, m)
    X : array_like of shape (n, p)
    y : array_like of shape (n,) or (n, m)
    loss : Loss, str or callable, optional
        The default is the squared loss.
    intercept : float or array_like of shape (m,), optional
    names : pair of str
        What messages call `beta` and `y`.
    matrix : bool
        Keep `beta` and `y` as matrices even if there is one response.
    score_weighted : bool
        Whether `depth` weights each sample by its absolute score, as `depthmodel.Scores` describes.

    Examples
    --------
    >>> fit = dm.toolkit.LinearFit([2, 1e-12], [[1, 0], [2, 1], [3, 5]], [1, 4, 8]).without_near_zeros()
    >>> fit.support, fit.residuals().value
    ([0], array([ 1.,  0., -2.]))
    """

    def __init__(
        self,
        beta: ArrayLike,
        X: ArrayLike,
        y: ArrayLike,
        loss: LossLike | None = None,
        *,
        intercept: ArrayLike | None = None,
        names: tuple[str, str] = ("beta", "y"),
        matrix: bool = False,
        score_weighted: bool = False,
    ) -> None:
        X = data(X, "X", ndim=2)
        y = data(y, names[1], ndim=2)
        if y.shape == (1, len(X)):
            y = y.T
        y = y.match(0, X, 0)
        if X.labels[0] is None and y.labels[0] is not None:
            X = with_labels(X, (y.labels[0], X.labels[1]))
        if not matrix and y.shape[1] <= 1:
            y = y[:, 0]
        beta = data(beta, names[0])
        if y.ndim == 2 and beta.ndim == 1 and X.shape[1] == 1:
            beta = beta.reshape(-1, 1).T
        beta = data(beta, ndim=y.ndim).match(0, X, 1)
        if isinstance(intercept, bool):
            raise InputError(
                f"intercept={intercept} is not a value. Pass the fitted intercept, or leave it out."
            )
        if intercept is not None:
            intercept = data(intercept, "intercept", ndim=y.ndim - 1)
        if y.ndim == 2:
            beta = beta.match(1, y, 1)
            if intercept is not None:
                intercept = intercept.match(0, y, 1)
        self.beta = beta
        self.X = X
        self.y = y
        self.intercept = intercept
        self.loss = as_loss(loss)
        self.score_weighted = flag(score_weighted, "score_weighted")

    @property
    def skewness(self) -> str | None:
        """The reason why `depth` aims at another parameter than the loss does, if any, for `Problem`."""
        if self.score_weighted:
            return None
        return self.loss.asymmetry

    @property
    def support(self) -> list:
        """The nonzero coefficients: the labels or positions of a vector's, the index pairs of a matrix's."""
        places = np.argwhere(self.beta.value).tolist()
        labels = self.beta.labels[0]
        if self.beta.ndim == 2:
            return list(map(tuple, places))
        return [row if labels is None else labels[row] for (row,) in places]

    def with_beta(self, value: np.ndarray) -> LinearFit:
        """Return the fit with `value` for coefficients, in the shape and the order of its `beta`."""
        fit = copy.copy(self)
        if not np.array_equal(value, self.beta.value):
            fit.beta = replace(data(value), labels=self.beta.labels)
        return fit

    def without_near_zeros(self, zero_tol: float = ZERO_TOL) -> LinearFit:
        """Return the fit after `depthmodel.estimates.drop_near_zeros`, which takes `zero_tol`."""
        size = self.loss.predictor_size(self.y.value)
        return self.with_beta(drop_near_zeros(self.beta.value, self.X.value, size, zero_tol))

    def _predictors(self) -> Data:
        eta = self.X @ self.beta
        if self.intercept is not None:
            eta = eta + self.intercept
        return eta

    def residuals(self) -> Data:
        """Return the loss's derivative at each sample."""
        return self.loss.residuals(self._predictors(), self.y)

    def scores(self, weights: ArrayLike | None = None) -> Scores:
        """Return the loss's derivatives as `depthmodel.Scores`, with these case `weights`."""
        eta = self._predictors()
        left, right = self.loss.one_sided_slopes(eta, self.y)
        return Scores(left, right, weights=weights, distances=self.loss.distances(eta.value, self.y.value))

    def gradient(self, residuals: Data, weights: ArrayLike | None = None) -> np.ndarray:
        """Return ``X.T @ residuals``, the summed loss's gradient. Any `weights` are scaled to a mean of 1."""
        if weights is not None:
            weights = read_weights(weights).match(0, self.X, 0)
            residuals = (residuals.T * (weights / (weights.value.mean() or 1))).T
        return (self.X.T @ residuals).value

    def margin(self, v: Direction, residuals: Data) -> Margin:
        """Return ``inner(v, outer(X, residuals))``, plus the term of a new direction for any intercept."""
        return inner(v, outer(self.X, residuals)) + self._intercept_margin(residuals)

    def _intercept_margin(self, influences: Data) -> Margin:
        if self.intercept is None:
            return Margin(())
        return inner(Direction(self.intercept.shape, name="v_intercept"), influences)

    def depth(
        self,
        v: Direction,
        shared: Margin | None = None,
        *,
        rho: float | None = None,
        slack: str = "min",
        **options: Unpack[DepthOptions],
    ) -> Depth:
        """Return the objective of regression depth, plain or score-weighted.

        Parameters
        ----------
        v : Direction
            Of the shape of `beta`.
        shared : Margin, optional
            A term that the samples share, such as the slope of a penalty along `v`. It is on the scale of the
            summed losses, and so is divided by their number, or by the sum of their absolute scores.
        rho : float, optional
            The samples' own influences are divided by this.
        slack, **options
            Passed to `Depth`. Any ``weights`` are case weights.

        Returns
        -------
        Depth
        """
        if self.score_weighted:
            scores = self.scores(options.get("weights"))
            options["weights"] = scores  # type: ignore[typeddict-item]
            total = scores.total
            margin = inner(v, scores.influences(self.X)) + self._intercept_margin(scores.signs)
            if rho is not None:
                margin = margin / rho
        else:
            total = len(self.X)
            residuals = self.residuals()
            if rho is not None:
                residuals = residuals / rho
            margin = self.margin(v, residuals)
        if shared is not None:
            margin = margin + shared / total
        depth = Depth(margin, slack=slack, **options)
        if isinstance(self.loss, Quantile) and not self.score_weighted and self.y.ndim == 1:
            # These turn the influences into those of the squared loss, which the deepest search can follow.
            differences = (self._predictors() - self.y).value
            depth.kink_distances = np.abs(differences / np.where(residuals.value, residuals.value, 1))
        return depth


def unpack(candidate: Candidate, *names: str) -> tuple:
    """Return the parts of a candidate, or say which tuple to pass.

    Parameters
    ----------
    candidate : tuple or list
    *names : str
        What the message calls each part.

    Returns
    -------
    tuple

    Examples
    --------
    >>> dm.toolkit.unpack([0.5, 2.0], "mu", "sigma")
    (0.5, 2.0)
    """
    if not isinstance(candidate, tuple | list) or len(candidate) != len(names):
        raise InputError(f"The candidate has several parts. Pass the tuple ({', '.join(names)}).")
    return tuple(candidate)


def is_second_order(order: int) -> bool:
    """Check a notion's ``order`` argument, and tell whether it asks for a curvature.

    Parameters
    ----------
    order : {1, 2}

    Returns
    -------
    bool

    Examples
    --------
    >>> dm.toolkit.is_second_order(2)
    True
    """
    if order not in (1, 2):
        raise InputError(f"order={order!r} is unknown. Use 1 or 2.")
    return bool(order == 2)


def unit_samples(Z: ArrayLike, tolerance: float = MANIFOLD_TOL) -> Data:
    """Check that samples lie on the unit sphere, and undo their rounding.

    Parameters
    ----------
    Z : array_like of shape (n, m)
    tolerance : float
        A row whose norm is further than twice this from 1 is an error.

    Returns
    -------
    Data
        The rows, each divided by its norm. An entry under 5e-16, such as the cosine of a right angle, is 0.

    Examples
    --------
    >>> dm.toolkit.unit_samples([[0.707, 0.707]]).value.round(6)
    array([[0.707107, 0.707107]])
    """
    Z = data(Z, "Z", ndim=2)
    norms = np.linalg.norm(Z.value, axis=1)
    off = np.flatnonzero(np.abs(norms - 1) > max(2 * tolerance, PRODUCT_ROUNDING))
    if off.size:
        raise InputError(
            f"Z has norm {norms[off[0]]:.6g} at row {off[0]}, so it is not on the unit sphere. "
            "Divide each row by its norm."
        )
    Z = Z / norms[:, None]
    return replace(Z, value=np.where(np.abs(Z.value) <= Z.atol + _ROUNDED_ZERO, 0.0, Z.value))


def scatter_and_deviations(
    Sigma: ArrayLike, X: ArrayLike, center: ArrayLike | None = None, *, definite: bool = False
) -> tuple[Data, Data]:
    """Check a scatter matrix, and subtract the centre from its samples. Labels are matched by name.

    Parameters
    ----------
    Sigma : array_like of shape (d, d)
        Symmetric and positive semidefinite, up to its rounding.
    X : array_like of shape (n, d)
    center : array_like of shape (d,), optional
    definite : bool
        Also refuse a singular `Sigma`.

    Returns
    -------
    Sigma, deviations : Data

    Examples
    --------
    >>> dm.toolkit.scatter_and_deviations(4, [1, 2, 6], center=2)[1].value.tolist()
    [[-1.0], [0.0], [4.0]]
    """
    X = data(X, "X", ndim=2)
    Sigma = data(Sigma, "Sigma", ndim=2)
    Sigma = Sigma.match(1, X, 1).match(0, X, 1)
    Sigma = Sigma.match(0, Sigma, 1)
    # The checks are made on the correlations, so that they do not depend on the units of the columns.
    sizes = np.sqrt(np.abs(Sigma.value.diagonal()))
    sizes[sizes == 0] = sizes.max() or 1
    scaled = Sigma.value / sizes / sizes[:, None]
    if np.iscomplexobj(scaled) or np.abs(scaled - scaled.T).max() > SCATTER_ROUNDING:
        raise InputError("Sigma is not real and symmetric. Pass a scatter matrix, such as np.cov(X.T).")
    least_eigenvalue = np.linalg.eigvalsh(scaled)[0]
    if least_eigenvalue < -SCATTER_ROUNDING:
        raise InputError("Sigma is not positive semidefinite. Pass a scatter matrix, such as np.cov(X.T).")
    if definite and least_eigenvalue <= PRODUCT_ROUNDING:
        raise InputError("Sigma is not positive definite. Drop the dependent columns, or add a ridge to it.")
    if center is None:
        return Sigma, X
    return Sigma, X - data(center, "center", ndim=1).match(0, X, 1)


def tangent_direction(at: ArrayLike, name: str, tolerance: float = MANIFOLD_TOL) -> tuple[Direction, Data]:
    """Declare a direction that is tangent to the sphere or to the Stiefel manifold.

    Parameters
    ----------
    at : array_like of shape (m,) or (m, r)
        A unit vector, or orthonormal columns.
    name, tolerance
        As for `Direction`.

    Returns
    -------
    direction : Direction
    point : Data
        The point without its rounding, under its own labels. Compute the influences from this.

    Examples
    --------
    >>> v, mu = dm.toolkit.tangent_direction([0.707, 0.707], "v")
    >>> v.shape, mu.value.round(6)
    ((2,), array([0.707107, 0.707107]))
    """
    at = data(at)
    if at.ndim not in (1, 2) or at.shape[-1] > len(at):
        raise InputError(f"{at.name} has shape {at.shape}. Pass one orthonormal column per component.")
    manifold = Sphere(len(at)) if at.ndim == 1 else Stiefel(*at.shape)
    cleaned = np.where(np.abs(at.value) <= _ROUNDED_ZERO, 0.0, at.value)
    direction = Direction(manifold, at=cleaned, name=name, tolerance=tolerance)
    return direction, replace(data(direction.point, at.name, atol=_NORMALISED_ATOL), labels=at.labels)


def fisher_bingham_moments(linear: ArrayLike, quadratic: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the first two moments of a unit vector of density ``exp(linear @ z + z @ quadratic @ z) / c``.

    They are the gradient of ``log(c)``. The distribution is a normal one conditioned on ``z @ z == 1``.
    The Laplace transform of the density of ``z @ z`` is known, and is inverted along a hyperbola through
    its saddle point, where the trapezoidal rule converges geometrically.

    Parameters
    ----------
    linear : array_like of shape (m,)
    quadratic : array_like of shape (m, m)

    Returns
    -------
    first : ndarray of shape (m,)
        The mean of ``z``.
    second : ndarray of shape (m, m)
        The mean of ``outer(z, z)``.

    References
    ----------
    Kent, J. T. (1982). The Fisher-Bingham distribution on the sphere. *Journal of the Royal Statistical
    Society B* 44, 71-80.

    Examples
    --------
    The von Mises-Fisher distribution has the mean length ``coth(kappa) - 1 / kappa``.

    >>> first, second = dm.toolkit.fisher_bingham_moments([2, 0, 0], np.zeros((3, 3)))
    >>> print(f"{first[0]:.6f} {1 / np.tanh(2) - 1 / 2:.6f}")
    0.537315 0.537315
    """
    linear = data(linear, "linear", ndim=1)
    form = data(quadratic, "quadratic", ndim=2).match(0, linear, 0).match(1, linear, 0).value
    values, axes = np.linalg.eigh((form + form.T) / 2)
    # In the eigenvectors' coordinates the entries of the normal vector are independent. At the argument s of
    # the transform, entry j has the variance 1 / (2 (s + poles[j])), and b[j] times that as its mean.
    poles = values.max() - values
    b = axes.T @ linear.value
    # At the saddle point the normal vector has the mean squared length 1.
    saddle = scipy.optimize.brentq(
        lambda s: (0.5 / (s + poles) + (b / (2 * (s + poles))) ** 2).sum() - 1,
        0.25,  # Here the pole at 0 alone makes the sum exceed 1.
        len(b) + np.linalg.norm(b),
    )
    # The path is scaled by the width of the saddle: the inverse root of the second derivative of `logs`.
    width = (0.5 / (saddle + poles) ** 2 + b**2 / (2 * (saddle + poles) ** 3)).sum() ** -0.5
    path = saddle + width * (1j * np.sinh(_CONTOUR) - (np.cosh(_CONTOUR) - 1) / 2)
    shifted = path[:, None] + poles
    logs = path + (b**2 / (4 * shifted) - np.log(shifted) / 2).sum(axis=1)
    weights = np.exp(logs - logs.real.max()) * (1j * np.cosh(_CONTOUR) - np.sinh(_CONTOUR) / 2)
    weights /= weights.sum()
    # The moments on the sphere are those of the normal vector, averaged along the contour.
    means = b / (2 * shifted)
    second = (means.T * weights) @ means + np.diag(weights @ (0.5 / shifted))
    return axes @ (weights @ means).real, axes @ second.real @ axes.T
