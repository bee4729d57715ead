"""`ConvexSet`: solve CVXPY problems over a slack set, and check every answer before it is used.

A numerical solver can return a point slightly outside the set, stop short of the optimum, or fail on badly
scaled data. An infeasible slack would give a wrong depth. So this class

1. takes the set from CVXPY in conic form, and rescales its variables and rows to a size of about 1;
2. tries several solvers in turn: the user's, HiGHS for a linear program, Clarabel, and then SCS;
3. repairs each answer, by projecting it onto the equalities and moving it slightly towards the centre;
4. accepts the answer only if it then meets the constraints as the user wrote them.

`CvxpyOracle` and `PerSampleStep` build their problems on it. `spaces.Convex` uses it for a set of candidates.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.conic_form import conic_set
from depthmodel.compiler.scaling import rescale_conic_set
from depthmodel.compiler.slack import Slack
from depthmodel.errors import DeclarationError, SolverError
from depthmodel.inputs.settings import installed_solvers
from depthmodel.language.printing import describe
from depthmodel.solvers.budget import Budget
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import INFEASIBLE_OR_UNBOUNDED
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.tolerances import (
    AGREEMENT_RTOL,
    CONIC_ACCURACY,
    PRODUCT_ROUNDING,
    ROUNDING,
    SIMPLEX_ACCURACY,
    SUM_ROUNDING,
)
from depthmodel.verifier.feasibility import FEASIBILITY_RTOL, FeasibleSet

# A point that breaks a constraint by more than rounding is moved towards the centre by these shares of its
# distance in turn, as long as they are within the solver's accuracy.
_REPAIR_STEPS = (1e-9, 1e-8, 1e-7)
# CVXPY replaces an irrational power by a rational one nearby, so a point of a curved set can lie further out.
# These longer steps are the last resort, and raise the error that `accuracy` states.
_LONG_REPAIR_STEPS = (1e-6, 1e-5)
# An answer is discarded if projecting it onto the equalities moves it by more than this share of its size.
_EQUALITY_REPAIR_RTOL = CONIC_ACCURACY / 3

# This is the message if a problem that must have a solution is called infeasible or unbounded.
CONTRADICTION = "The solvers contradict each other on the slack set. Rescale it."
# These tolerances keep the answers of HiGHS within `SIMPLEX_ACCURACY`.
HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Each solver gets tolerances tighter than its defaults, since its error decides which margins are ties.
_TIGHT_OPTIONS: dict[str, dict[str, Any]] = {
    "HIGHS": HIGHS_OPTIONS,
    "SCIPY": {"scipy_options": {"method": "highs-ds", **HIGHS_OPTIONS}},
    "CLARABEL": {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}
# These solvers take a time limit, under these names.
_TIME_LIMIT_OPTIONS = {"HIGHS": "time_limit", "CLARABEL": "time_limit", "SCS": "time_limit_secs"}
# A solver's time limit is at least this many seconds, since SCS reads zero as no limit.
_MIN_SOLVER_SECONDS = 1e-3
# With more variables than this, the dense pseudo-inverse of the equalities would take too long.
_MAX_PSEUDO_INVERSE_SIZE = 1000
# A set that is not rescaled may have sizes up to this. Beyond it the solvers' absolute tolerances mislead.
_MAX_UNSCALED_SIZE = 1e4
# The centre of a polyhedron is first sought with all scaled entries within each of these bounds in turn.
# Far vertices would otherwise draw it away from the sizes that matter.
_CENTRE_BOUNDS = (4, 1e3)


def precise_solvers(own: str | None) -> list[tuple[str, dict[str, Any]]]:
    """Return the solvers to try on a linear program, each with options for tight tolerances.

    `own` names the user's solver, if there is one. It comes first.
    """
    names = dict.fromkeys([own and str(own).upper(), _simplex_solver(), "CLARABEL"])
    return [(name, copy.deepcopy(_TIGHT_OPTIONS.get(name, {}))) for name in names if name]


def _simplex_solver() -> str:
    """Return CVXPY's name for HiGHS: that of its own package if installed, and else that of SciPy's copy."""
    if "HIGHS" in installed_solvers():
        return "HIGHS"
    return "SCIPY"


class Infeasible(Exception):
    """Two solvers found that the problem has no feasible point, or one did and no other found a point."""


class Unbounded(Exception):
    """A solver found that the objective has no least value."""


class ConvexSet:
    """A slack set in conic form, with checked solves over it.

    Unless a method says otherwise, its points are *scaled*: they are flat slacks divided by `units`.

    Parameters
    ----------
    slack : Slack
    solver : str, optional
        The solver that the user chose, which is tried first.
    what : str
        What an error message calls the members of the set.
    rescale : bool
        Whether to rescale the conic form. A solve turns this off if the rescaled set has failed a check.

    Attributes
    ----------
    units : ndarray
        The size of each entry of the flat slack.
    flat : cp.Expression
        A scaled point, as a linear function of the variable that `constraints` confine.
    constraints : list of cp.Constraint
    centre : ndarray
        A feasible scaled point, deep inside the set if the solver allows.
    is_movable : ndarray of bool
        Which entries the equalities leave free to vary. A large set heeds only the equalities that fix a
        single variable, so it may mark too many.
    accuracy : float
        The relative error that is assumed for the points returned so far. It is that of the least precise
        solver whose answer was used, or more after a long repair.
    solves : int
        The number of calls of a solver so far.
    failures : dict
        For each solver that has failed, what it gave. The result mentions that in its notes.
    """

    def __init__(
        self, slack: Slack, solver: str | None = None, what: str = "slack", rescale: bool = True
    ) -> None:
        self.slack = slack
        self.solver = solver and str(solver).upper()
        self.what = what
        self.accuracy = SIMPLEX_ACCURACY
        self.solves = 0
        self.failures: dict[str, str] = {}

        # The conic form describes the slacks as ``image @ z``, for all ``z`` that put ``target - matrix @ z``
        # in a product of cones. Its attribute `zero` lists the rows that are equalities.
        self.cones = conic_set(slack.layout, slack.constraints)
        if rescale:
            # An entry's natural size is that at which it changes some influence by its typical size.
            self.cones = rescale_conic_set(self.cones, slack.natural_sizes())
        elif max(slack.natural_sizes().max(), np.abs(self.cones.target).max(initial=0)) > _MAX_UNSCALED_SIZE:
            raise SolverError("In units this large a solver can stop short of the best slack.")
        self.is_polyhedral = self.cones.is_polyhedral
        self.units = abs(self.cones.image) @ np.ones(self.cones.image.shape[1])
        self.units[self.units == 0] = self.units.max() or 1

        # The variable of the conic form can have more entries than the slack. This matrix maps it to a point.
        self._to_point = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / self.units) @ self.cones.image)
        self._variable = cp.Variable(self._to_point.shape[1], name="scaled")
        self.flat = self._to_point @ self._variable
        self.constraints = self.cones.constraints(self._variable)
        sizes = slack.layout.values(self.units)
        self._declared_set = FeasibleSet(slack.layout.variables, slack.constraints, sizes)

        self._prepare_projection()
        self.centre: Any = None  # The solve that finds the centre has to do without one.
        self.centre = self._find_centre()

    @property
    def has_custom_solver(self) -> bool:
        """Whether the user chose a solver other than the precise ones that are used by default."""
        return self.solver not in (None, "CLARABEL", "HIGHS", "SCIPY")

    def problem(self, objective: Any, *extra: cp.Constraint) -> cp.Problem:
        """Return the problem of minimising an objective over the set, under any extra constraints."""
        return cp.Problem(cp.Minimize(objective), [*self.constraints, *extra])

    def ray_problem(self, objective: Any) -> cp.Problem:
        """Return the linear program that minimises an objective over the rays of 1-norm at most 1.

        It covers only the rays that leave the set's curved cones alone, which for a polyhedron are all.
        """
        ray_constraints = self.cones.linear_rays(self._variable)
        # Unlike a box, the ball of the 1-norm has its vertices on the extreme rays, of which there are few.
        return cp.Problem(cp.Minimize(objective), [*ray_constraints, cp.norm1(self.flat) <= 1])

    def solve_for_ray(self, problem: cp.Problem) -> Array:
        """Return the solution of a `ray_problem`, or zeros if there is none."""
        if self._run_solver(problem, _simplex_solver()) != cp.OPTIMAL:
            return np.zeros(len(self.units))
        ray = np.ravel(self.flat.value)
        return np.where(np.abs(ray) > SIMPLEX_ACCURACY / 10, ray, 0.0)

    def free_directions(self) -> Array:
        """Return rows that span the steps which preserve the equalities, in the user's units.

        For a large set, that means only the equalities that fix a single variable.
        """
        steps = np.eye(len(self._pseudo_inverse)) - self._pseudo_inverse @ self._equalities
        return (self._to_point @ steps * self.is_movable[:, None]).T * self.units

    def solve(
        self,
        problem: cp.Problem,
        is_linear: bool = True,
        accept: Callable[[Array], bool] = lambda _: True,
        skip_custom_solver: bool = False,
        seconds: float = math.inf,
    ) -> Array:
        """Return the optimal scaled point of the first solver whose answer passes the checks.

        Parameters
        ----------
        problem : cp.Problem
            A problem that `problem` has made.
        is_linear : bool
            Whether the simplex method may be tried, if the set is a polyhedron.
        accept : callable
            A further test of a feasible point. If it fails, the next solver is tried.
        skip_custom_solver : bool
            Whether to leave out the user's solver.
        seconds : float
            The time limit for all solvers together.

        Raises
        ------
        Infeasible, Unbounded
            If the solvers say so.
        OutOfTime
            If a solver has found no optimum and the time limit has passed.
        SolverError
            If no solver gives a usable answer.
        """
        clock = Budget(seconds)
        statuses: list[str] = []
        names = self._solver_names(is_linear)
        if skip_custom_solver:
            names.remove(self.solver or "")
        for name in names:
            status = self._run_solver(problem, name, seconds=clock.remaining)
            if status == cp.OPTIMAL_INACCURATE and name == "CLARABEL":
                # Clarabel can miss the tight tolerances and still meet its default ones.
                status = self._run_solver(problem, name, is_tight=False, seconds=clock.remaining)
            if status == cp.OPTIMAL:
                accuracy = SIMPLEX_ACCURACY if name in ("HIGHS", "SCIPY") else CONIC_ACCURACY
                point = self._repair(self._variable.value, accuracy)
                if point is not None and accept(point):
                    self.accuracy = max(self.accuracy, accuracy)
                    return point
                status = "a point that is infeasible or not optimal"
            else:
                clock.check()
            if status == cp.UNBOUNDED:
                raise Unbounded
            if status == cp.INFEASIBLE and status in statuses:
                raise Infeasible
            statuses.append(status)
            if status not in (cp.INFEASIBLE, INFEASIBLE_OR_UNBOUNDED):
                self.failures[name] = status
        if cp.INFEASIBLE in statuses:
            raise Infeasible
        if cp.UNBOUNDED_INACCURATE in statuses:
            raise Unbounded
        raise SolverError(
            f"No solver gave a slack that could be verified: {dict(zip(names, statuses))}. "
            "Simplify or rescale the slack constraints, or pass another solver=."
        )

    def uncertainty(self, point: Array) -> Array:
        """Bound the error of each entry of a checked point. Both are in the user's units."""
        return self.accuracy * (np.abs(point) + self.units * self.is_movable)

    def is_feasible(self, point: Array, rtol: float = FEASIBILITY_RTOL) -> bool:
        """Tell whether a scaled point meets the constraints as the user wrote them."""
        return self._declared_set.first_violated(self.slack.layout.values(point * self.units), rtol) is None

    def _prepare_projection(self) -> None:
        """Compute the pseudo-inverse that projects onto the equalities, and find which entries can vary.

        A large set keeps only the equalities that fix a single variable, whose pseudo-inverse is trivial.
        """
        size = self._to_point.shape[1]
        is_large = size > _MAX_PSEUDO_INVERSE_SIZE
        rows = self.cones.zero
        if is_large:
            entries_per_row = np.diff(self.cones.matrix.indptr)
            rows = rows[entries_per_row[rows] == 1]
            rows = rows[np.unique(self.cones.matrix[rows].indices, return_index=True)[1]]  # One per variable.
        self._equalities = self.cones.matrix[rows]
        self._targets = self.cones.target[rows]
        if is_large:
            self._pseudo_inverse: Any = self._equalities.T.copy()
            self._pseudo_inverse.data = 1 / self._pseudo_inverse.data
        else:
            self._pseudo_inverse = np.linalg.pinv(self._equalities.toarray(), rcond=AGREEMENT_RTOL)

        # An entry can vary if some random step within the equalities changes it.
        steps = np.random.default_rng(0).normal(size=(size, 3))
        steps -= self._pseudo_inverse @ (self._equalities @ steps)
        self.is_movable = np.abs(self._to_point @ steps).max(axis=1) > SUM_ROUNDING

    def _find_centre(self) -> Array:
        """Return a feasible point, or raise `DeclarationError` if the set is empty.

        It minimises a constant. An interior-point method then stops deep inside the set.
        """
        constant = 0 * cp.sum(self._variable)
        try:
            if self.is_polyhedral:
                for bound in _CENTRE_BOUNDS:
                    with contextlib.suppress(Infeasible, Unbounded, SolverError):
                        bounded = self.problem(constant, self.flat <= bound, self.flat >= -bound)
                        return self.solve(bounded, is_linear=False)  # The simplex method would give a vertex.
            return self.solve(self.problem(constant))
        except (Infeasible, Unbounded):
            raise DeclarationError(
                f"The {self.what} set is infeasible: no point meets {self._first_conflict()} together "
                "with the constraints before it. Relax or remove one of them."
            ) from None
        finally:
            # The centre need only be feasible, so its solver's error does not count against later points.
            self.accuracy = SIMPLEX_ACCURACY

    def _first_conflict(self) -> str:
        """Describe the first constraint that leaves no feasible point together with those before it."""
        for count, constraint in enumerate(self.slack.constraints, 1):
            cones = conic_set(self.slack.layout, self.slack.constraints[:count])
            cones = rescale_conic_set(cones, self.slack.natural_sizes())
            variable = cp.Variable(cones.matrix.shape[1])
            feasibility_problem = cp.Problem(cp.Minimize(0), cones.constraints(variable))
            if self._run_solver(feasibility_problem, "CLARABEL") != cp.OPTIMAL:
                return describe(constraint)
        return "the last constraint"

    def _solver_names(self, is_linear: bool) -> list[str]:
        """Return the solvers to try, in order and without repeats."""
        names = []
        if self.solver:
            names.append(self.solver)
        if is_linear and self.is_polyhedral:
            names.append(_simplex_solver())
        return list(dict.fromkeys([*names, "CLARABEL", "SCS"]))

    def _run_solver(
        self, problem: cp.Problem, name: str, is_tight: bool = True, seconds: float = math.inf
    ) -> str:
        """Run one solver, with tight tolerances or its default ones, and return its status or its failure."""
        self.solves += 1
        options = {}
        if is_tight:
            options = copy.deepcopy(_TIGHT_OPTIONS.get(name, {}))  # CVXPY alters what it is given.
        if seconds < math.inf and name in _TIME_LIMIT_OPTIONS:
            options[_TIME_LIMIT_OPTIONS[name]] = max(seconds, _MIN_SOLVER_SECONDS)
        return solve_quietly(problem, solver=name, warm_start=False, **options)

    def _repair(self, solution: Array | None, accuracy: float) -> Array | None:
        """Return a feasible scaled point near a solver's solution, or None if that lies too far outside."""
        if solution is None or not np.isfinite(solution).all():
            return None
        residuals = self._equalities @ solution - self._targets
        point = self._to_point @ (solution - self._pseudo_inverse @ residuals)
        correction = np.abs(point - self._to_point @ solution).max()
        if correction > _EQUALITY_REPAIR_RTOL * max(np.abs(point).max(), 1):
            return None
        point[~self.is_movable & (np.abs(point) < ROUNDING)] = 0
        with_exact_zeros = np.where(np.abs(point) > accuracy / 10, point, 0.0)

        # Prefer a point that is feasible up to rounding.
        trials = [with_exact_zeros]
        if self.centre is not None:
            trials += [self._towards_centre(point, step) for step in _REPAIR_STEPS if step <= accuracy]
        for trial in trials:
            if self.is_feasible(trial, PRODUCT_ROUNDING):
                return trial

        # Otherwise settle for a point within the verifier's tolerance.
        for trial in (with_exact_zeros, point):
            if self.is_feasible(trial):
                return trial
        if self.centre is not None and not self.is_polyhedral:
            for step in _LONG_REPAIR_STEPS:
                trial = self._towards_centre(point, step)
                if self.is_feasible(trial):
                    self.accuracy = max(self.accuracy, 2 * step)
                    return trial
        return None

    def _towards_centre(self, point: Array, share: float) -> Array:
        return point + share * (self.centre - point)
