"""Expectile and zonoid depth, each by one linear program in any dimension.

Both ask for weights within some bounds under which the influences balance. Such weights bound the
statistic along every direction, and the multipliers of the balance are a direction that attains it.
"""

import cvxpy as cp
import numpy as np

from depthmodel.compiler.objectives.statistic import ExpectileStatistic, ZonoidStatistic
from depthmodel.errors import NotProvableError
from depthmodel.solvers.direction_sets.cone import cone_inequalities
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import capped_tolerance
from depthmodel.solvers.slack.convex_set import precise_solvers
from depthmodel.solvers.task import Task
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE, SUM_ROUNDING

_LONGEST_PULL = 1e13  # A mean that is this much smaller than the rows is zero, to the program.


class Balance(Method):
    """Has CVXPY find the weights, and checks them itself."""

    role, speciality, finds_witness = "proof", "statistic", True
    handles = {"statistic", "cone"}

    def refusal(self, task: Task) -> str | None:
        """Require one of the two statistics, and influences that can be written out."""
        if not isinstance(task.declared.form.objective, ExpectileStatistic | ZonoidStatistic):
            return "it is neither an expectile nor a zonoid depth"
        if task.reduced.coordinates.basis is None:
            return f"its {task.reduced.coordinates.dimension} dimensions are too many to write out"
        return None

    @built_in
    def run(self, task: Task) -> None:
        """Try each solver, until its multipliers attain the bound that its weights prove."""
        program = _Program(task)
        for solver, options in precise_solvers(task.settings.solver):
            task.budget.check()
            status = solve_quietly(program.problem, solver=solver, **options)
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                continue
            # Solvers differ in the sign of a multiplier. At the mean it is zero, and any direction will do.
            direction = task.reduced.lift(unit_rows(np.ravel(program.balance.dual_value)))
            trials = [direction, -direction, task.declared.form.space.any_direction()]
            attained = min(task.offer(trial, flat=True) for trial in trials)
            bound = program.bound()
            # A witness below the bound refutes it, and one that is as near as this has met it.
            if abs(attained - bound) <= NEGLIGIBLE * bound + SUM_ROUNDING:
                task.prove(attained)
            elif attained > bound:
                task.prove(bound)
            if task.is_solved:
                return
        raise NotProvableError("no solver's weights and multipliers met at the precision of the input")


class _Program:
    """Each sample keeps a share from 0 to 1 of its weight.

    For zonoid depth those shares balance. For expectile depth they balance against a `pull` times all
    samples, which is the same as shares from ``a`` to ``1 - a`` with ``a = pull / (1 + 2 * pull)``.
    """

    def __init__(self, task: Task) -> None:
        form, coordinates = task.reduced.form, task.reduced.coordinates
        self._is_expectile = isinstance(form.objective, ExpectileStatistic)
        self._weights = form.weights / form.weights.sum()
        self._rows = coordinates.rows() * self._weights[:, None]
        self._errors = form.errors(coordinates.basis).T * self._weights[:, None]
        self._rows[np.abs(self._rows) <= self._errors] = 0
        sizes = row_norms(self._rows)
        self._unit = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        self._walls = unit_rows(cone_inequalities(coordinates))
        self._shares = cp.Variable(len(sizes), bounds=[0, 1])
        self._pushes = cp.Variable(len(self._walls) + 1, nonneg=True)
        rows = self._rows / self._unit
        # The last push is the pull, in units of the total's length, so that a small total is not dropped.
        total = rows.sum(axis=0)
        self._length = max(float(row_norms(total)), 1 / _LONGEST_PULL)
        pushes = np.vstack([-self._walls, total / self._length if self._is_expectile else 0 * total])
        self.balance = rows.T @ self._shares + pushes.T @ self._pushes == 0
        gain = self._pushes[-1] if self._is_expectile else len(sizes) * self._weights @ self._shares
        limit = self._pushes[-1] <= _LONGEST_PULL * self._length
        self.problem = cp.Problem(cp.Maximize(gain), [self.balance, limit])

    def bound(self) -> float:
        """Return what the solver's weights prove, or 0 unless they balance within the influences' errors."""
        shares, pushes = self._shares.value.clip(0, 1), self._pushes.value.clip(0)
        pull = pushes[-1] / self._length if self._is_expectile else 0.0
        rest = (shares + pull) @ self._rows - self._unit * pushes[:-1] @ self._walls
        errors = capped_tolerance(self._errors, row_norms(self._rows)[:, None])
        allowed = (shares + pull) @ (errors + AGREEMENT * np.abs(self._rows))
        allowed += AGREEMENT * self._unit * pushes[:-1] @ np.abs(self._walls)
        if (np.abs(rest) > allowed).any():
            return 0.0
        return pull / (1 + 2 * pull) if self._is_expectile else float(shares @ self._weights)
