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
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.derivation.derivation import Derivation, single_or_tuple
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.feasible_space import FeasibleSpace
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE
from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner
from depthmodel.language.objective import Depth, DepthOptions
from depthmodel.language.printing import readable_names
from depthmodel.problem.problem import Problem
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.cvxpy_objects import borrowed, dense

# A test by sign flips gives this reason when it refuses a derived problem.
_ASYMMETRY_REASON = "the loss is not an even function of a residual, or a penalty shifts every influence"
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
    **options: Unpack[DepthOptions],
) -> Problem:
    r"""Declare the depth of a candidate for the estimator that minimises ``sum(losses) + penalty``.

    With :math:`g_i` the gradient of sample :math:`i`'s loss, and :math:`S` the penalty's subdifferential plus
    the normal cone of the constraints,

    .. math:: \min_{\|v\| = 1} \operatorname*{opt}_{s \in S} \frac1n \sum_i
        \varphi(\langle v, g_i + s / n \rangle)

    A sample on a kink of its loss gets its subgradient of least norm.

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
        If the estimator is not convex by the DCP rules.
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
    return DerivedProblem(Estimator(losses, penalty, constraints, at), at is None, slack, tolerance, options)


class DerivedProblem(Problem):
    """A problem that is derived again, at the same candidate, when a parameter has changed.

    `is_at_variable_values` tells whether the candidate came from the variables' values, and not from ``at=``.
    The arguments after it are those of `derive`.
    """

    def __init__(
        self,
        estimator: Estimator,
        is_at_variable_values: bool,
        slack: str,
        tolerance: float | None,
        options: Any,
    ) -> None:
        self._estimator = estimator
        self._is_at_variable_values = is_at_variable_values
        self._sense = slack
        self._tolerance = tolerance
        self._options = options
        self._directions = [
            Direction(variable.shape, name=f"v_{variable.name()}") for variable in estimator.variables
        ]
        leaves = [*estimator.variables, *estimator.auxiliary, *estimator.ignored, *estimator.parameters]
        self._printed_names = readable_names(leaves)
        self._derive()

    def _derive(self) -> None:
        """Derive at the parameters' current values, and make the result this problem's declaration."""
        estimator = self._estimator
        derivation = Derivation(estimator, self._tolerance, self._sample_weights())
        assert derivation.influences is not None
        slack_parts, constraints = derivation.slack.in_cvxpy(with_structure=False)
        unknowns = derivation.slack.unknowns
        if unknowns.has_structure:
            # The direction of a symmetric, diagonal or sparse variable has the same structure.
            flat_direction = cp.hstack([cp.vec(v, order="C") for v in self._directions])
            constraints.append(unknowns.structure_rows @ flat_direction == 0)
        # The influences are taken as symmetric only under even losses, and if the slack has no fixed part.
        asymmetry = None
        if not derivation.has_even_losses or derivation.slack.centre.any():
            asymmetry = _ASYMMETRY_REASON
        super().__init__(
            Depth(_margin(derivation, self._directions, slack_parts), slack=self._sense, **self._options),
            constraints,
            details=derivation.details,
            candidate=single_or_tuple(derivation.values),
            space=FeasibleSpace(estimator, derivation.units),
            asymmetry=asymmetry,
        )
        replacement = None
        if derivation.is_replaced:
            # The solve compares its count with that at the user's own candidate, and warns if they differ.
            as_given = functools.partial(_declaration_as_given, estimator, self._sense, self._options)
            replacement = (_REPLACEMENT_WARNING, as_given)
        self._declaration = replace(
            self._declaration,
            notes=derivation.notes,
            warnings=derivation.warnings,
            # No lower bound may count the samples whose influence could not be determined.
            uncertain_rows=derivation.influences.unknown,
            replacement=replacement,
            printed_names=self._declaration.printed_names | self._printed_names,
        )
        self._parameter_values = derivation.parameter_values
        self._kink_distances = derivation.influences.kink_distances

    def _sample_weights(self) -> Array | None:
        """Check the options by declaring an empty depth, and return the samples' weights among them."""
        assert self._estimator.losses is not None
        samples = data(np.zeros(self._estimator.losses.shape[0]), "losses")
        weights = Depth(Margin(()), slack=self._sense, **self._options).weights
        if weights is None:
            return None
        return weights.match(0, samples, 0).value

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


def _declaration_as_given(estimator: Estimator, slack: str, options: Any) -> Declaration:
    """Derive at the user's own candidate. A given tolerance keeps the optimum from replacing it."""
    return DerivedProblem(estimator, False, slack, DEFAULT_TOLERANCE, options)._declaration


def _margin(derivation: Derivation, directions: list[Direction], slack_parts: list[cp.Expression]) -> Margin:
    """Return ``<v, influence + (centre + s) / n>``, summed over the variables.

    For each variable, ``centre`` is the fixed part of the slack, and ``s`` from `slack_parts` is the rest.
    """
    influences = derivation.influences
    assert influences is not None
    n_samples = len(influences.values)
    margin = Margin(())
    for v, entries, s in zip(directions, derivation.slack.unknowns.layout.slices.values(), slack_parts):
        shape = (n_samples, *v.shape)
        values = influences.values[:, entries].reshape(shape)
        errors = influences.errors[:, entries].reshape(shape)
        margin += inner(v, Data(values, 0.0, errors, labels=(None,) * len(shape), name="the influences"))
        centre = derivation.slack.centre[entries].reshape(v.shape)
        if centre.any():
            centre_errors = derivation.gradient_errors[entries].reshape(v.shape)
            gradient = Data(
                centre, COMPUTED_RTOL, centre_errors, labels=(None,) * v.ndim, name="the gradient"
            )
            margin += inner(v, gradient) / n_samples
        if s.variables():
            margin += inner(v, s) / n_samples
    return margin


def _have_values(leaves: list, values: list) -> bool:
    """Tell whether some CVXPY variables or parameters still hold these values."""
    return all(np.array_equal(dense(leaf.value), value) for leaf, value in zip(leaves, values))
