"""Zonoid and expectile depth, each proven by one linear program in any dimension.

Both depths are the least value of a statistic over the directions. For zonoid depth it is the largest share
of the top margins whose mean is not negative. For expectile depth it is the sum of the positive margins over
the sum of the absolute values of all margins.

Take equal weights, and let some *shares* ``u_i`` balance the influences ``t_i``, so that
``sum_i u_i t_i = 0``. The margins ``m_i`` of any direction then have ``sum_i u_i m_i = 0``.

- If the shares lie between 0 and 1, zonoid depth is at least their mean. The largest margins of that total
  share have a sum of at least ``sum_i u_i m_i``, which is zero.
- If they lie between ``a`` and ``1 - a``, expectile depth is at least ``a``. Let the positive margins sum to
  ``P``, and the negative ones to ``-N``. Then ``(1 - a) P >= a N``, and so ``P / (P + N) >= a``.

The best shares solve a linear program. By its duality, the multipliers of the balance equation are a
direction that attains the bound. The solver is not trusted: the shares are checked here, and the direction is
evaluated like any other. See "Zonoid and expectile depth" on the manual's page "The mathematics".
"""

import cvxpy as cp
import numpy as np

from depthmodel.compiler.objectives.statistic import ExpectileStatistic, ZonoidStatistic
from depthmodel.errors import NotProvableError
from depthmodel.solvers.direction_sets.cone import cone_inequalities
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import capped_tolerance
from depthmodel.solvers.proofs.proof import too_large_refusal
from depthmodel.solvers.slack.convex_set import precise_solvers
from depthmodel.solvers.task import Task
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE, SUM_ROUNDING

# For expectile depth the program adds one offset to all shares, and maximises it. If the candidate is the
# mean, the influences sum to zero and any offset balances them, so the offset is capped at this. The program
# thus reads a sum of influences that is this many times smaller than a typical one as zero.
_MAX_OFFSET = 1e13


class Balance(Method):
    """Has CVXPY find the shares that balance the influences, and checks them."""

    description = "a linear program"
    role = "proof"
    speciality = "statistic"
    finds_witness = True
    handles = {"statistic", "cone"}

    def refusal(self, task: Task) -> str | None:
        """Require one of the two statistics, and influences that can be held as a matrix."""
        if not isinstance(task.declared.form.objective, ExpectileStatistic | ZonoidStatistic):
            return "it is neither an expectile nor a zonoid depth, the only statistics that have a proof"
        if task.reduced.coordinates.basis is None:
            return too_large_refusal(task.reduced.coordinates.dimension)
        return None

    @built_in
    def run(self, task: Task) -> None:
        """Try one solver after another, until the direction that one gives attains its bound."""
        program = _BalanceProgram(task)
        for solver, options in precise_solvers(task.settings.solver):
            task.budget.check()
            status = solve_quietly(program.problem, solver=solver, **options)
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                continue
            # Solvers differ in the sign of a multiplier. At the mean it is zero, and any direction will do.
            direction = task.reduced.lift(unit_rows(np.ravel(program.balance.dual_value)))
            trials = [direction, -direction, task.declared.form.space.any_direction()]
            attained = min(task.offer(trial, flat=True) for trial in trials)
            bound = program.checked_bound()
            # A witness within rounding of the bound has met it. One that is clearly below it refutes it.
            if abs(attained - bound) <= NEGLIGIBLE * bound + SUM_ROUNDING:
                task.prove(attained)
            elif attained > bound:
                task.prove(bound)
            if task.is_solved:
                return
        raise NotProvableError("no solver solved its linear program to the precision of the input")


class _BalanceProgram:
    """The linear program, in which each sample has a share from 0 to 1 of its weight.

    For zonoid depth the shares balance the influences, and their weighted mean is maximised. For expectile
    depth a common *offset* is first added to every share, and that offset is maximised. Divided by
    ``1 + 2 * offset``, those shares lie between ``a`` and ``1 - a`` with ``a = offset / (1 + 2 * offset)``.
    Each inequality on the direction adds its normal to the balance, with a nonnegative multiplier.

    Attributes
    ----------
    problem : cvxpy.Problem
    balance : cvxpy.Constraint
        The balance equation, whose dual value is a best direction up to its sign.
    """

    def __init__(self, task: Task) -> None:
        form = task.reduced.form
        coordinates = task.reduced.coordinates
        self._is_expectile = isinstance(form.objective, ExpectileStatistic)
        self._weights = form.weights / form.weights.sum()
        self._rows = coordinates.rows() * self._weights[:, None]
        # These bound the rounding error of each entry of the rows.
        self._errors = form.errors(coordinates.basis).T * self._weights[:, None]
        self._rows[np.abs(self._rows) <= self._errors] = 0
        norms = row_norms(self._rows)
        self._typical_norm = np.median(norms[norms > 0]) if norms.any() else 1.0
        self._normals = unit_rows(cone_inequalities(coordinates))

        self._shares = cp.Variable(len(norms), bounds=[0, 1])
        # There is a multiplier for each inequality, and a last one for the offset.
        self._multipliers = cp.Variable(len(self._normals) + 1, nonneg=True)
        scaled_offset = self._multipliers[-1]
        rows = self._rows / self._typical_norm
        row_sum = rows.sum(axis=0)
        # The offset multiplies the sum of the rows. That sum is scaled to length 1, since a solver would
        # drop small coefficients, and so the variable is the offset times the length.
        self._sum_length = max(float(row_norms(row_sum)), 1 / _MAX_OFFSET)
        if self._is_expectile:
            offset_row = row_sum / self._sum_length
            objective = scaled_offset
        else:
            offset_row = 0 * row_sum
            objective = len(norms) * self._weights @ self._shares
        further_rows = np.vstack([-self._normals, offset_row])
        self.balance = rows.T @ self._shares + further_rows.T @ self._multipliers == 0
        offset_limit = scaled_offset <= _MAX_OFFSET * self._sum_length
        self.problem = cp.Problem(cp.Maximize(objective), [self.balance, offset_limit])

    def checked_bound(self) -> float:
        """Return the bound that the solver's shares prove, or 0 unless they balance up to the errors."""
        shares = self._shares.value.clip(0, 1)
        multipliers = self._multipliers.value.clip(0)
        offset = multipliers[-1] / self._sum_length if self._is_expectile else 0.0
        residual = (shares + offset) @ self._rows - self._typical_norm * multipliers[:-1] @ self._normals
        # An error is allowed for only up to a small share of its row's norm.
        errors = capped_tolerance(self._errors, row_norms(self._rows)[:, None])
        tolerance = (shares + offset) @ (errors + AGREEMENT_RTOL * np.abs(self._rows))
        tolerance += AGREEMENT_RTOL * self._typical_norm * multipliers[:-1] @ np.abs(self._normals)
        if (np.abs(residual) > tolerance).any():
            return 0.0
        if self._is_expectile:
            return offset / (1 + 2 * offset)
        return float(shares @ self._weights)
