"""Read the arguments that several notions share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymanopt.manifolds import Sphere, Stiefel

from depthmodel import estimates
from depthmodel.errors import InputError
from depthmodel.inputs.data import Data, data
from depthmodel.language.curvature import Curvature, quadratic
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner, outer
from depthmodel.losses import Loss, as_loss

TOLERANCE = 1e-3


@dataclass(frozen=True)
class Fit:
    """A linear predictor ``X @ beta + intercept`` with its responses and its loss."""

    beta: Data
    X: Data
    y: Data
    intercept: Data | None
    loss: Loss

    @classmethod
    def read(
        cls,
        beta: Any,
        X: Any,
        y: Any,
        intercept: Any,
        loss: Any,
        names: tuple[str, str] = ("beta", "y"),
        matrix: bool = False,
    ) -> "Fit":
        """Check sizes and match labels. One response is a vector unless `matrix` is set."""
        X = data(X, "X", ndim=2)
        y = data(y, names[1], ndim=2)
        y = (y.T if y.shape == (1, len(X)) else y).match(0, X, 0)
        if X.labels[0] is None and y.labels[0] is not None:
            X = replace(X, labels=(y.labels[0], X.labels[1]))
        y = y if matrix or y.shape[1] > 1 else y[:, 0]
        beta = data(beta, names[0])
        if y.ndim == 2 and beta.ndim == 1 and X.shape[1] == 1:
            beta = beta.reshape(-1, 1).T
        beta = data(beta, ndim=y.ndim).match(0, X, 1)
        if isinstance(intercept, bool):
            raise InputError(
                f"intercept={intercept} is not a value. Pass the fitted intercept, or leave it out."
            )
        intercept = None if intercept is None else data(intercept, "intercept", ndim=y.ndim - 1)
        if y.ndim == 2:
            beta = beta.match(1, y, 1)
            intercept = None if intercept is None else intercept.match(0, y, 1)
        return cls(beta, X, y, intercept, as_loss(loss))

    def with_beta(self, value: np.ndarray) -> "Fit":
        """Replace the coefficients by a cleaned version."""
        return (
            self
            if np.array_equal(value, self.beta.value)
            else replace(self, beta=replace(data(value), labels=self.beta.labels))
        )

    def without_near_zeros(self, zero_tol: float) -> "Fit":
        """Set a solver's near-zeros to zero."""
        size = self.loss.predictor_size(self.y.value)
        return self.with_beta(estimates.drop_near_zeros(self.beta.value, self.X.value, size, zero_tol))

    def residuals(self) -> Data:
        """Return the loss's derivative at each sample."""
        eta = self.X @ self.beta
        return self.loss.residuals(eta if self.intercept is None else eta + self.intercept, self.y)

    def gradient(self, residuals: Data, weights: Any) -> np.ndarray:
        """Return the gradient of the summed loss, with any sample weights scaled to a mean of 1."""
        if weights is not None:
            weights = data(weights, "weights", ndim=1).match(0, self.X, 0)
            residuals = (residuals.T * (weights / (weights.value.mean() or 1))).T
        return (self.X.T @ residuals).value

    def margin(self, v: Direction, residuals: Data) -> Margin:
        """Return the loss's derivative along `v`, and along a free direction for any intercept."""
        margin = inner(v, outer(self.X, residuals))
        if self.intercept is None:
            return margin
        return margin + inner(Direction(self.intercept.shape, name="v_intercept"), residuals)


def support_of(coefficients: Data) -> list[Any]:
    """List the nonzero entries, by label where a vector has labels."""
    places, labels = np.argwhere(coefficients.value).tolist(), coefficients.labels[0]
    if coefficients.ndim == 2:
        return list(map(tuple, places))
    return [row if labels is None else labels[row] for (row,) in places]


def parts(candidate: Any, *names: str) -> tuple[Any, ...]:
    """Unpack a candidate with several parts."""
    if not isinstance(candidate, tuple | list) or len(candidate) != len(names):
        raise InputError(f"The candidate has several parts. Pass the tuple ({', '.join(names)}).")
    return tuple(candidate)


def unit_samples(Z: Any, tolerance: float) -> Data:
    """Return the rows of `Z`, put on the sphere if they are only rounded."""
    Z = data(Z, "Z", ndim=2)
    norms = np.linalg.norm(Z.value, axis=1)
    if (off := np.flatnonzero(np.abs(norms - 1) > max(2 * tolerance, 1e-14))).size:
        raise InputError(
            f"Z has norm {norms[off[0]]:.6g} at row {off[0]}, so it is not on the unit sphere. "
            "Divide each row by its norm."
        )
    return Z / norms[:, None]


def tangent(point: Data, name: str, tolerance: float) -> tuple[Direction, Data]:
    """Return a direction at a unit vector or an orthonormal frame, and that point without its rounding."""
    if point.ndim == 2 and point.shape[1] > point.shape[0]:
        raise InputError(f"{point.name} has shape {point.shape}. Pass one orthonormal column per component.")
    manifold = (Sphere if point.ndim == 1 else Stiefel)(*point.shape)
    direction = Direction(manifold, at=point.value, name=name, tolerance=tolerance)
    # An entry that should be zero comes out of a normalisation as a rounding of the whole.
    return direction, replace(data(direction.point, point.name, atol=2e-16), labels=point.labels)


def curvature_of(
    order: Any, directions: list[Direction], form: Callable[..., np.ndarray]
) -> Curvature | None:
    """Return the curvature for order 2, and None for order 1."""
    return quadratic(directions, form) if is_second(order) else None


def is_second(order: Any) -> bool:
    """Check an ``order`` argument."""
    if order not in (1, 2):
        raise InputError(f"order={order!r} is unknown. Use 1 or 2.")
    return bool(order == 2)
