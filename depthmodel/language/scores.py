"""`Scores`: the rows and the weights of a score-weighted depth.

A count sees only signs, so it is deepest where the influences have median zero. An estimator solves for mean
zero, and for a skewed score that is another parameter. Score weights mend this.

Let the loss of sample ``i`` depend on the candidate through a *predictor* with the gradient ``x_i``. Its
*score* ``psi_i`` is the derivative of the loss in that predictor, so its influence is ``psi_i * x_i``. A
score-weighted depth counts the *row* ``sign(psi_i) * x_i`` with the weight ``abs(psi_i)``. That is an
ordinary weighted count, and the compiler and the solvers treat it as one.

A sample can have several rows: one for each of its predictors, and two for a predictor on a kink of the loss.
`Scores` remembers the sample of each row, so that a test can flip a sample's rows together.
"""

from __future__ import annotations

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.data import Data, data, read_sample_weights, stored_data, take_rows
from depthmodel.inputs.labels import order_of
from depthmodel.language.margin import Influence, outer
from depthmodel.utilities.array_types import Array, ArrayLike


class Scores:
    """The derivatives of the samples' losses in their predictors. Pass them to `Depth` as ``weights``.

    With the margin ``inner(v, scores.influences(X))``, the true parameter has depth 1/2 in the population if
    each score has mean zero given its row of ``X``. Divide the slope of any penalty by `total`.

    Parameters
    ----------
    scores : array_like of shape (n,) or (n, m)
        One column for each predictor of a sample. On a kink of the loss, give the slope from the left.
    right : array_like, optional
        The slopes from the right. Each that differs from its entry of `scores` adds a row.
    weights : array_like of shape (n,), optional
        Case weights. They are scaled to a mean of 1.
    distances : array_like, optional
        For a score that levels off, such as a quantile's, how far each predictor is from the value that fits
        its sample. They do not change the depth, but lead `depthmodel.deepest` to the data from afar.

    Attributes
    ----------
    samples : ndarray of int
        The sample of each row. The rows are in the order of the entries of `scores`, and those that `right`
        adds come last.
    signs : Data of shape (rows,) or (rows, m)
        The sign of each row's score, in the column of its predictor. They are the influences of an intercept.
    weights : Data of shape (rows,)
        The absolute scores times the case weights. If those are all zero, they are the case weights alone.
    total : float
        The sum of `weights`.
    distances : ndarray or None
        The given distances, as one vector.

    References
    ----------
    Rousseeuw, P. J. and Hubert, M. (1999). Regression depth. *Journal of the American Statistical
    Association* 94, 388-402. Its depth-based regression quantiles are the case of the check loss.

    Examples
    --------
    The 0.75 quantile of eight numbers lies between the sixth and the seventh.

    >>> def quantile_depth(q, y):
    ...     scores = dm.Scores(np.where(q > y, 0.25, -0.75))
    ...     return dm.Problem(dm.Depth(dm.inner(dm.Direction(), scores.signs), weights=scores))
    >>> [quantile_depth(q, np.arange(1, 9)).solve() for q in (4.5, 6.5)]
    [0.25, 0.5]
    """

    def __init__(
        self,
        scores: ArrayLike,
        right: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        distances: ArrayLike | None = None,
    ) -> None:
        left = stored_data(scores, "scores")
        if left.ndim not in (1, 2) or np.iscomplexobj(left.value):
            raise InputError(
                f"scores has shape {left.shape} and type {left.value.dtype}. Pass real numbers, with one row "
                "per sample and one column per predictor."
            )
        self._left = left
        slopes = left.value.ravel()
        entries = np.arange(len(slopes))  # This is the entry of `scores` behind each row.
        if right is not None:
            right_slopes = self._entries_of(right, "right")
            on_kink = np.flatnonzero(right_slopes != slopes)
            slopes = np.r_[slopes, right_slopes[on_kink]]
            entries = np.r_[entries, on_kink]
        self.samples, predictors = np.divmod(entries, left.value[0].size)

        case_weights = np.ones(len(left))
        self._case_labels = None
        if weights is not None:
            cases = read_sample_weights(weights).match(0, left, 0)
            self._case_labels = cases.labels[0]
            case_weights = cases.value / cases.value.mean()
        with np.errstate(over="ignore"):
            row_weights = case_weights[self.samples] * np.abs(slopes)
            is_finite = np.isfinite(row_weights.sum())
        if not is_finite:
            raise InputError("The sum of the scores overflows. Pass a candidate that is nearer to the data.")
        if not row_weights.any():
            # At an exact fit every margin is then a tie, as in the plain depth.
            row_weights = case_weights[self.samples]
        self.total = float(row_weights.sum())

        row_labels = take_rows(left, self.samples).labels[0]
        signs = np.sign(slopes)
        if left.ndim == 2:
            signs = signs[:, None] * np.eye(left.shape[1])[predictors]
        self.signs = Data(signs, 0.0, 0.0, (row_labels, *left.labels[1:]), "the signs of the scores")
        self.weights = Data(row_weights, 0.0, 0.0, (row_labels,), "weights")

        self.distances = None
        if distances is not None:
            self.distances = np.abs(self._entries_of(distances, "distances"))

    def _entries_of(self, source: ArrayLike, name: str) -> Array:
        """Return an array of the shape of the scores as one vector, in the order of their labels."""
        array = stored_data(source, name)
        if array.shape != self._left.shape:
            raise InputError(
                f"{name} has shape {array.shape}. Pass the shape of the scores, {self._left.shape}."
            )
        for axis in range(array.ndim):
            array = array.match(axis, self._left, axis)
        return array.value.ravel()

    @property
    def n_samples(self) -> int:
        """The number of samples, which can be less than the number of rows."""
        return len(self._left)

    @property
    def n_scores(self) -> int:
        """The number of rows without those that kinks add.

        :meta private:
        """
        return self._left.value.size

    @property
    def n_kinks(self) -> int:
        """The number of scores that lie on a kink, each of which has added a row.

        :meta private:
        """
        return len(self.samples) - self.n_scores

    def influences(self, X: ArrayLike) -> Influence:
        """Return the influences of the rows, for the predictors ``X @ beta``.

        Parameters
        ----------
        X : array_like of shape (n, p)

        Returns
        -------
        Influence
            For `inner`, with a direction of shape ``(p,)``, or ``(p, m)`` if the scores have ``m`` columns.
        """
        X = data(X, "X", ndim=2).match(0, self._left, 0)
        if order_of(self._case_labels, X.labels[0], "weights and X") is not None:
            raise InputError(
                "weights and X have their labels in different orders, and the scores have no labels to say "
                "which order is theirs. Put all three in one order, or give the scores labels."
            )
        return outer(take_rows(X, self.samples), self.signs)

    def __repr__(self) -> str:
        return f"Scores({self.n_samples} samples in {len(self.samples)} rows)"
