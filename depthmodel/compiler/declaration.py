"""The rules of the language that can be checked without evaluating anything."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from depthmodel.compiler import expression_trees as trees
from depthmodel.errors import DeclarationError
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Term
from depthmodel.language.objective import Depth
from depthmodel.language.printing import describe
from depthmodel.utilities.cvxpy_internals import nodes_of
from depthmodel.utilities.cvxpy_objects import TakenIds, skip_cvxpy_ids
from depthmodel.utilities.global_state import no_warnings


@dataclass(frozen=True, eq=False)
class Declaration:
    """An objective with its variables and constraints sorted by role, and any remarks on it.

    If `depthmodel.derive` has replaced the candidate, `replacement` holds an explanation for the user, and a
    function that returns the declaration at the candidate as it was given. The `unsure_rows` are samples
    whose influence is unknown, which no lower bound may count.
    """

    objective: Depth
    directions: list[Direction]
    slacks: list[cp.Variable]
    direction_constraints: list[cp.Constraint]
    slack_constraints: list[cp.Constraint]
    parameters: list[cp.Parameter]
    taken_ids: TakenIds = field(default_factory=TakenIds)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unsure_rows: list[int] = field(default_factory=list)
    replacement: "tuple[str, Callable[[], Declaration]] | None" = None

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All the constraints."""
        return self.direction_constraints + self.slack_constraints

    def parameter_values(self) -> list[tuple[cp.Parameter, Any]]:
        """Return each parameter with a copy of the value that it has now."""
        if not self.parameters:
            return []
        with no_warnings():  # CVXPY warns at each reading of a sparse one.
            return [(parameter, copy.copy(parameter.value)) for parameter in self.parameters]


def check(objective: Depth, constraints: list[cp.Constraint]) -> Declaration:
    """Sort a declaration, or raise `DeclarationError` at the first breach."""
    if not isinstance(objective, Depth):
        raise DeclarationError(f"The objective is {objective!r:.80}. Wrap the margin: dm.Depth(margin).")
    terms = objective.margin.summands
    curved = objective.curvature.directions if objective.curvature else []
    directions = _unique([term.direction for term in terms] + curved)
    expressions = [expression for term in terms for expression in _checked_expressions(term)]
    roles = [(rule, _constrains_directions(rule, directions)) for rule in constraints]
    on_directions = [rule for rule, is_on_directions in roles if is_on_directions]
    on_slacks = [rule for rule, is_on_directions in roles if not is_on_directions]
    taken_ids = check_ids([term.direction for term in terms] + curved + expressions + constraints)
    slacks = _unique([variable for item in expressions + on_slacks for variable in item.variables()])
    for slack in slacks:
        if slack.attributes["boolean"] or slack.attributes["integer"]:
            raise DeclarationError(
                f"The slack {slack.name()} is integer or boolean, so its set is not convex. "
                "Relax it to bounds."
            )
    if slacks and objective.curvature:
        raise DeclarationError(f"Order 2 takes no slack. Remove {slacks[0].name()} or the curvature.")
    if objective.curvature and (limited := [direction for direction in directions if direction.limit]):
        raise DeclarationError(
            f"Order 2 takes no limited direction, and {limited[0].name()} has {limited[0].limit}. Remove "
            "that or the curvature."
        )
    parameters = _unique([p for item in expressions + constraints + slacks for p in item.parameters()])
    return Declaration(objective, directions, slacks, on_directions, on_slacks, parameters, taken_ids)


def check_ids(roots: list[Any]) -> TakenIds:
    """Refuse two variables or parameters that CVXPY would take for one, and keep it from making more."""
    leaves: dict[int, Any] = {}
    for node in nodes_of(roots):
        if isinstance(node, cp.Variable | cp.Parameter) and leaves.setdefault(node.id, node) is not node:
            raise DeclarationError(
                f"{node.name()} and {leaves[node.id].name()} are two objects with one CVXPY id, as when one "
                "comes from another process or a pickle. Make them in one place, and send them together."
            )
    taken = TakenIds()
    if max(leaves) < taken.below:
        return taken
    skip_cvxpy_ids(max(leaves) + 1)
    return TakenIds()


def check_values(parameters: list[cp.Parameter]) -> None:
    """Refuse a parameter that has no value yet."""
    for parameter in parameters:
        if parameter.value is None:
            raise DeclarationError(f"The parameter {parameter.name()} has no value. Set its .value first.")


def _unique(leaves: list[Any]) -> list[Any]:
    return list({leaf.id: leaf for leaf in leaves}.values())


def _checked_expressions(term: Term) -> list[cp.Expression]:
    contents = [factor.content for factor in term.summand.factors] + list(term.summand.multipliers)
    expressions = [content for content in contents if isinstance(content, cp.Expression)]
    for expression in expressions:
        if any(isinstance(variable, Direction) for variable in expression.variables()):
            raise DeclarationError(
                f"In {term}, the influence holds a direction. A margin is linear in the directions; "
                "declare a slack as cp.Variable."
            )
        if not expression.is_affine():
            raise DeclarationError(
                f"In {term}, the slack is not affine. Put a new variable in its place, and bound that "
                "variable with a convex constraint."
            )
    return expressions


def _constrains_directions(constraint: Any, directions: list[Direction]) -> bool:
    if not isinstance(constraint, cp.Constraint):
        raise DeclarationError(
            f"{constraint!r:.80} is not a CVXPY constraint. Compare an expression of a direction or a slack."
        )
    variables = constraint.variables()
    own = [variable for variable in variables if isinstance(variable, Direction)]
    if own and len(own) < len(variables):
        cause = "mixes a direction and a slack. Constrain each on its own"
    elif {v.id for v in own} - {direction.id for direction in directions}:
        cause = "is on a direction that the margin lacks. Use the margin's own direction"
    elif limited := [v for v in own if v.limit]:
        cause = f"is on a direction that has {limited[0].limit} and so takes no constraint. Keep one of them"
    elif own and not ((read := trees.relation(constraint)) and read[1].is_affine()):
        cause = "is not linear. Write a direction's cone as A @ v == 0 or A @ v >= 0; its norm is always 1"
    elif not constraint.is_dcp() or isinstance(constraint, cp.constraints.FiniteSet):
        cause = "is not convex by the DCP rules. Write it as convex <= concave, or affine == affine"
    else:
        return bool(own)
    raise DeclarationError(f"The constraint {describe(constraint)} {cause}.")
