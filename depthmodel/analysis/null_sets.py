"""Sets of candidates, and the greatest depth within one."""

import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel import spaces
from depthmodel.analysis.candidates import in_column_order, is_labelled, listed
from depthmodel.analysis.deepest_estimate import Deepest, deepest
from depthmodel.analysis.evaluation import OWN_KEYWORDS, evaluate
from depthmodel.analysis.keywords import takes_notion
from depthmodel.compiler import trees
from depthmodel.compiler.linear_maps import LinearMap
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variables import VariableLayout
from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.data import data as checked
from depthmodel.language.printing import describe
from depthmodel.linear_algebra import span_and_complement, unit_rows
from depthmodel.problem import Problem
from depthmodel.solvers.slack.convex_set import ROUNDING_RTOL, ConvexSet


class NullSet:
    """A set of candidates: a list of them, or the values of a variable under convex constraints.

    Parameters
    ----------
    members : cp.Variable or iterable of candidates
        The rows of an array or a frame are candidates.
    constraints : iterable of CVXPY constraints
        On that variable alone.
    """

    def __init__(self, members: Any, constraints: Iterable[cp.Constraint] = ()) -> None:
        self.variable = members if isinstance(members, cp.Variable) else None
        self.candidates = [] if self.variable is not None else listed(members)[1]
        self.constraints = list(constraints)
        if self.variable is None and (self.constraints or not self.candidates):
            raise InputError(
                "A null set needs candidates, or a cp.Variable with constraints. Pass one of the two."
            )
        for constraint in self.constraints:
            is_own = isinstance(constraint, cp.Constraint) and all(
                v is members for v in constraint.variables()
            )
            if not is_own or not constraint.is_dcp():
                raise DeclarationError(
                    f"The constraint {describe(constraint)} is not convex in {members.name()} alone. "
                    "Restate it by the DCP rules, or pass a list of candidates."
                )
        if self.variable is not None and (members.attributes["integer"] or members.attributes["boolean"]):
            raise DeclarationError(
                f"{members.name()} is integer, so its set is not convex. List the candidates."
            )


class _ConvexSpace(spaces.Space):
    """Moves within the equalities, and projects onto the other constraints by CVXPY."""

    def __init__(self, variable: cp.Variable, constraints: list[cp.Constraint]) -> None:
        self.variable, self.constraints = variable, constraints
        units = self._convex.units
        fixed = span_and_complement(self._convex.free_directions() / units, 1e-9)[1]
        self._basis = span_and_complement(unit_rows(fixed / units))[1]
        self._basis[np.abs(self._basis) < 1e-15] = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_convex", "_projection")}

    @cached_property
    def _convex(self) -> ConvexSet:
        layout = VariableLayout([self.variable])
        identity = LinearMap(np.array, np.array)
        return ConvexSet(
            Slack(layout, self.constraints, layout.size, identity, None, np.zeros(layout.size)), what="null"
        )

    @cached_property
    def _projection(self) -> tuple[cp.Parameter, cp.Problem]:
        target = cp.Parameter(self.variable.size)
        convex = self._convex
        return target, convex.problem(
            cp.norm(cp.multiply(convex.units / convex.units.max(), convex.flat - target))
        )

    def centre(self) -> Array:
        return (self._convex.centre * self._convex.units).reshape(self.variable.shape)

    def chart(self, candidate: Any) -> spaces.Chart:
        rules = self.constraints + self.variable.domain
        inequalities = [read[1] for read in map(trees.relation, rules) if read and read[0] == "<="]

        def move(step: Array) -> Array:
            return candidate + (step @ self._basis).reshape(np.shape(candidate))

        def excess(step: Array) -> Array:
            values = {self.variable.id: np.reshape(move(step), self.variable.shape)}
            return np.concatenate([trees.evaluate(expression, values).ravel() for expression in inequalities])

        return spaces.Chart(len(self._basis), move, True, excess if inequalities else None)

    def admit(self, candidate: Any) -> Any:
        convex = self._convex
        scaled = np.ravel(candidate) / convex.units
        if convex.is_feasible(scaled, ROUNDING_RTOL):
            return candidate
        target, problem = self._projection
        target.value = scaled
        return (convex.solve(problem, is_linear=False) * convex.units).reshape(np.shape(candidate))


@takes_notion(*OWN_KEYWORDS)
def composite_depth(
    notion: Callable[..., Problem],
    null: Any,
    *data: Any,
    start: Any = None,
    solve_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Deepest:
    """Find the greatest depth over a set of candidates.

    Over a list this tries every member. Over a convex set it searches, and can fall short.

    Parameters
    ----------
    notion : callable
    null : NullSet or list of candidates
    *data
        For the notion.
    start : array_like, optional
        Where to start in a convex set, after projection onto it. By default its centre. Labels
        are matched to the columns of the data, whose order the variable has.
    solve_options, **options
        For `evaluate` over a list, and for `deepest` over a convex set.

    Returns
    -------
    Deepest
    """
    null = null if isinstance(null, NullSet) else NullSet(null)
    # The keywords have been shared out. Doing so again would take ours for the user's.
    options["solve_options"] = solve_options
    if null.variable is None:
        began = time.time()
        results = inspect.unwrap(evaluate)(notion, null.candidates, *data, full=True, **options)
        best = max(range(len(results)), key=lambda index: results[index].value)
        return Deepest(
            null.candidates[best], results[best], results[0].value, len(results), time.time() - began
        )
    space = _ConvexSpace(null.variable, null.constraints)
    if is_labelled(start):
        start = checked(in_column_order(start, data), "start").value
        start = start.ravel() if start.shape == (1, *null.variable.shape) else start
    start = space.centre() if start is None else checked(start, "start").value
    if start.size != null.variable.size:
        raise InputError(f"start has shape {start.shape}. Pass the variable's shape, {null.variable.shape}.")
    return inspect.unwrap(deepest)(notion, space.admit(start), *data, space=space, **options)
