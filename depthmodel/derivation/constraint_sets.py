"""Group an estimator's constraints, and describe each group as a set in conic form.

A constraint such as ``cp.norm(beta) <= 1`` is split in two. The expression ``cp.norm(beta) - 1`` goes on the
tape, where the chain rule differentiates it like a penalty. What is left is the requirement that this
expression lies in a simple set, here the numbers that are at most zero. A `ConstraintGroup` holds such
expressions with their set. `model` makes the groups, and `chain_rule` adds their normal cones to the
subdifferential.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler.expression_trees import is_fixed, relation
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.names import LazyName
from depthmodel.derivation.tape import nonlinear_atoms
from depthmodel.utilities.cvxpy_internals import atom_domain


@dataclass(frozen=True, eq=False)
class ConstraintGroup:
    """Some expressions, and the set in which their entries must lie.

    Attributes
    ----------
    inputs : list of cp.Expression
    names : list of LazyName
        For each input, the constraint that it comes from.
    epigraph : Epigraph
        The set, in conic form. If the group also stands for terms of the penalty, as when those terms hold
        auxiliary variables, it is the epigraph of those terms. Only then does it have an *output*, the
        variable that bounds their value from above, and that output is added to the penalty.
    is_relation : bool
        Whether the group only says of each input that it is ``== 0`` or ``<= 0``.
    is_domain : bool
        Whether the domain of an atom implies the constraints, so that the user did not write them.
    is_curved : bool
        Whether the constraints are not polyhedral. Their multipliers then give the whole normal cone only if
        some nearby point meets them strictly, which is Slater's condition. The group that `model` makes for
        auxiliary variables and inner problems is never marked so, and that condition is not tested for it.
        An *inner problem* is an expression that CVXPY evaluates by a solve, such as ``partial_optimize``.
    auxiliary_constraints : tuple of cp.Constraint
        The constraints that hold auxiliary variables, if this is the group that stands for them.
    """

    inputs: list[cp.Expression]
    names: list[LazyName]
    epigraph: Epigraph
    is_relation: bool = False
    is_domain: bool = False
    is_curved: bool = False
    auxiliary_constraints: tuple[cp.Constraint, ...] = ()


def group_constraints(constraints: list[cp.Constraint], is_domain: bool = False) -> list[ConstraintGroup]:
    """Return a group for each cone constraint, such as ``S >> 0``, and up to two groups for the rest.

    The rest are equalities and inequalities. The piecewise linear ones form one group, and the curved ones
    the other.
    """
    template = "{}"
    if is_domain:
        template = "{} (a domain)"
    groups = []
    relations_by_curvature: dict[bool, list] = {}
    for constraint in constraints:
        name = LazyName(template, constraint)
        as_relation = relation(constraint)
        if as_relation is None:
            variables = [cp.Variable(arg.shape) for arg in constraint.args]
            epigraph = Epigraph.of(variables, None, [constraint.copy(variables)])
            names = [name] * len(variables)
            groups.append(
                ConstraintGroup(list(constraint.args), names, epigraph, is_domain=is_domain, is_curved=True)
            )
        else:
            operator, expression = as_relation
            is_curved = not expression.is_pwl()
            relations_by_curvature.setdefault(is_curved, []).append((operator, expression, name))
    for is_curved, relations in relations_by_curvature.items():
        operators, inputs, names = map(list, zip(*relations))
        is_equality = np.repeat([operator == "==" for operator in operators], [part.size for part in inputs])
        epigraph = Epigraph.of_relations(is_equality)
        groups.append(
            ConstraintGroup(
                inputs, names, epigraph, is_relation=True, is_domain=is_domain, is_curved=is_curved
            )
        )
    return groups


def domain_constraints(roots: list[cp.Expression]) -> list[cp.Constraint]:
    """Return the constraints that the atoms in some trees put on their arguments, as ``log`` does.

    A constraint that is not convex by the DCP rules is left out, since it follows from the argument's sign.
    """
    implied = [constraint for atom in nonlinear_atoms(roots) for constraint in atom_domain(atom)]
    return [constraint for constraint in implied if not is_fixed(constraint) and constraint.is_dcp()]
