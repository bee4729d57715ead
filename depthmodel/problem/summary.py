"""The rows in which a declaration is printed.

A `Problem` and its `Compiled` form both begin with these rows, so the two show a declaration in one way.
"""

import inspect
import numbers

import cvxpy as cp

from depthmodel.compiler.declaration import Declaration
from depthmodel.language.direction import Direction
from depthmodel.language.printing import describe
from depthmodel.statistics import name_of
from depthmodel.utilities.display import brief

_MAX_PRINTED_CONSTRAINTS = 8  # Further constraints are only counted.
# This says how the curvatures enter the depth, for each value of ``combine=``.
_CURVATURE_TEXT = {
    "product": "the count of the margins is multiplied by that of the curvatures that are not negative",
    "sum": "a sample counts only if its curvature is not negative either",
}

PrintedRows = list[tuple[str, str]]


def declaration_rows(declaration: Declaration) -> PrintedRows:
    """Describe the objective, the terms of the margin, the variables and the constraints."""
    objective = declaration.objective
    names = declaration.printed_names
    if objective.statistic is None:
        rows = [("phi", _describe_function(objective.phi))]
    else:
        rows = [("statistic", _describe_function(objective.statistic))]
    if objective.weights is not None:
        rows.append(("weights", brief(objective.weights.value)))
    rows += [("term", term.describe(names)) for term in objective.margin.summands]
    if objective.curvature:
        rows.append(("curvature", _CURVATURE_TEXT[objective.combine]))
    rows += [("direction", _describe_direction(direction)) for direction in declaration.directions]
    rows += [("slack", _describe_slack(slack, objective.slack)) for slack in declaration.slacks]
    constraints = declaration.constraints
    rows += [
        ("subject to", describe(constraint, names)) for constraint in constraints[:_MAX_PRINTED_CONSTRAINTS]
    ]
    if len(constraints) > _MAX_PRINTED_CONSTRAINTS:
        rows.append(("", f"and {len(constraints) - _MAX_PRINTED_CONSTRAINTS} more"))
    return rows


def readable_rows(declaration: Declaration, rows: PrintedRows) -> PrintedRows:
    """Replace CVXPY's automatic names of the declaration's variables in both columns."""
    return [(declaration.readable(name), declaration.readable(text)) for name, text in rows]


def _describe_direction(direction: Direction) -> str:
    if direction.manifold is None:
        return f"{direction.name()} of shape {direction.shape}"
    return f"{direction.name()}, tangent to the {direction.manifold}"


def _describe_slack(slack: cp.Variable, sense: str) -> str:
    parts = [f"{slack.name()} of shape {slack.shape}"]
    for attribute, value in slack.attributes.items():
        if value is True:
            parts.append(attribute)
        elif attribute == "bounds" and value is not None:
            parts.append(f"between {brief(value[0])} and {brief(value[1])}")
        elif attribute == "sparsity" and value is not False:
            parts.append("sparse")
    aim = "lower" if sense == "min" else "raise"
    return ", ".join([*parts, f"chosen to {aim} the depth"])


def _describe_function(function: object) -> str:
    """Name a discrepancy or a statistic, with the numbers that it was built from."""
    arguments = []
    if not inspect.isroutine(function):
        for name in inspect.signature(type(function).__init__).parameters:
            value = getattr(function, name, None)
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                arguments.append(f"{name}={float(value):g}")
    if not arguments:
        return name_of(function)
    return f"{name_of(function)}({', '.join(arguments)})"
