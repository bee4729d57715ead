"""Everything that we use of CVXPY beyond its documented interface.

The compiler and the derivation walk through CVXPY's expression trees, and so need the classes of some nodes
and a few private methods and attributes. They get those only from this module. If a new release of CVXPY
breaks the package, look here first.

A *node* is an expression or a constraint in such a tree. A *leaf* is a variable, a parameter or a constant,
and an *atom* is a node that applies a function to its arguments.
"""

import inspect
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
    "HuberAtom",
    "MulExpression",
    "NegExpression",
    "PerspectiveAtom",
    "Promote",
    "QuadForm",
    "Sum",
    "broadcast_to",
]

# Since CVXPY 1.10, ``cp.huber`` and ``cp.perspective`` are functions, and no longer the atoms' classes.
HuberAtom: Any = getattr(cp, "HuberAtom", cp.huber)
PerspectiveAtom: Any = getattr(inspect.getmodule(cp.perspective), "PerspectiveAtom", cp.perspective)

# Attributes of these types are no nodes. Ruling them out first saves a slow test for an abstract class.
_PLAIN_TYPES = (type(None), int, str, dict)


def is_nonpositivity(constraint: cp.Constraint) -> bool:
    """Tell whether a constraint is a ``NonPos``. That class is deprecated, so it is matched by its name."""
    return type(constraint).__name__ == "NonPos"


def atom_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """Return the constraints of one atom's domain, without the domains of its arguments."""
    return atom._domain()


def atom_gradient(atom: cp.Expression, values: list) -> list:
    """Return an atom's gradient in each of its arguments, with all entries in Fortran order."""
    return atom._grad(values)


def atom_settings(atom: cp.Expression) -> list:
    """Return the settings that define an atom beside its arguments, such as an axis or an exponent."""
    return atom.get_data() or []


def sparse_entries(variable: cp.Variable) -> tuple | None:
    """Return the index of the entries that a sparse variable may fill, or None if it is dense."""
    if variable.sparse_idx is None:
        return None
    return tuple(variable.sparse_idx)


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
    if "_value_source_id" in attributes:
        # This is the address of the array that a constant was copied from.
        attributes["_value_source_id"] = None
    return attributes


def blank_node(kind: type) -> Any:
    """Return a node of the class `kind` with a new id. The caller must set its `defining_attributes`."""
    node: Any = object.__new__(kind)
    node.id = cp.Parameter().id
    return node


def unchecked_copy(node: Any, arguments: list[Any]) -> Any:
    """Return a copy of a node with other arguments. CVXPY's own copy checks them, and can fail."""
    copied = object.__new__(type(node))
    vars(copied).update(vars(node), args=arguments)
    return copied


def has_automatic_name(leaf: cp.Variable | cp.Parameter) -> bool:
    """Tell whether CVXPY has named a variable or a parameter after its id, as in ``var2308``."""
    # Comparing with the id keeps a name such as "var1" that a user has chosen. `copy_name` sets the
    # attribute below, which is ours and not CVXPY's.
    named_after = getattr(leaf, "_named_after_id", leaf.id)
    return leaf.name() in (f"var{named_after}", f"param{named_after}")


def copy_name(source: cp.Variable | cp.Parameter, target: cp.Variable | cp.Parameter) -> None:
    """Give one of this package's own variables or parameters the name of another."""
    target._name = source.name()
    target._named_after_id = getattr(source, "_named_after_id", source.id)


def forget_compiled_forms(roots: list[Any]) -> None:
    """Clear the canonical forms that CVXPY has cached in the nodes of some trees.

    A canonical form refers to variables by their ids. A deep copy gets new ids but keeps the cache, and CVXPY
    then aborts the process.
    """
    for node in nodes_of(roots):
        for name in [name for name in vars(node) if name.endswith("_canonical_form")]:
            delattr(node, name)


def nodes_of(roots: Iterable[Any]) -> list[Any]:
    """Return every node in some CVXPY trees, each once. Dual variables are left out."""
    found = {}
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if id(node) in found:
            continue
        found[id(node)] = node
        # Besides its arguments a node can hold expressions such as bounds, or the threshold of a loss.
        for name, attribute in list(vars(node).items()):
            if name != "dual_variables" and not isinstance(attribute, _PLAIN_TYPES):
                parts = attribute if isinstance(attribute, list | tuple) else [attribute]
                waiting += [part for part in parts if isinstance(part, cp.Expression)]
    return list(found.values())


def has_inner_problem(root: cp.Expression | cp.Constraint) -> bool:
    """Tell whether a tree has a node whose value does not follow from the values of its arguments.

    ``partial_optimize`` and ``cp.perspective`` are such nodes.
    """
    nodes = [node for node in nodes_of([root]) if isinstance(node, cp.Expression) and node.args]
    return any(not hasattr(node, "numeric") or isinstance(node, PerspectiveAtom) for node in nodes)
