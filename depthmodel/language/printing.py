"""Print CVXPY objects in messages and results.

CVXPY calls a variable without a name ``var2308``, after its id. That tells a reader nothing, and it changes
from run to run. So the text that we print says what kind of object it is instead, such as ``direction``.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import cvxpy as cp

from depthmodel.utilities.cvxpy_internals import has_automatic_name, unchecked_copy

_MAX_LENGTH = 110  # A longer expression, in characters, is printed without its middle.
# A constant matrix, or a constant vector with more entries than this, is printed as its shape.
_MAX_PRINTED_ENTRIES = 4
# This matches a name such as var2308, also inside the name v_var2308 of a derived direction.
_AUTOMATIC_NAME = re.compile(r"(?<![A-Za-z0-9])(?:var|param)\d+\b")

Leaf: TypeAlias = cp.Variable | cp.Parameter


def describe(item: cp.Expression | cp.Constraint, names: Mapping[str, str] | None = None) -> str:
    """Print a variable, an expression or a constraint on one short line, with large constants as shapes.

    Any `names` come from `readable_names`, so that all the parts of one problem call a variable the same.
    """
    if not isinstance(item, cp.Expression | cp.Constraint):
        return cvxpy_text(item)  # A user has passed something else by mistake.
    if names is None:
        if isinstance(item, Leaf) and has_automatic_name(item):
            return f"<unnamed {_kind_of(item)} of shape {item.shape}>"
        names = readable_names([*item.variables(), *item.parameters()])
    text = _on_one_line(_with_axes_named(item))
    for constant in item.constants():
        if constant.ndim > 1 or constant.size > _MAX_PRINTED_ENTRIES:
            text = text.replace(_on_one_line(constant), f"array{constant.shape}")
    text = re.sub(r"\bPnorm(Approx)?\(", "norm(", text)  # Users know this atom as cp.norm.
    return _shortened(with_readable_names(text, names))


def cvxpy_text(item: cp.Expression | cp.Constraint) -> str:
    """Print an expression or a constraint as CVXPY does, on one short line. This can serve as a key."""
    return _shortened(_on_one_line(item))


def readable_names(leaves: Iterable[Leaf], slacks: Iterable[cp.Variable] = ()) -> dict[str, str]:
    """Map CVXPY's name of each unnamed variable or parameter to its kind, with a number if there are several.

    The variables among `slacks` are called ``slack``.
    """
    slack_ids = {slack.id for slack in slacks}
    names_by_kind: dict[str, list[str]] = defaultdict(list)
    unnamed = {leaf.name(): leaf for leaf in leaves if has_automatic_name(leaf)}
    for name, leaf in unnamed.items():
        kind = "slack" if leaf.id in slack_ids else _kind_of(leaf)
        names_by_kind[kind].append(name)
    readable = {}
    for kind, names in names_by_kind.items():
        for number, name in enumerate(names, start=1):
            readable[name] = kind if len(names) == 1 else f"{kind}{number}"
    return readable


def with_readable_names(text: str, names: Mapping[str, str]) -> str:
    """Replace CVXPY's automatic names in a text by those from `readable_names`."""
    return _AUTOMATIC_NAME.sub(lambda match: names.get(match[0], match[0]), text)


def _with_axes_named(node: Any) -> Any:
    """Return a copy of a tree that is only for printing, and shows the axis of each norm. CVXPY omits it."""
    if not isinstance(node, cp.Expression | cp.Constraint) or not node.args:
        return node
    copied = unchecked_copy(node, [_with_axes_named(argument) for argument in node.args])
    is_norm = isinstance(node, cp.Pnorm | cp.norm1 | cp.norm_inf)
    if is_norm and node.axis is not None and node.args[0].ndim > 1:
        unclosed = _on_one_line(copied).removesuffix(")")
        return cp.Variable(name=f"{unclosed}, axis={node.axis})")
    return copied


def _on_one_line(item: cp.Expression | cp.Constraint) -> str:
    try:
        return " ".join(str(item).split())
    except TypeError:  # CVXPY cannot print some indices, such as a new axis.
        return f"{type(item).__name__} in {', '.join(variable.name() for variable in item.variables())}"


def _shortened(text: str) -> str:
    if len(text) <= _MAX_LENGTH:
        return text
    return f"{text[:50]} ... {text[-55:]}"


def _kind_of(leaf: Leaf) -> str:
    if isinstance(leaf, cp.Parameter):
        return "parameter"
    # `Direction` cannot be imported here, since its own messages use this module.
    return "direction" if hasattr(leaf, "tangent_spaces") else "variable"
