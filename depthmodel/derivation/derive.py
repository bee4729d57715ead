"""`derive`: the depth of an estimator, from the CVXPY problem that defines it."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.derivation.derivation import Derivation, whole
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.feasible_space import Faces
from depthmodel.derivation.noise_thresholds import NOISE
from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner
from depthmodel.language.objective import Depth, DepthOptions
from depthmodel.problem.problem import Problem
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.cvxpy_objects import borrowed, dense

_ASYMMETRY = "the loss is not an even function of a residual, or a penalty shifts every influence"
_REPLACED = (
    "The candidate was taken for a rough solve of this estimator, and a precise optimum replaced it. If the "
    f"candidate is meant as it stands, pass tolerance={NOISE:g}. For the depth of the optimum without this "
    f"warning, pass at=problem.candidate and tolerance={NOISE:g}."
)
_STALE = (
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
        Under ``"max"`` the slack defends the candidate. Under ``"min"`` an active constraint gives a 0-1
        depth of 0.
    tolerance : float, optional
        Whatever is this near a kink or a constraint, relative to the data, is on it. By default that is
        1e-6, and a candidate that leaves doubt is compared with the estimator's optimum, or warned about.
        If that optimum replaces it and has another count, the solve warns.
    **options
        For `Depth`.

    Returns
    -------
    Problem
        Its ``details`` say what was taken as active. Its ``candidate`` is the cleaned one. For several
        variables that is a tuple, in the order of `at` and else of their creation. It follows any
        ``cp.Parameter``, at the same candidate.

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
    """A problem that is derived again, at the same candidate, when a parameter has changed."""

    def __init__(
        self, estimator: Estimator, is_at_values: bool, slack: str, tolerance: float | None, options: Any
    ) -> None:
        self._estimator, self._is_at_values, self._tolerance = estimator, is_at_values, tolerance
        self._sense, self._options = slack, options
        self._directions = [Direction(v.shape, name=f"v_{v.name()}") for v in estimator.variables]
        self._derive()

    def _derive(self) -> None:
        estimator, directions = self._estimator, self._directions
        assert estimator.losses is not None
        samples = data(np.zeros(estimator.losses.shape[0]), "losses")
        weights = Depth(Margin(()), slack=self._sense, **self._options).weights  # This checks the options.
        shares = None if weights is None else weights.match(0, samples, 0).value
        found = Derivation(estimator, self._tolerance, shares)
        moving, rules = found.slack.stated(with_structure=False)
        if (normals := found.slack.unknowns.normals).shape[0]:
            rules.append(normals @ cp.hstack([cp.vec(v, order="C") for v in directions]) == 0)
        is_symmetric = found.is_even and not found.slack.centre.any()
        super().__init__(
            Depth(_margin(found, directions, moving), slack=self._sense, **self._options),
            rules,
            details=found.details,
            candidate=whole(found.values),
            space=Faces(estimator, found.units),
            asymmetry=None if is_symmetric else _ASYMMETRY,
        )
        assert found.influences is not None
        as_given = functools.partial(_declaration_as_given, estimator, self._sense, self._options)
        self._declaration = replace(
            self._declaration,
            notes=found.notes,
            warnings=found.warnings,
            unsure_rows=found.influences.unknown,
            replacement=(_REPLACED, as_given) if found.is_replaced else None,
        )
        self._parameters = found.parameters
        self._kink_distances = found.influences.kink_distances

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
        estimator = self._estimator
        with borrowed([]):
            if _have_values(estimator.parameters, self._parameters):
                return
            is_refitted = self._is_at_values and not _have_values(estimator.variables, estimator.values)
        self.result = None
        self._derive()
        if is_refitted:
            self._declaration.warnings.append(_STALE)

    @functools.wraps(Problem.compile)
    def compile(self, **options: Any) -> Any:  # noqa: D102
        self._follow_parameters()
        return super().compile(**options)

    @functools.wraps(Problem.solve)
    def solve(self, *arguments: Any, **options: Any) -> Any:  # noqa: D102
        self._follow_parameters()
        return super().solve(*arguments, **options)


def _declaration_as_given(estimator: Estimator, slack: str, options: Any) -> Declaration:
    """Derive at the user's own candidate, with no look at the optimum."""
    return DerivedProblem(estimator, False, slack, NOISE, options)._declaration


def _margin(found: Derivation, directions: list[Direction], moving: list[cp.Expression]) -> Margin:
    """Return ``<v, influence + s / n>``, summed over the variables."""
    assert found.influences is not None
    layout, margin = found.slack.unknowns.layout, Margin(())
    values, errors, count = found.influences.values, found.influences.errors, len(found.influences.values)
    for v, own, s in zip(directions, layout.slices.values(), moving):
        shape, centre = (count, *v.shape), found.slack.centre[own].reshape(v.shape)
        rows = values[:, own].reshape(shape), 0.0, errors[:, own].reshape(shape)
        margin += inner(v, Data(*rows, labels=(None,) * len(shape), name="the influences"))
        if centre.any():
            noise = found.gradient_errors[own].reshape(v.shape)
            margin += inner(v, Data(centre, COMPUTED_RTOL, noise, (None,) * v.ndim, "the gradient")) / count
        if s.variables():
            margin += inner(v, s) / count
    return margin


def _have_values(leaves: list, values: list) -> bool:
    return all(np.array_equal(dense(leaf.value), value) for leaf, value in zip(leaves, values))
