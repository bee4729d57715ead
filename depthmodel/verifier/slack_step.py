"""Let CVXPY take the slack step on the user's own variables and constraints, and compare."""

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

OPTIMUM_RTOL = 1e-6  # Two optimal values agree within this much of their terms.
_SOLVER_NOISE = 1e-8  # Clarabel's tolerance: an entry this far below the largest stands for zero.


@dataclass(frozen=True, eq=False)
class Optimum:
    """The claim that `values` minimise ``sum(costs * slacks)``.

    Attributes
    ----------
    is_unbounded : bool
        Whether `values` only stand in for a point at infinity.
    leeway : float
        A difference in cost that changes no margin to speak of.
    """

    costs: list[Array]
    values: list[Array]
    is_unbounded: bool
    leeway: float

    def cost_saving(self, others: Sequence[Array]) -> float:
        """Return by how much other values cost less, or 0 if the two agree."""
        triples = list(zip(self.costs, self.values, others))
        gain = sum(np.vdot(cost, ours - theirs).real for cost, ours, theirs in triples)
        size = sum(np.vdot(np.abs(cost), np.abs(ours) + np.abs(theirs)) for cost, ours, theirs in triples)
        return 0.0 if abs(gain) <= OPTIMUM_RTOL * size + self.leeway else float(gain)


def confirm_optimum(
    slacks: Sequence[cp.Variable], constraints: Sequence[cp.Constraint], claim: Optimum
) -> bool:
    """Tell whether CVXPY finds the same optimum. Raise `Rejected` if it finds a better feasible slack.

    In extreme units a solver can fail, or return a point outside the set, which decides nothing.
    """
    unit = max(np.abs(cost).max() for cost in claim.costs) or 1.0
    terms = [cp.sum(cp.multiply(np.conj(cost) / unit, slack)) for cost, slack in zip(claim.costs, slacks)]
    objective = sum(cp.real(term) if term.is_complex() else term for term in terms)
    problem = cp.Problem(cp.Minimize(objective), [for_solving(constraint) for constraint in constraints])
    with solving_with(slacks, constraints):
        status = solve_quietly(problem, solver=cp.CLARABEL, ignore_dpp=True)
        if not claim.is_unbounded and status != cp.OPTIMAL:
            # A cost that falls without end along a curve defeats a solver. With a floor it has an optimum.
            ours = sum(np.vdot(cost, value).real for cost, value in zip(claim.costs, claim.values))
            floor = objective >= (ours - claim.leeway / OPTIMUM_RTOL) / unit
            floored = cp.Problem(problem.objective, [*problem.constraints, floor])
            status = solve_quietly(floored, solver=cp.CLARABEL, ignore_dpp=True)
        if claim.is_unbounded or status not in SOLUTION_PRESENT:
            return claim.is_unbounded and status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        theirs = [dense(slack.value) for slack in slacks]
    if claim.cost_saving(theirs) > 0:
        # Half way there, and without the solver's near-zeros, a better point is more surely inside.
        theirs = [np.where(np.abs(value) > _SOLVER_NOISE * np.abs(value).max(), value, 0) for value in theirs]
        pairs = list(zip(claim.values, theirs))
        between = [(ours + value) / 2 for ours, value in pairs]
        sizes = [np.abs(ours) + np.abs(value) + np.finfo(float).tiny for ours, value in pairs]
        if (
            claim.cost_saving(between) > 0
            and FeasibleSet(slacks, constraints, sizes).first_violated(between) is None
        ):
            raise Rejected("CVXPY finds a better slack on the constraints as written")
        return False
    return claim.cost_saving(theirs) == 0
