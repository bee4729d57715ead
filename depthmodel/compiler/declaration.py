"""Check the rules of the language that need no numbers, and sort a declaration by role.

`Problem` calls `check` when it is built, so that a mistake is reported at the line that made it. The margin
must be affine in the directions and in the slacks. Every constraint must be convex, and none may mix the two.
Every CVXPY variable that is not a `Direction` is a slack.

Checks that need the values of data or parameters are made later, in `depthmodel.compiler.lowering`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from depthmodel.errors import DeclarationError
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Offset, Term
from depthmodel.language.objective import Depth
from depthmodel.language.printing import describe, readable_names, with_readable_names
from depthmodel.utilities.cvxpy_internals import nodes_of
from depthmodel.utilities.cvxpy_objects import TakenIds, skip_cvxpy_ids
from depthmodel.utilities.global_state import no_warnings


@dataclass(frozen=True, eq=False)
class Declaration:
    """An objective, with its variables and its constraints sorted by role.

    Attributes
    ----------
    taken_ids : TakenIds
        The CVXPY ids that are in use, so that a process which unpickles the declaration does not reuse them.
    notes, warnings : list of str
        Messages for the user, which `depthmodel.derive` sets. They are passed on to the result.
    uncertain_rows : list of int
        The samples whose influence `depthmodel.derive` could not determine. No lower bound may count them.
    replacement : tuple or None
        This is set if `depthmodel.derive` has replaced the candidate. It holds an explanation for the user,
        and a function that returns the declaration at the candidate as it was given.
    printed_names : dict
        What to print for each variable or parameter that the user has not named. This is recorded at once,
        since a deep copy gives the variables new ids, after which an automatic name cannot be recognised.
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
    uncertain_rows: list[int] = field(default_factory=list)
    replacement: "tuple[str, Callable[[], Declaration]] | None" = None
    printed_names: dict[str, str] = field(default_factory=dict)

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All the constraints."""
        return self.direction_constraints + self.slack_constraints

    @property
    def has_offset(self) -> bool:
        """Whether the margin has an offset, for which a flat direction has one more entry."""
        return bool(self.objective.margin.offsets)

    def readable(self, text: str) -> str:
        """Replace CVXPY's automatic names in a text by the `printed_names`."""
        return with_readable_names(text, self.printed_names)

    def parameter_values(self) -> list[tuple[cp.Parameter, Any]]:
        """Return each parameter with a copy of the value that it has now."""
        if not self.parameters:
            return []
        with no_warnings():  # CVXPY warns whenever the value of a sparse parameter is read.
            return [(parameter, copy.copy(parameter.value)) for parameter in self.parameters]


def check(objective: Depth, constraints: list[cp.Constraint]) -> Declaration:
    """Sort a declaration by role, or raise `DeclarationError` for the first rule that it breaks."""
    if not isinstance(objective, Depth):
        raise DeclarationError(f"The objective is {objective!r:.80}. Wrap the margin: dm.Depth(margin).")
    margin = objective.margin
    if not margin.terms:
        raise DeclarationError("The margin has no direction. Add a term dm.inner(direction, influences).")
    all_directions = [term.direction for term in margin.terms]  # Two of these may still share an id.
    if objective.curvature:
        all_directions += objective.curvature.directions
    directions = unique_by_id(all_directions)
    expressions = [expression for term in margin.summands for expression in _affine_expressions(term)]

    on_directions = []
    on_slacks = []
    for constraint in constraints:
        _check_constraint(constraint, directions)
        if _directions_in(constraint):
            on_directions.append(constraint)
        else:
            on_slacks.append(constraint)

    taken_ids = check_ids(all_directions + expressions + constraints)
    slacks = unique_by_id([variable for item in expressions + on_slacks for variable in item.variables()])
    for slack in slacks:
        if slack.attributes["boolean"] or slack.attributes["integer"]:
            raise DeclarationError(
                f"The slack {describe(slack)} is integer or boolean, so its set is not convex. "
                "Relax it to bounds."
            )
    if objective.curvature:
        _check_order_two(directions, slacks)
    if margin.offsets:
        _check_offset(objective, directions)
    parameters = unique_by_id([p for item in expressions + constraints + slacks for p in item.parameters()])
    names = readable_names([*directions, *slacks, *parameters], slacks)
    return Declaration(
        objective, directions, slacks, on_directions, on_slacks, parameters, taken_ids, printed_names=names
    )


