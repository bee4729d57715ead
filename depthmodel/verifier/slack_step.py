"""Check a slack step by having CVXPY solve it on the user's own variables and constraints.

The solvers find the best slack for a direction by shortcuts, such as a closed form or a rescaled copy of the
slack set. A slack that is feasible but not the best would pass the checks in `witness`, and under
``slack="max"`` it would give too low a depth. So `depthmodel.solvers.slack.confirmation` states the step as a
linear cost, and `confirm_optimum` minimises that cost over the constraints as they were written.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import SOLUTION_PRESENT
from depthmodel.utilities.cvxpy_objects import dense, solve_quietly, solving_with
from depthmodel.utilities.cvxpy_workarounds import for_solving
from depthmodel.verifier.feasibility import FeasibleSet
from depthmodel.verifier.witness import Rejected

# Two optimal costs agree if they differ by at most this fraction of the summed sizes of their terms.
OPTIMUM_RTOL = 1e-6
# This is Clarabel's tolerance. An entry of its solution below this fraction of the largest stands for zero.
_SOLVER_ZERO_RTOL = 1e-8


@dataclass(frozen=True, eq=False)
class Optimum:
    """The claim that `values` minimise ``sum(costs * slacks)`` over the slack set.

    Attributes
    ----------
    costs, values : list of ndarray
        One array for each slack variable, in its shape.
    is_unbounded : bool
        Whether the cost has no minimum, so that `values` only stand in for a point at infinity.
    cost_atol : float
        The absolute tolerance on the cost. A smaller difference has no noticeable effect on any margin.
    """

    costs: list[Array]
    values: list[Array]
    is_unbounded: bool
    cost_atol: float

    def cost_saving(self, others: Sequence[Array]) -> float:
        """Return the claimed cost minus that of some other values, or 0 if they agree within tolerance."""
        triples = list(zip(self.costs, self.values, others))
        saving = sum(np.vdot(cost, claimed - other).real for cost, claimed, other in triples)
        size = sum(np.vdot(np.abs(cost), np.abs(claimed) + np.abs(other)) for cost, claimed, other in triples)
        if abs(saving) <= OPTIMUM_RTOL * size + self.cost_atol:
            return 0.0
        return float(saving)


def confirm_optimum(
    slacks: Sequence[cp.Variable], constraints: Sequence[cp.Constraint], claim: Optimum
) -> bool:
    """Tell whether CVXPY finds the same optimum. Raise `Rejected` if it finds a better feasible slack.

    False means that the check decides nothing. In extreme units CVXPY's solver can fail, or return a point
    outside the set.
    """
    unit = max(np.abs(cost).max() for cost in claim.costs) or 1.0
    terms = []
    for cost, slack in zip(claim.costs, slacks):
        term = cp.sum(cp.multiply(np.conj(cost) / unit, slack))
        if term.is_complex():
            term = cp.real(term)
        terms.append(term)
    objective = sum(terms)
    problem = cp.Problem(cp.Minimize(objective), [for_solving(constraint) for constraint in constraints])
    with solving_with(slacks, constraints):
        status = solve_quietly(problem, solver=cp.CLARABEL, ignore_dpp=True)
        if claim.is_unbounded:
            return status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        if status != cp.OPTIMAL:
            # A solver fails if the cost keeps falling along a curved boundary. A lower bound on the cost, far
            # below the claimed optimum, makes the minimum attained.
            claimed_cost = sum(np.vdot(cost, value).real for cost, value in zip(claim.costs, claim.values))
            lower_bound = objective >= (claimed_cost - claim.cost_atol / OPTIMUM_RTOL) / unit
            bounded_problem = cp.Problem(problem.objective, [*problem.constraints, lower_bound])
            status = solve_quietly(bounded_problem, solver=cp.CLARABEL, ignore_dpp=True)
        if status not in SOLUTION_PRESENT:
            return False
        solution = [dense(slack.value) for slack in slacks]
    saving = claim.cost_saving(solution)
    if saving > 0 and _refutes(solution, claim, slacks, constraints):
        raise Rejected("CVXPY finds a better slack on the constraints as written")
    return saving == 0


def _refutes(
    solution: list[Array], claim: Optimum, slacks: Sequence[cp.Variable], constraints: Sequence[cp.Constraint]
) -> bool:
    """Tell whether CVXPY's cheaper `solution` leads to a feasible point that costs less than the claim.

    The solution itself may lie just outside the set. The midpoint between it and the claimed values is more
    likely to be inside, once the solver's near-zeros are set to zero, so that point is tested.
    """
    cleaned = [
        np.where(np.abs(value) > _SOLVER_ZERO_RTOL * np.abs(value).max(), value, 0) for value in solution
    ]
    pairs = list(zip(claim.values, cleaned))
    midpoint = [(claimed + value) / 2 for claimed, value in pairs]
    units = [np.abs(claimed) + np.abs(value) + np.finfo(float).tiny for claimed, value in pairs]
    is_cheaper = claim.cost_saving(midpoint) > 0
    return is_cheaper and FeasibleSet(slacks, constraints, units).first_violated(midpoint) is None
