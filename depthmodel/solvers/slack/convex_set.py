"""Solve CVXPY problems over the slack set, and trust no answer that has not been checked."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler import trees
from depthmodel.compiler.scaling import ScaledSet, unit_ranges
from depthmodel.compiler.slack import Slack
from depthmodel.errors import DeclarationError, InputError, SolverError
from depthmodel.inputs.arrays import Array
from depthmodel.isolation import no_warnings

# How far a checked point may be from the true optimum, relative to the size of the set.
SIMPLEX_ACCURACY = 1e-9
CONIC_ACCURACY = 3e-7
FEASIBILITY_TOL = 1e-8

_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_OPTIONS: dict[str, dict[str, Any]] = {
    "HIGHS": _HIGHS_OPTIONS,
    "SCIPY": {"scipy_options": {"method": "highs-ds", **_HIGHS_OPTIONS}},
    "CLARABEL": {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}
_MAX_PROJECTED_SIZE = 1000

_installed_solvers = cache(cp.installed_solvers)


def checked_solver(solver: Any) -> str | None:
    """Return CVXPY's name for a solver that is installed."""
    if solver is not None and str(solver).upper() not in _installed_solvers():
        raise InputError(f"solver={solver!r} is not installed. Use one of {', '.join(_installed_solvers())}.")
    return solver and str(solver).upper()


class Infeasible(Exception):
    """Two solvers found no point."""


class Unbounded(Exception):
    """A solver found no least value."""


