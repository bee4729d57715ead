"""Everything that we use of CVXPY beyond its documented interface.

If a new release of CVXPY breaks the package, look here first.
"""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.settings import INFEASIBLE_OR_UNBOUNDED, SOLUTION_PRESENT

__all__ = [
    "INFEASIBLE_OR_UNBOUNDED",
    "SOLUTION_PRESENT",
    "AddExpression",
    "AffAtom",
    "AxisAtom",
    "DivExpression",
    "Elementwise",
    "MulExpression",
    "NegExpression",
    "Promote",
    "QuadForm",
    "Sum",
    "broadcast_to",
]

# Most attributes of a node are of these types, and a test for an abstract class is slow.
_PLAIN = (type(None), int, str, dict)


def is_nonpositivity(constraint: cp.Constraint) -> bool:
    """Tell the constraint ``NonPos``, which a user may still write. It is deprecated, so we go by name."""
    return type(constraint).__name__ == "NonPos"


def own_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """Return what one atom requires of its arguments, without what those require in turn."""
    return atom._domain()


def own_gradient(atom: cp.Expression, values: list) -> list:
    """Return an atom's gradient in each of its arguments, with all entries in Fortran order."""
    return atom._grad(values)


def own_settings(atom: cp.Expression) -> list:
    """Return what defines an atom beside its arguments, such as an axis or an exponent."""
    return atom.get_data() or []


def sparse_entries(variable: cp.Variable) -> tuple | None:
    """Return the index of the entries that a sparse variable may fill, or None if it is dense."""
    return None if variable.sparse_idx is None else tuple(variable.sparse_idx)


def store_value(leaf: cp.Variable | cp.Parameter, value: Any) -> None:
    """Give a variable or a parameter its value as a solver does, without validating it."""
    leaf.save_value(value)


def defining_attributes(node: cp.Expression | cp.Constraint) -> dict[str, Any]:
    """Return a node's attributes without its id, its caches, a leaf's name and a variable's value.

    An attribute that is not known here is kept, so two nodes that differ are never taken for equal.
    """
    attributes = {}
    for name, value in vars(node).items():
        is_cache = name.endswith("__cache__") or name.startswith("_lazy")
        if not is_cache and name not in ("id", "constr_id"):
            attributes[name] = value
    if isinstance(node, cp.Variable | cp.Parameter):
        attributes["_name"] = ""
    if isinstance(node, cp.Variable):
        attributes["_value"] = None
    if "_value_source_id" in attributes:  # The address of the array that a constant was copied from.
        attributes["_value_source_id"] = None
    return attributes


def blank_node(kind: type) -> Any:
    """Return a node with a new id, which still lacks its `defining_attributes`."""
    node: Any = object.__new__(kind)
    node.id = cp.Parameter().id
    return node


def rename(leaf: cp.Variable | cp.Parameter, name: str) -> None:
    """Give one of our own variables or parameters another name."""
    leaf._name = name


def forget_compiled_forms(roots: list[Any]) -> None:
    """Clear a cache of ids. A deep copy gets new ids but keeps it, and CVXPY then aborts the process."""
    for node in nodes_of(roots):
        for name in [name for name in vars(node) if name.endswith("_canonical_form")]:
            delattr(node, name)


def nodes_of(roots: Iterable[Any]) -> list[Any]:
    """Return every object in some CVXPY trees, once."""
    found, waiting = {}, list(roots)
    while waiting:
        if id(node := waiting.pop()) not in found:
            found[id(node)] = node
            # Besides its arguments a node can hold expressions such as bounds, or the threshold of a loss.
            for name, held in list(vars(node).items()):
                if name != "dual_variables" and not isinstance(held, _PLAIN):
                    parts = held if isinstance(held, list | tuple) else [held]
                    waiting += [part for part in parts if isinstance(part, cp.Expression)]
    return list(found.values())
