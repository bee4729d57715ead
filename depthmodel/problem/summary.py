"""The rows in which a declaration is printed.

A `Problem` and its `Compiled` form both begin with these rows, so the two show a declaration in one way.
"""

from depthmodel.compiler.declaration import Declaration
from depthmodel.language.direction import Direction
from depthmodel.language.printing import describe, with_readable_names
from depthmodel.statistics import name_of

_MAX_PRINTED_CONSTRAINTS = 8  # Further constraints are only counted.

Rows = list[tuple[str, str]]


def declaration_rows(declaration: Declaration) -> Rows:
    """Describe the objective, the terms of the margin, the variables and the constraints."""
    objective = declaration.objective
    names = declaration.printed_names
    if objective.statistic is None:
        rows = [("phi", name_of(objective.phi))]
    else:
        rows = [("statistic", name_of(objective.statistic))]
    rows += [("term", term.describe(names)) for term in objective.margin.summands]
    rows += [("direction", _describe_direction(direction)) for direction in declaration.directions]
    aim = "lower" if objective.slack == "min" else "raise"
    for slack in declaration.slacks:
        rows.append(("slack", f"{slack.name()} of shape {slack.shape}, chosen to {aim} the depth"))
    constraints = declaration.constraints
    rows += [
        ("subject to", describe(constraint, names)) for constraint in constraints[:_MAX_PRINTED_CONSTRAINTS]
    ]
    if len(constraints) > _MAX_PRINTED_CONSTRAINTS:
        rows.append(("", f"and {len(constraints) - _MAX_PRINTED_CONSTRAINTS} more"))
    return rows


def readable_rows(declaration: Declaration, rows: Rows) -> Rows:
    """Replace CVXPY's automatic names of the declaration's variables in both columns."""
    names = declaration.printed_names
    return [(with_readable_names(name, names), with_readable_names(text, names)) for name, text in rows]


def _describe_direction(direction: Direction) -> str:
    if direction.manifold is None:
        return f"{direction.name()} of shape {direction.shape}"
    return f"{direction.name()}, tangent to the {direction.manifold}"
