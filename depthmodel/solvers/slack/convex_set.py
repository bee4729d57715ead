"""Solve CVXPY problems over the slack set, and trust no answer that has not been checked."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.conic_form import conic_set
from depthmodel.compiler.scaling import rescaled
from depthmodel.compiler.slack import Slack
from depthmodel.errors import DeclarationError, SolverError
from depthmodel.inputs.settings import installed_solvers
from depthmodel.language.printing import describe
from depthmodel.solvers.budget import Budget
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import INFEASIBLE_OR_UNBOUNDED
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.tolerances import (
    AGREEMENT,
    CONIC_ACCURACY,
    PRODUCT_ROUNDING,
    ROUNDING,
    SIMPLEX_ACCURACY,
    SUM_ROUNDING,
)
from depthmodel.verifier.feasibility import FEASIBILITY_RTOL, FeasibleSet

# A point that breaks a constraint by more than rounding is first pulled this far towards the centre.
_PULLS = (1e-9, 1e-8, 1e-7)
# CVXPY solves for a rational power near an irrational one. That needs more, at the price of accuracy.
_LONG_PULLS = (1e-6, 1e-5)

CONTRADICTION = "The solvers contradict each other on the slack set. Rescale it."
HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_OPTIONS: dict[str, dict[str, Any]] = {
    "HIGHS": HIGHS_OPTIONS,
    "SCIPY": {"scipy_options": {"method": "highs-ds", **HIGHS_OPTIONS}},
    "CLARABEL": {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}
_TIME_OPTIONS = {"HIGHS": "time_limit", "CLARABEL": "time_limit", "SCS": "time_limit_secs"}
_MAX_PROJECTED_SIZE = 1000  # Variables, beyond which a dense pseudo-inverse takes too long.
_MAX_UNSCALED = 1e4  # In larger units the solvers' absolute tolerances mislead.
# The centre is sought first within these many units of the origin.
_CENTRE_CAPS = (4, 1e3)


def precise_solvers(own: str | None) -> list[tuple[str, dict[str, Any]]]:
    """Return the solvers to try on a linear program, the user's first, each with tight tolerances."""
    names = dict.fromkeys([own and str(own).upper(), _simplex(), "CLARABEL"])
    return [(name, copy.deepcopy(_OPTIONS.get(name, {}))) for name in names if name]


def _simplex() -> str:
    return "HIGHS" if "HIGHS" in installed_solvers() else "SCIPY"


class Infeasible(Exception):
    """Two solvers found no point."""


class Unbounded(Exception):
    """A solver found no least value."""