def check_ids(roots: list[Any]) -> TakenIds:
    """Refuse two variables or parameters with the same CVXPY id, and keep CVXPY from reusing their ids.

    `roots` are expressions and constraints. CVXPY numbers its objects afresh in each process and takes two
    objects with one id for the same, so an unpickled object can collide with a new one.
    """
    leaves: dict[int, Any] = {}
    for node in nodes_of(roots):
        if isinstance(node, cp.Variable | cp.Parameter) and leaves.setdefault(node.id, node) is not node:
            raise DeclarationError(
                f"{describe(node)} and {describe(leaves[node.id])} are two objects with one CVXPY id, as "
                "when one comes from another process or a pickle. Make them in one place, and send them "
                "together."
            )
    taken = TakenIds()
    if max(leaves) < taken.below:
        return taken  # CVXPY's counter is already past all these ids.
    skip_cvxpy_ids(max(leaves) + 1)
    return TakenIds()


def check_values(parameters: list[cp.Parameter]) -> None:
    """Refuse a parameter that has no value yet."""
    for parameter in parameters:
        if parameter.value is None:
            raise DeclarationError(f"The parameter {describe(parameter)} has no value. Set its .value first.")


def unique_by_id(leaves: list[Any]) -> list[Any]:
    """List each of some variables or parameters once, in the order in which they first occur."""
    return list({leaf.id: leaf for leaf in leaves}.values())


def _directions_in(item: cp.Expression | cp.Constraint) -> list[Direction]:
    return [variable for variable in item.variables() if isinstance(variable, Direction)]


def _affine_expressions(term: Term | Offset) -> list[cp.Expression]:
    """Return the CVXPY expressions in a term, after checking that they are affine and hold no direction."""
    expressions = term.summand.expressions
    for expression in expressions:
        if _directions_in(expression):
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


def _check_order_two(directions: list[Direction], slacks: list[cp.Variable]) -> None:
    """Refuse a slack or a limit on a direction, neither of which a depth of order 2 can have."""
    if slacks:
        raise DeclarationError(f"Order 2 takes no slack. Remove {describe(slacks[0])} or the curvature.")
    for direction in directions:
        if direction.limit:
            raise DeclarationError(
                f"Order 2 takes no limited direction, and {describe(direction)} has {direction.limit}. "
                "Remove that or the curvature."
            )


def _check_offset(objective: Depth, directions: list[Direction]) -> None:
    """Refuse order 2 or a limit on a direction, since their methods rescale the direction."""
    conflicts = [f"{describe(d)} has {d.limit}" for d in directions if d.limit]
    if objective.curvature:
        conflicts.append("the depth is of order 2")
    if conflicts:
        raise DeclarationError(
            f"The margin has an offset and {conflicts[0]}, and no method takes both. Remove one of them."
        )


def _check_constraint(constraint: Any, directions: list[Direction]) -> None:
    """Refuse a constraint unless it is convex, either in some of the `directions` or in slacks alone."""
    if not isinstance(constraint, cp.Constraint):
        raise DeclarationError(
            f"{constraint!r:.80} is not a CVXPY constraint. Compare an expression of a direction or a slack."
        )
    constrained = _directions_in(constraint)
    limits = [direction.limit for direction in constrained if direction.limit]
    if constrained and len(constrained) < len(constraint.variables()):
        cause = "mixes a direction and a slack. Constrain each on its own"
    elif {direction.id for direction in constrained} - {direction.id for direction in directions}:
        cause = "is on a direction that the margin lacks. Use the margin's own direction"
    elif limits:
        cause = f"is on a direction that has {limits[0]} and so takes no constraint. Keep one of them"
    elif not constraint.is_dcp() or isinstance(constraint, cp.constraints.FiniteSet):
        cause = "is not convex by the DCP rules. Write it as convex <= concave, or affine == affine"
    else:
        return
    raise DeclarationError(f"The constraint {describe(constraint)} {cause}.")
