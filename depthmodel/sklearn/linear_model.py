"""The search for the deepest linear fit, which `DeepestRegressor` and `DeepestClassifier` share.

The fit is one vector of parameters: the coefficients, and then any intercept. Under the squared loss the
depth is the regression depth of Rousseeuw and Hubert (1999). Under a loss with skewed residuals it is
score-weighted, so that the deepest fit estimates that loss's own parameter.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from depthmodel import catalog, losses
from depthmodel.analysis.deepest.deepest import deepest
from depthmodel.estimates import spread
from depthmodel.inputs.data import Data, distances_from_median
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.sklearn.training import seed_of
from depthmodel.typing import Array

# For the start, a label is taken as a probability that is this far from it, which keeps its log-odds finite.
_LABEL_SHRINKAGE = 0.25
# For the start, a count of zero is taken as this share of the least other, or of 1 if that is less.
_FOR_ZERO_COUNT = 0.5


class LinearEstimate(NamedTuple):
    """A linear fit with its depth. Without an intercept, that is 0."""

    coefficients: Array
    intercept: float
    depth: float
    status: str


class LinearModel:
    """The depth of a linear fit, as a function of its parameters.

    The search works on the very numbers that the estimator reports, and not on centred columns. Moving an
    intercept back from centred columns would round it, and so take the fit off the samples that it passes
    through.
    """

    def __init__(self, X: Data, y: Data, loss: losses.Loss, has_intercept: bool) -> None:
        loss.check(y)
        self.X = X
        self.y = y
        self.loss = loss
        self.has_intercept = has_intercept
        # Beside an intercept, a constant column only repeats the intercept, so it is left out and gets the
        # coefficient 0.
        self.is_free_column = np.logical_or(distances_from_median(X).any(axis=0), not has_intercept)

    def search(self, estimator: Any) -> LinearEstimate:
        """Search with the settings of an estimator. Ctrl-C ends the search without a fit."""
        found = deepest(
            self.problem,
            self.least_squares(),
            effort=estimator.effort,
            time_limit=estimator.time_limit,
            n_jobs=estimator.n_jobs,
            seed=seed_of(estimator.random_state),
            progress=False,
        )
        if found.stopped == "interrupted":
            raise KeyboardInterrupt
        return self.estimate(np.array(found.estimate), found.result)

    def estimate(self, parameters: Array, result: Result) -> LinearEstimate:
        """Return what an estimator reports of a fit whose depth has been solved."""
        coefficients, intercept = self.split(parameters)
        return LinearEstimate(coefficients, intercept or 0.0, result.depth, result.status)

    def split(self, parameters: Array) -> tuple[Array, float | None]:
        """Return a coefficient for every column, and the intercept or None."""
        coefficients = np.zeros(self.X.shape[1])
        coefficients[self.is_free_column] = parameters[: self.is_free_column.sum()]
        if self.has_intercept:
            return coefficients, float(parameters[-1])
        return coefficients, None

    def problem(self, parameters: Array) -> Problem:
        """Return the problem for the depth of one fit. This is the notion that the search maximises."""
        coefficients, intercept = self.split(parameters)
        is_weighted = not isinstance(self.loss, losses.Squared)
        declared = catalog.regression(
            coefficients, self.X, self.y, self.loss, intercept=intercept, score_weighted=is_weighted
        )
        # The catalogue's problem records the coefficients alone as its candidate, and not `parameters`. So
        # only its objective is kept.
        return Problem(declared.objective)

    def least_squares(self) -> Array:
        """Fit the responses on the predictor's scale by least squares, on standardised columns."""
        targets = self.y.value
        if isinstance(self.loss, losses.Logistic):
            targets = scipy.special.logit(np.clip(targets, _LABEL_SHRINKAGE, 1 - _LABEL_SHRINKAGE))
        elif isinstance(self.loss, losses.Poisson):
            for_zero = _FOR_ZERO_COUNT * targets[targets > 0].min(initial=1)
            targets = np.log(np.maximum(targets, for_zero))
        columns = self.X[:, self.is_free_column]
        units = spread(columns)
        if not self.has_intercept:
            return np.linalg.lstsq(columns.value / units, targets)[0] / units
        centre = np.median(columns.value, axis=0)
        design = np.column_stack([(columns.value - centre) / units, np.ones(len(columns))])
        solution = np.linalg.lstsq(design, targets)[0]
        slopes = solution[:-1] / units
        return np.append(slopes, solution[-1] - centre @ slopes)
