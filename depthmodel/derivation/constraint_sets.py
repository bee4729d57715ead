"""Constraints as sets of the inputs that a tape computes."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler.expression_trees import is_fixed, relation
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.names import Name
from depthmodel.derivation.tape import nonlinear_atoms
from depthmodel.utilities.cvxpy_internals import own_domain


@dataclass(frozen=True, eq=False)
class Rule:
    """A set in which some expressions must lie. If its epigraph has an output, that adds to the penalty.

    Attributes
    ----------
    inputs : list of expressions
    names : list of Name
        The constraint that each comes from.
    is_relation : bool
        Whether it only compares each input with zero.
    is_domain : bool
        Whether an atom implies it, and the user did not write it.
    is_curved : bool
        Whether its multipliers are right only if some nearby point meets it strictly.
    joint : list of constraints
        Those that share auxiliary variables, and so were taken together.
    """

    inputs: list[cp.Expression]
    names: list[Name]
    epigraph: Epigraph
    is_relation: bool = False
    is_domain: bool = False
    is_curved: bool = False
    joint: tuple[cp.Constraint, ...] = ()


def rules_of(constraints: list[cp.Constraint], is_domain: bool = False) -> list[Rule]:
    """Return one rule for each cone, one for the linear relations and one for the curved ones."""
    rules, relations = [], dict[bool, list]()
    for constraint in constraints:
        name = Name("{} (a domain)" if is_domain else "{}", constraint)
        if read := relation(constraint):
            relations.setdefault(not read[1].is_pwl(), []).append((*read, name))
        else:
            inputs = [cp.Variable(arg.shape) for arg in constraint.args]
            epigraph = Epigraph.of(inputs, None, [constraint.copy(inputs)])
            rules.append(Rule(list(constraint.args), [name] * len(inputs), epigraph, False, is_domain, True))
    for is_curved, members in relations.items():
        kinds, expressions, names = map(list, zip(*members))
        is_equality = np.repeat([kind == "==" for kind in kinds], [part.size for part in expressions])
        rules.append(Rule(expressions, names, Epigraph.of_relations(is_equality), True, is_domain, is_curved))
    return rules


def domains(roots: list[cp.Expression]) -> list[cp.Constraint]:
    """Return what the atoms require of their arguments. One that is not DCP follows from the signs."""
    implied = [constraint for atom in nonlinear_atoms(roots) for constraint in own_domain(atom)]
    return [constraint for constraint in implied if not is_fixed(constraint) and constraint.is_dcp()]