class ConvexSet:
    """The slack set as CVXPY's cones. All points here are flat slacks divided by `units`.

    Attributes
    ----------
    flat : cp.Expression
        Such a point, in the variable that `constraints` hold.
    centre : ndarray
        A point deep inside the set.
    movable : ndarray
        Which entries the equalities leave free.
    """

    def __init__(
        self, slack: Slack, solver: str | None = None, what: str = "slack", rescale: bool = True
    ) -> None:
        self.slack, self.solver, self.what = slack, solver and str(solver).upper(), what
        self.accuracy = SIMPLEX_ACCURACY
        self.solves = 0
        self.failures: dict[str, str] = {}
        self.cones = conic_set(slack.layout, slack.constraints)
        if rescale:
            self.cones = rescaled(self.cones, slack.natural_sizes())
        elif max(slack.natural_sizes().max(), np.abs(self.cones.target).max(initial=0)) > _MAX_UNSCALED:
            raise SolverError("In units this large a solver can stop short of the best slack.")
        self.is_polyhedral = self.cones.is_polyhedral
        self.units = abs(self.cones.image) @ np.ones(self.cones.image.shape[1])
        self.units[self.units == 0] = self.units.max() or 1
        self._image = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / self.units) @ self.cones.image)
        self._variable = cp.Variable(self._image.shape[1], name="scaled")
        self.flat, self.constraints = self._image @ self._variable, self.cones.constraints(self._variable)
        sizes = slack.layout.values(self.units)
        self._as_written = FeasibleSet(slack.layout.variables, slack.constraints, sizes)
        self._prepare_projection()
        self.centre: Any = None
        self.centre = self._find_centre()

    @property
    def has_own_solver(self) -> bool:
        """Whether the user chose a solver other than the precise ones that are used by default."""
        return self.solver not in (None, "CLARABEL", "HIGHS", "SCIPY")

    def problem(self, objective: Any, *extra: cp.Constraint) -> cp.Problem:
        """Minimise over the set."""
        return cp.Problem(cp.Minimize(objective), [*self.constraints, *extra])

    def ray_problem(self, objective: Any) -> cp.Problem:
        """Minimise, by a linear program, over short steps that never leave the set."""
        steps = self.cones.linear_rays(self._variable)
        # Unlike a box, this ball has its vertices on the extreme rays, of which there are few.
        return cp.Problem(cp.Minimize(objective), [*steps, cp.norm1(self.flat) <= 1])

    def solve_for_ray(self, problem: cp.Problem) -> Array:
        """Return the solution of a `ray_problem`, or zero if there is none."""
        if self._run(problem, _simplex()) != cp.OPTIMAL:
            return np.zeros(len(self.units))
        ray = np.ravel(self.flat.value)
        return np.where(np.abs(ray) > SIMPLEX_ACCURACY / 10, ray, 0.0)

    def free_directions(self) -> Array:
        """Return rows that span the steps which keep the equalities, in the user's units."""
        steps = np.eye(len(self._inverse)) - self._inverse @ self._equalities
        return (self._image @ steps * self.movable[:, None]).T * self.units

    def solve(
        self,
        problem: cp.Problem,
        is_linear: bool = True,
        accept: Callable[[Array], bool] = lambda _: True,
        without_own: bool = False,
        seconds: float = math.inf,
    ) -> Array:
        """Return a checked optimal point from the first solver that gives one, or raise `OutOfTime`."""
        clock = Budget(seconds)
        verdicts: list[str] = []
        names = self._solvers(is_linear)
        if without_own:
            names.remove(self.solver or "")
        for name in names:
            status = self._run(problem, name, seconds=clock.remaining)
            if status == cp.OPTIMAL_INACCURATE and name == "CLARABEL":
                status = self._run(problem, name, tight=False, seconds=clock.remaining)
            if status != cp.OPTIMAL:
                clock.check()
            if status == cp.OPTIMAL:
                accuracy = SIMPLEX_ACCURACY if name in ("HIGHS", "SCIPY") else CONIC_ACCURACY
                point = self._repaired(self._variable.value, accuracy)
                if point is not None and accept(point):
                    self.accuracy = max(self.accuracy, accuracy)
                    return point
                status = "a point that is infeasible or not optimal"
            if status == cp.UNBOUNDED:
                raise Unbounded
            if status == cp.INFEASIBLE and status in verdicts:
                raise Infeasible
            verdicts.append(status)
            if status not in (cp.INFEASIBLE, INFEASIBLE_OR_UNBOUNDED):
                self.failures[name] = status
        if cp.INFEASIBLE in verdicts:
            raise Infeasible
        if cp.UNBOUNDED_INACCURATE in verdicts:
            raise Unbounded
        raise SolverError(
            f"No solver gave a slack that could be verified: {dict(zip(names, verdicts))}. "
            "Simplify or rescale the slack constraints, or pass another solver=."
        )

    def uncertainty(self, point: Array) -> Array:
        """Bound the error of each entry of a checked point, in the user's units."""
        return self.accuracy * (np.abs(point) + self.units * self.movable)

    def is_feasible(self, point: Array, rtol: float = FEASIBILITY_RTOL) -> bool:
        """Check a point against the user's own constraints."""
        return self._as_written.first_violated(self.slack.layout.values(point * self.units), rtol) is None

    def _prepare_projection(self) -> None:
        """Get ready to put points on the equalities; in a large set, only on those that pin a variable."""
        rows = self.cones.zero
        if self._image.shape[1] > _MAX_PROJECTED_SIZE:
            rows = rows[np.diff(self.cones.matrix.indptr)[rows] == 1]
            rows = rows[np.unique(self.cones.matrix[rows].indices, return_index=True)[1]]
        self._equalities, self._targets = self.cones.matrix[rows], self.cones.target[rows]
        if self._image.shape[1] > _MAX_PROJECTED_SIZE:
            self._inverse: Any = self._equalities.T.copy()
            self._inverse.data = 1 / self._inverse.data
        else:
            self._inverse = np.linalg.pinv(self._equalities.toarray(), rcond=AGREEMENT)
        steps = np.random.default_rng(0).normal(size=(self._image.shape[1], 3))
        steps -= self._inverse @ (self._equalities @ steps)
        self.movable = np.abs(self._image @ steps).max(axis=1) > SUM_ROUNDING

    def _find_centre(self) -> Array:
        """Solve without an objective, where an interior-point method stops deep inside the set."""
        nothing = 0 * cp.sum(self._variable)
        try:
            if self.is_polyhedral:  # It may have far vertices, which would draw the centre away.
                for cap in _CENTRE_CAPS:
                    with contextlib.suppress(Infeasible, Unbounded, SolverError):
                        return self.solve(self.problem(nothing, self.flat <= cap, self.flat >= -cap), False)
            return self.solve(self.problem(nothing))
        except (Infeasible, Unbounded):
            raise DeclarationError(
                f"The {self.what} set is infeasible: no point meets {self._first_conflict()} together "
                "with the constraints before it. Relax or remove one of them."
            ) from None
        finally:
            self.accuracy = SIMPLEX_ACCURACY

    def _first_conflict(self) -> str:
        for count, constraint in enumerate(self.slack.constraints, 1):
            cones = conic_set(self.slack.layout, self.slack.constraints[:count])
            cones = rescaled(cones, self.slack.natural_sizes())
            variable = cp.Variable(cones.matrix.shape[1])
            if self._run(cp.Problem(cp.Minimize(0), cones.constraints(variable)), "CLARABEL") != cp.OPTIMAL:
                return describe(constraint)
        return "the last constraint"

    def _solvers(self, is_linear: bool) -> list[str]:
        simplex = _simplex() if is_linear and self.is_polyhedral else None
        names = [self.solver, simplex, "CLARABEL", "SCS"]
        return [name for name in dict.fromkeys(names) if name]

    def _run(self, problem: cp.Problem, name: str, tight: bool = True, seconds: float = math.inf) -> str:
        self.solves += 1
        options = copy.deepcopy(_OPTIONS.get(name, {})) if tight else {}  # CVXPY alters what it is given.
        if seconds < math.inf and name in _TIME_OPTIONS:
            options[_TIME_OPTIONS[name]] = max(seconds, 1e-3)  # To SCS, zero is no limit.
        return solve_quietly(problem, solver=name, warm_start=False, **options)

    def _repaired(self, solution: Array | None, accuracy: float) -> Array | None:
        """Put a solution that is slightly outside the set into it. None if it is further out."""
        if solution is None or not np.isfinite(solution).all():
            return None
        point = self._image @ (solution - self._inverse @ (self._equalities @ solution - self._targets))
        if np.abs(point - self._image @ solution).max() > CONIC_ACCURACY / 3 * max(np.abs(point).max(), 1):
            return None
        point[~self.movable & (np.abs(point) < ROUNDING)] = 0
        snapped = np.where(np.abs(point) > accuracy / 10, point, 0.0)
        trials = [snapped]
        if self.centre is not None:
            trials += [point + pull * (self.centre - point) for pull in _PULLS if pull <= accuracy]
        for rtol, candidates in ((PRODUCT_ROUNDING, trials), (FEASIBILITY_RTOL, [snapped, point])):
            for trial in candidates:
                if self.is_feasible(trial, rtol):
                    return trial
        if self.centre is not None and not self.is_polyhedral:
            for pull in _LONG_PULLS:
                if self.is_feasible(trial := point + pull * (self.centre - point)):
                    self.accuracy = max(self.accuracy, 2 * pull)
                    return trial
        return None
