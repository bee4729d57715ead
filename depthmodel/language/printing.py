"""Print CVXPY objects in messages."""

import cvxpy as cp


def describe(item: cp.Expression | cp.Constraint) -> str:
    """Print an expression or a constraint on one short line."""
    try:
        text = " ".join(str(item).split())
    except TypeError:  # CVXPY cannot print some indices, such as a new axis.
        text = f"{type(item).__name__} in {', '.join(variable.name() for variable in item.variables())}"
    return text if len(text) <= 110 else f"{text[:50]} ... {text[-55:]}"
