"""`derive`: the depth of an estimator, from the CVXPY problem that defines it.

At the optimum, the gradients of the losses and some subgradient ``s`` of the penalty and the constraints add
up to zero. Sharing ``s`` equally among the ``n`` samples gives sample ``i`` the margin ``<v, g_i + s / n>``.
This is a slacked depth in the sense of She, Tang and Liu (2022, Part II), with ``s`` as the slack.

`derivation` computes the gradients and the set of ``s``. This module writes them as a `Problem` in the
modeling language, and derives the problem again whenever a ``cp.Parameter`` has changed.

A solver's answer lies near its kinks and not on them, so the derivation first cleans the candidate. If it is
in doubt about which distances are noise, it solves the estimator, and that precise optimum may *replace* the
candidate.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.derivation.derivation import Derivation, single_or_tuple
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.feasible_space import FeasibleSpace
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE
from depthmodel.derivation.one_sided_slopes import all_subgradients
from depthmodel.derivation.predictor import check_predictor, weighted_rows
from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import PRODUCT_RTOL, Data, data
from depthmodel.inputs.options import flag
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner
from depthmodel.language.objective import Depth, DepthOptions
from depthmodel.language.printing import readable_names
from depthmodel.language.scores import Scores
from depthmodel.phi import counts_signs
from depthmodel.problem.problem import Problem
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.cvxpy_objects import borrowed, dense

# A test by sign flips gives this reason when it refuses a derived problem.
_ASYMMETRY_REASON = "a penalty shifts every influence"
# A plain depth gives this reason in its note that it may aim at another parameter than the estimator does.
_SKEWNESS_REASON = "the loss is not an even function of a residual, as it is written"
# A solve gives this warning if the optimum has replaced the candidate, and their counts differ.
_REPLACEMENT_WARNING = (
    "The candidate was taken for a rough solve of this estimator, and a precise optimum replaced it. If the "
    f"candidate is meant as it stands, pass tolerance={DEFAULT_TOLERANCE:g}. For the depth of the optimum "
    f"without this warning, pass at=problem.candidate and tolerance={DEFAULT_TOLERANCE:g}."
)
# A solve gives this warning if the user seems to have fitted the estimator again since the derivation.
_REFIT_WARNING = (
    "A parameter and the variables' values have both changed since dm.derive was called. This is the depth "
    "of the old candidate under the new parameter. For that of the new fit, call dm.derive again."
)


def derive(
    losses: cp.Expression,
    penalty: cp.Expression | float = 0,
    constraints: Iterable[cp.Constraint] = (),
    *,
    at: ArrayLike | Mapping[cp.Variable, ArrayLike] | None = None,
    slack: str = "max",
    tolerance: float | None = None,
    score_weighted: bool = False,
    predictor: cp.Expression | None = None,
    **options: Unpack[DepthOptions],
) -> Problem:
    r"""Declare the depth of a candidate for the estimator that minimises ``sum(losses) + penalty``.

    With :math:`g_i` the gradient of sample :math:`i`'s loss, and :math:`S` the penalty's subdifferential plus
    the normal cone of the constraints,

    .. math:: \min_{\|v\| = 1} \operatorname*{opt}_{s \in S} \frac1n \sum_i
        \varphi(\langle v, g_i + s / n \rangle)

    Under ``"max"``, a sample on a kink of its loss has its one-sided slope along each direction. Under
    ``"min"`` it has its subgradient of least norm. With `score_weighted`, the samples are replaced by the
    rows of `depthmodel.Scores`, and :math:`n` by the sum of their weights.

    Parameters
    ----------
    losses : CVXPY expression
        Convex, with the samples along its first axis. Any other axes are summed.
    penalty : CVXPY expression
        Convex and scalar, on the scale of the summed losses.
    constraints : iterable of CVXPY constraints
        The variables' attributes hold too. Variables that occur in no loss are minimised out.
    at : array_like or dict, optional
        The candidate, or a dict from each variable to its value. The default is the variables' values now.
    slack : {"max", "min"}
        Whether the slack :math:`s` is chosen to raise or to lower the depth. Under ``"min"`` an active
        constraint gives a 0-1 depth of 0.
    tolerance : float, optional
        A candidate this near a kink or a constraint, relative to the scale of the data, is moved onto it.
        The default is 1e-6 with further checks: a distance that may or may not be a solver's noise is
        decided by the estimator's optimum, or else gets a warning. If that optimum replaces the candidate
        and has another count, the solve warns.
    score_weighted : bool
        Weight each sample by the absolute derivative of its loss in its `predictor`. The deepest candidate
        then estimates what the estimator does, even if those derivatives are skewed.
    predictor : CVXPY expression, optional
        For `score_weighted`: the affine expression, such as ``X @ beta``, through which the losses depend on
        the candidate. It has one row per sample, and a column for each response or class.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem
        Its ``details`` say which kinks and constraints were taken as active, and its ``candidate`` has been
        moved onto them. For several variables the candidate is a tuple, in the order of `at` and otherwise
        of their creation. Each solve uses the current value of any ``cp.Parameter``, at the same candidate.

    Raises
    ------
    DeclarationError
        If the estimator is not convex by the DCP rules, or its losses do not go through the `predictor`.
    InputError
        If the candidate breaks a constraint, or has no subgradient.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 3))
    >>> y = 2 * X[:, 0] + rng.normal(size=40)
    >>> beta = cp.Variable(3, name="beta")
    >>> losses, penalty = cp.square(X @ beta - y) / 2, 10 * cp.norm1(beta)
    >>> _ = cp.Problem(cp.Minimize(cp.sum(losses) + penalty)).solve(cp.CLARABEL)
    >>> problem = dm.derive(losses, penalty)
    >>> round(40 * problem.solve()), problem.details["penalty kinks"]
    (15, {'norm1(beta)': [1, 2]})
    """
    if losses is None:
        raise DeclarationError("losses is None. Pass a CVXPY expression with one entry per sample.")
    estimator = Estimator(losses, penalty, constraints, at)
    if flag(score_weighted, "score_weighted"):
        check_predictor(predictor, estimator)
    else:
        predictor = None
    return DerivedProblem(estimator, at is None, slack, tolerance, predictor, options)


class DerivedProblem(Problem):
    """A problem that is derived again, at the same candidate, when a parameter has changed.

    `is_at_variable_values` tells whether the candidate came from the variables' values, and not from ``at=``.
    The arguments after it are those of `derive`, with a `predictor` only if the depth is score-weighted.
    With `has_fixed_subgradients`, a sample on a kink keeps its subgradient of least norm even under
    ``"max"``.
    """

    def __init__(
        self,
        estimator: Estimator,
        is_at_variable_values: bool,
        slack: str,
        tolerance: float | None,
        predictor: cp.Expression | None,
        options: Any,
        has_fixed_subgradients: bool = False,
    ) -> None:
        self._has_fixed_subgradients = has_fixed_subgradients
        self._estimator = estimator
        self._is_at_variable_values = is_at_variable_values
        self._sense = slack
        self._tolerance = tolerance
        self._predictor = predictor
        self._options = options
        self._directions = [
            Direction(variable.shape, name=f"v_{variable.name()}") for variable in estimator.variables
        ]
        self._printed_names = readable_names(estimator.leaves)
        self._derive()

    def _derive(self) -> None:
        """Derive at the parameters' current values, and make the result this problem's declaration."""
        estimator = self._estimator
        # A depth without a margin checks the options, and reads the weights and `phi` from them.
        empty_depth = Depth(Margin(()), slack=self._sense, **self._options)
        weights = self._sample_weights(empty_depth)
        derivation = Derivation(estimator, self._tolerance, weights)
        if self._predictor is None:
            rows = _plain_rows(derivation, empty_depth, self._has_fixed_subgradients)
        else:
            rows = _score_weighted_rows(estimator, derivation, self._predictor, weights)
        options = self._options
        if rows.scores is not None:
            options = options | {"weights": rows.scores}
        slack_parts, constraints = derivation.slack.in_cvxpy(with_structure=False)
        constraints += rows.constraints
        self._has_one_sided_slopes = rows.moves is not None
        unknowns = derivation.slack.unknowns
        if unknowns.has_structure:
            # The direction of a symmetric, diagonal or sparse variable has the same structure.
            flat_direction = cp.hstack([cp.vec(v, order="C") for v in self._directions])
            constraints.append(unknowns.structure_rows @ flat_direction == 0)
        asymmetry = None
        if derivation.slack.centre.any():
            asymmetry = _ASYMMETRY_REASON
        skewness = None
        if rows.scores is None and not derivation.has_even_losses:
            skewness = _SKEWNESS_REASON
        super().__init__(
            Depth(_margin(derivation, rows, self._directions, slack_parts), slack=self._sense, **options),
            constraints,
            details=derivation.details,
            candidate=single_or_tuple(derivation.values),
            space=FeasibleSpace(estimator, derivation.units),
            asymmetry=asymmetry,
            skewness=skewness,
        )
        replacement = None
        if derivation.is_replaced:
            # The solve compares its count with that at the user's own candidate, and warns if they differ.
            as_given = functools.partial(
                _declaration_as_given,
                estimator,
                self._sense,
                self._predictor,
                self._options,
                self._has_fixed_subgradients,
            )
            replacement = (_REPLACEMENT_WARNING, as_given)
        self._declaration = replace(
            self._declaration,
            notes=derivation.notes + rows.notes + self._declaration.notes,
            warnings=derivation.warnings,
            # No lower bound may count the samples whose influence could not be determined.
            uncertain_rows=rows.unknown,
            replacement=replacement,
            printed_names=self._declaration.printed_names | self._printed_names,
        )
        self._parameter_values = derivation.parameter_values
        self._kink_distances = rows.kink_distances

    @property
    def with_fixed_subgradients(self) -> Problem:
        """The problem in which each sample on a kink has its subgradient of least norm."""
        self._follow_parameters()
        if not self._has_one_sided_slopes:
            return self
        arguments = (self._sense, self._tolerance, self._predictor, self._options)
        return DerivedProblem(
            self._estimator, self._is_at_variable_values, *arguments, has_fixed_subgradients=True
        )

    def _sample_weights(self, depth: Depth) -> Array | None:
        """Return the weights of a depth, after checking that there is one for each sample."""
        if depth.weights is None:
            return None
        assert self._estimator.losses is not None
        samples = data(np.zeros(self._estimator.losses.shape[0]), "losses")
        return depth.weights.match(0, samples, 0).value

    @property
    def declaration(self) -> Declaration:
        """The declaration at the parameters' current values."""
        self._follow_parameters()
        return self._declaration

    @property
    def kink_distances(self) -> Array | None:
        """How far each sample is from its nearest kink, for piecewise linear or Huber losses; else None."""
        self._follow_parameters()
        return self._kink_distances

    def _follow_parameters(self) -> None:
        """Derive again if a parameter has changed since the last derivation."""
        estimator = self._estimator
        with borrowed([]):
            if _have_values(estimator.parameters, self._parameter_values):
                return
            is_refitted = self._is_at_variable_values and not _have_values(
                estimator.variables, estimator.values
            )
        self.result = None
        self._derive()
        if is_refitted:
            self._declaration.warnings.append(_REFIT_WARNING)

    @functools.wraps(Problem.compile)
    def compile(self, **options: Any) -> Any:  # noqa: D102
        self._follow_parameters()
        return super().compile(**options)

    @functools.wraps(Problem.solve)
    def solve(self, *arguments: Any, **options: Any) -> Any:  # noqa: D102
        self._follow_parameters()
        return super().solve(*arguments, **options)