class ConvexSet:
    """The slack set as CVXPY sees it. All points here are in the units of `scaled`."""

    def __init__(self, slack: Slack, solver: str | None = None, what: str = "slack") -> None:
        self.slack, self.solver, self.what = slack, solver, what
        self.accuracy = SIMPLEX_ACCURACY
        self.solves = 0
        self.failures: dict[str, str] = {}
        ranges = unit_ranges(slack)
        units = {key: largest for key, (_, largest) in ranges.items()}
        while True:
            self._restate(units)
            spread_out = [key for key, (least, _) in ranges.items() if units[key] > 100 * least]
            sizes = self._observed_sizes() if spread_out else {}
            if not (loose := [key for key in spread_out if sizes[key] < 1e-2]):
                break
            units.update({key: max(units[key] * max(sizes[key], 1e-6), ranges[key][0]) for key in loose})

    @cached_property
    def is_polyhedral(self) -> bool:
        """Whether CVXPY can write the set with linear constraints alone."""
        # The cones are read off, since CVXPY accepts the modulus of a complex variable as linear.
        with no_warnings():
            cones = self.problem(0 * cp.sum(self.scaled.flat)).get_problem_data(cp.CLARABEL)[0]["dims"]
        return not any(getattr(cones, kind, None) for kind in ("soc", "psd", "exp", "p3d", "pnd"))

    @property
    def has_own_solver(self) -> bool:
        """Whether the user chose a solver other than the precise ones that are used by default."""
        return self.solver not in (None, "CLARABEL", "HIGHS", "SCIPY")

    def problem(self, objective: Any, *extra: cp.Constraint) -> cp.Problem:
        """Minimise over the set."""
        return cp.Problem(cp.Minimize(objective), [*self.scaled.constraints, *extra])

    def solve(
        self,
        problem: cp.Problem,
        is_linear: bool = True,
        accept: Callable[[Array], bool] = lambda _: True,
        without_own: bool = False,
    ) -> Array:
        """Return a checked optimal point, from the first solver that gives one."""
        verdicts: list[str] = []
        names = self._solvers(is_linear)[int(without_own and self.has_own_solver) :]
        for name in names:
            status = self._run(problem, name)
            if status == cp.OPTIMAL_INACCURATE and name == "CLARABEL":
                status = self._run(problem, name, tight=False)
            if status == cp.OPTIMAL:
                point = self._repaired(np.ravel(self.scaled.flat.value))
                if point is not None and accept(point):
                    if name not in ("HIGHS", "SCIPY"):
                        self.accuracy = CONIC_ACCURACY
                    return point
                status = "a point that is infeasible or not optimal"
            if status == cp.UNBOUNDED:
                raise Unbounded
            if status == cp.INFEASIBLE and status in verdicts:
                raise Infeasible
            verdicts.append(status)
            if status not in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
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
        units = self.scaled.units
        return self.accuracy * (np.abs(point) + units * self._movable)

    def is_feasible(self, point: Array) -> bool:
        """Check a scaled point, relative to its own size."""
        return self._violation(point) <= FEASIBILITY_TOL

    def _restate(self, units: dict[int, float]) -> None:
        self.scaled = ScaledSet(self.slack, units)
        size = self.scaled.layout.size
        self._matrix: Array
        self._targets: Array
        small = size <= _MAX_PROJECTED_SIZE
        self._matrix, self._targets = (
            self.scaled.equalities() if small else (np.zeros((0, size)), np.zeros(0))
        )
        self._inverse = np.linalg.pinv(self._matrix, rcond=1e-12)
        self._movable = np.einsum("ij,ji->i", self._inverse, self._matrix) < 1 - 1e-12
        self.centre: Any = None
        # An interior-point method without an objective stops deep inside the set.
        accuracy = self.accuracy
        try:
            self.centre = self.solve(self.problem(0 * cp.sum(self.scaled.flat)), is_linear=False)
        except (Infeasible, Unbounded):
            raise DeclarationError(
                f"The {self.what} set is infeasible: no point meets {self._first_conflict()} together "
                "with the constraints before it. Relax or remove one of them."
            ) from None
        self.accuracy = accuracy

    def _first_conflict(self) -> str:
        for count, constraint in enumerate(self.slack.constraints, 1):
            problem = cp.Problem(cp.Minimize(0), self.scaled.constraints[:count])
            if self._run(problem, "CLARABEL") != cp.OPTIMAL:
                return trees.describe(constraint)
        return "the last constraint"

    def _observed_sizes(self) -> dict[int, float]:
        flat, sizes = self.scaled.flat, np.abs(self.centre)
        cost = np.random.default_rng(0).normal(size=flat.size)
        for sign in (1, -1):
            sizes = np.maximum(
                sizes, np.abs(self.solve(self.problem(sign * cost @ flat, cp.abs(flat) <= 1e3)))
            )
        return {key: float(sizes[where].max()) for key, where in self.slack.layout.slices.items()}

    def _solvers(self, is_linear: bool) -> list[str]:
        simplex = "HIGHS" if "HIGHS" in _installed_solvers() else "SCIPY"
        names = [self.solver, is_linear and self.is_polyhedral and simplex, "CLARABEL", "SCS"]
        return [name for name in dict.fromkeys(names) if name]

    def _run(self, problem: cp.Problem, name: str, tight: bool = True) -> str:
        self.solves += 1
        options = {
            key: dict(v) if isinstance(v, dict) else v for key, v in _OPTIONS.get(name, {}).items() if tight
        }
        with no_warnings():
            try:
                problem.solve(solver=name, warm_start=False, **options)
            except (cp.SolverError, ValueError, ArithmeticError) as error:
                return f"an error ({error!s:.80})"
        return problem.status

    def _repaired(self, point: Array) -> Array | None:
        """Put a point that is slightly outside the set into it. None if it is further out."""
        if point.dtype.kind != "f" or not np.isfinite(point).all():
            return None
        fixed = point - self._inverse @ (self._matrix @ point - self._targets)
        if np.abs(fixed - point).max() > CONIC_ACCURACY / 3 * max(np.abs(point).max(), 1):
            return None
        fixed[~self._movable & (np.abs(fixed) < 1e-15)] = 0
        if self.centre is not None:
            for pull in (0, 1e-9, 1e-8, 1e-7):
                if self._violation(pulled := fixed + pull * (self.centre - fixed)) <= 1e-14:
                    return pulled
        return fixed if self.is_feasible(fixed) else None

    def _violation(self, point: Array) -> float:
        return float(self.scaled.violations(point).max(initial=0) / max(np.abs(point).max(), 1))