def _declaration_as_given(
    estimator: Estimator, slack: str, predictor: Any, options: Any, has_fixed_subgradients: bool
) -> Declaration:
    """Derive at the user's own candidate. A given tolerance keeps the optimum from replacing it."""
    arguments = (slack, DEFAULT_TOLERANCE, predictor, options, has_fixed_subgradients)
    return DerivedProblem(estimator, False, *arguments)._declaration


class _CountedRows(NamedTuple):
    """The rows that a derived depth counts: one for each sample, or else those of the `scores`.

    Attributes
    ----------
    values, errors : ndarray of shape (rows, entries)
        The influences, and the sizes of their errors.
    total : float
        What the slack is divided by, so that the rows share it.
    unknown : list of int
        The rows whose influence could not be determined.
    notes : list of str
    kink_distances : ndarray or None
        As for `Problem`.
    scores : Scores or None
    moves : cp.Expression or None
        What each sample on a kink may add to its row, under the `constraints`.
    """

    values: Array
    errors: Array
    total: float
    unknown: list[int]
    notes: list[str]
    kink_distances: Array | None = None
    scores: Scores | None = None
    moves: cp.Expression | None = None
    constraints: Sequence[cp.Constraint] = ()


def _plain_rows(derivation: Derivation, depth: Depth, has_fixed_subgradients: bool) -> _CountedRows:
    """Return one row for each sample. One on a kink gets its one-sided slopes, if those defend it best."""
    influences = derivation.influences
    assert influences is not None
    n_samples = len(influences.values)
    rows = _CountedRows(
        influences.values, influences.errors, n_samples, influences.unknown, [], influences.kink_distances
    )
    if not influences.kinked:
        return rows
    is_sum = depth.statistic is None and depth.curvature is None
    if depth.slack == "max" and is_sum and depth.phi.monotone and not has_fixed_subgradients:
        # A sample with the subgradient 0 counts along every direction, unless the penalty shifts its margin.
        has_shift = derivation.slack.centre.any() or derivation.slack.free_rows.shape[0]
        counts_ties = counts_signs(depth.phi) and depth.phi(np.zeros(1))[0] == 1
        if counts_ties and not has_shift and not influences.values[influences.kinked].any():
            return rows
        sets = all_subgradients(influences)
        if sets:
            return rows._replace(
                values=sets.values, errors=sets.errors, moves=sets.moves, constraints=sets.constraints
            )
    note = (
        f"{len(influences.kinked)} sample(s) on a kink of the loss have one fixed subgradient, which can "
        "make the depth low even at the optimum"
    )
    return rows._replace(notes=[note])


def _score_weighted_rows(
    estimator: Estimator, derivation: Derivation, predictor: cp.Expression, weights: Array | None
) -> _CountedRows:
    assert derivation.influences is not None
    scores, values = weighted_rows(estimator, derivation, predictor, weights)
    unknown = np.flatnonzero(np.isin(scores.samples, derivation.influences.unknown)).tolist()
    return _CountedRows(values, PRODUCT_RTOL * np.abs(values), scores.total, unknown, [], scores=scores)


def _margin(
    derivation: Derivation, rows: _CountedRows, directions: list[Direction], slack_parts: list[cp.Expression]
) -> Margin:
    """Return ``<v, influence + (centre + s) / rows.total>``, summed over the variables.

    For each variable, ``centre`` is the fixed part of the slack, and ``s`` from `slack_parts` is the rest.
    """
    margin = Margin(())
    for v, entries, s in zip(directions, derivation.slack.unknowns.layout.slices.values(), slack_parts):
        shape = (len(rows.values), *v.shape)
        values = rows.values[:, entries].reshape(shape)
        errors = rows.errors[:, entries].reshape(shape)
        margin += inner(v, Data(values, 0.0, errors, labels=(None,) * len(shape), name="the influences"))
        if rows.moves is not None:
            margin += inner(v, cp.reshape(rows.moves[:, entries], shape, order="C"))
        centre = derivation.slack.centre[entries].reshape(v.shape)
        if centre.any():
            centre_errors = derivation.gradient_errors[entries].reshape(v.shape)
            gradient = Data(
                centre, COMPUTED_RTOL, centre_errors, labels=(None,) * v.ndim, name="the gradient"
            )
            margin += inner(v, gradient) / rows.total
        if s.variables():
            margin += inner(v, s) / rows.total
    return margin


def _have_values(leaves: list, values: list) -> bool:
    """Tell whether some CVXPY variables or parameters still hold these values."""
    return all(np.array_equal(dense(leaf.value), value) for leaf, value in zip(leaves, values))
