"""`Problem`, which a user declares, compiles and solves.

The class checks a declaration when it is made, and keeps the result of its last solve. As in CVXPY, a solve
leaves the solution in the variables' ``value``. The work itself is done by `solve_and_verify` in
``driver.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from depthmodel.compiler.declaration import Declaration, check
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.lowering import lower
from depthmodel.inputs import notices
from depthmodel.inputs.settings import Settings
from depthmodel.language.objective import Depth
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.driver import solve_and_verify
from depthmodel.problem.explanation import Explanation, explain
from depthmodel.problem.result import Result
from depthmodel.problem.summary import PrintedRows, declaration_rows, readable_rows
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.method import Method
from depthmodel.solvers.subproblem import closed_form, with_slack_step
from depthmodel.solvers.task import Task
from depthmodel.spaces.base import Space
from depthmodel.spaces.products import as_space
from depthmodel.utilities.array_types import Array, Candidate
from depthmodel.utilities.cvxpy_objects import assign
from depthmodel.utilities.display import Facts


class Problem(Facts):
    """A depth problem.

    A pickle serves workers that run the same version of depthmodel. It is not a storage format.

    Parameters
    ----------
    objective : Depth
    constraints : iterable of CVXPY constraints
        Each is convex, either in the directions or in the slacks.
    details : dict, optional
        Facts to pass on to the result, such as the support that a notion used.
    candidate : optional
        The candidate as the notion read it, after any cleaning.
    space : Space or pymanopt manifold, optional
        The set from `depthmodel.spaces` over which `depthmodel.deepest` moves that candidate.
    asymmetry : str, optional
        Why the influences are not symmetric under the model, if they are not.
        `depthmodel.depth_test` then refuses to flip their signs.
    skewness : str, optional
        Why the deepest candidate is not the model's own parameter, if the influences are skewed scores. A
        result then has a note, and the analyses warn. It also serves as the `asymmetry`.

    Attributes
    ----------
    result : Result or None
        The outcome of the last solve; None before it, and after one that failed.

    Raises
    ------
    DeclarationError
        If the declaration breaks a rule of the language.

    Examples
    --------
    >>> v, s = dm.Direction(2), cp.Variable(2)
    >>> margin = dm.inner(v, dm.datasets.stars().values - [4.4, 5.0]) + dm.inner(v, s)
    >>> round(47 * dm.Problem(dm.Depth(margin), [cp.norm(s) <= 0.05]).solve())
    12
    """

    def __init__(
        self,
        objective: Depth,
        constraints: Iterable[cp.Constraint] | cp.Constraint | None = None,
        *,
        details: Mapping[str, object] | None = None,
        candidate: Candidate | None = None,
        space: Space | Manifold | None = None,
        asymmetry: str | None = None,
        skewness: str | None = None,
    ) -> None:
        if isinstance(constraints, cp.Constraint):
            constraints = [constraints]
        self._constraints = list(constraints or [])
        self._declaration = check(objective, self._constraints)
        self.details: dict[str, Any] = dict(details or {})
        self.candidate = candidate
        self.asymmetry = asymmetry or skewness
        self.skewness = skewness
        if self.skewness_note:
            self._declaration.notes.append(self.skewness_note)
        self.space = None if space is None else as_space(space)
        self.result: Result | None = None

    @property
    def objective(self) -> Depth:
        """The objective."""
        return self._declaration.objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A copy of the list of constraints."""
        return list(self._constraints)

    @property
    def directions(self) -> list[cp.Variable]:
        """The directions, in the order in which they occur."""
        return list(self._declaration.directions)

    @property
    def slacks(self) -> list[cp.Variable]:
        """The slack variables, in the order in which they occur."""
        return list(self._declaration.slacks)

    @property
    def value(self) -> float | None:
        """The depth that the last solve returned, under CVXPY's name for a problem's optimal value."""
        return None if self.result is None else self.result.depth

    @property
    def status(self) -> str | None:
        """``"exact"`` if `value` is proven, up to ties, and ``"upper_bound"`` if it is only attained."""
        return None if self.result is None else self.result.status

    @property
    def lower_bound(self) -> float | None:
        """A proven bound on the depth, with ties read as for `Result`."""
        return None if self.result is None else self.result.lower_bound

    @property
    def declaration(self) -> Declaration:
        """The checked declaration, as a solve would take it now.

        :meta private:
        """
        return self._declaration

    @property
    def skewness_note(self) -> str | None:
        """The note for the user if the depth aims at another parameter than the model's own.

        :meta private:
        """
        # A statistic, such as an expectile, need not aim at a median.
        if not self.skewness or self.objective.statistic is not None:
            return None
        return (
            f"This depth may not aim at the model's own parameter, since {self.skewness}. It is deepest "
            "where the influences have median zero, and not mean zero. For a loss of a predictor, pass "
            "score_weighted=True; for another model, see dm.calibrated."
        )

    @property
    def plain_parts(self) -> list[Problem]:
        """The single problems within this one: itself, or those that a mean or a minimum combines.

        :meta private:
        """
        return [self]

    @property
    def with_fixed_subgradients(self) -> Problem:
        """The same problem, but with one fixed subgradient for each sample on a kink of a derived loss.

        Sign flips and calibration negate the influences, which cannot be done to a one-sided slope.

        :meta private:
        """
        return self

    @property
    def is_calibrated(self) -> bool:
        """Whether some rows were drawn from a model at the candidate, by `depthmodel.calibrated`.

        :meta private:
        """
        return False

    def with_draws_of(self, other: Problem) -> Problem:
        """Return this candidate's problem with the samples that were drawn for another candidate.

        Both problems must be calibrated.

        :meta private:
        """
        raise NotImplementedError

    @property
    def observed(self) -> Problem:
        """The problem of the data alone. It is this one, unless this is calibrated.

        :meta private:
        """
        return self

    def resampled_weights(self, weights: Array, multiplicities: Array) -> Array:
        """Return each row's part of the total weight in each resample, with one row for each resample.

        `weights` are those of the problem's rows. Each row of `multiplicities` says how often one resample
        holds each sample, and its type is that of the result.

        :meta private:
        """
        scores = self.objective.scores
        if scores is not None:
            multiplicities = multiplicities[:, scores.samples]
        resampled = multiplicities * (weights / weights.sum()).astype(multiplicities.dtype)
        totals = resampled.sum(axis=1, keepdims=True)
        return resampled / np.where(totals > 0, totals, 1)

    @property
    def kink_distances(self) -> Array | None:
        """Factors that give the influences a slope in the candidate, if they only jump at kinks; else None.

        :meta private:
        """
        return self.objective.kink_distances

    def compile(
        self, *, solver: str | None = None, shortcuts: bool = True, verbose: bool = False
    ) -> Compiled:
        """Build the slack step and the direction step at the parameters' current values.

        Parameters
        ----------
        solver, shortcuts
            As for `solve`.
        verbose : bool
            Print the steps and the methods, as ``print(compiled)`` would.

        Returns
        -------
        Compiled

        Examples
        --------
        >>> problem = dm.catalog.halfspace([0, 0, 0], [[1, 0, 0], [0, 1, 0], [-1, -1, 0], [2, 1, 0]])
        >>> problem.compile().dimension
        2
        """
        form = lower(self._declaration)
        settings = Settings(solver=solver, shortcuts=shortcuts)
        task = Task(with_slack_step(form, Budget(), solver, closed_form(form, settings)), settings)
        compiled = Compiled(task, self._declaration, self.details)
        if verbose:
            print(compiled)
        return compiled

    def solve(
        self,
        method: str | Method = "auto",
        effort: str = "normal",
        seed: int = 0,
        time_limit: float | None = None,
        solver: str | None = None,
        optimizer: Optimizer | None = None,
        verbose: bool = False,
        *,
        shortcuts: bool = True,
        bound: bool = False,
        warm_start: bool = False,
    ) -> float:
        """Compute the depth, and leave the witness in the variables and the rest in `result`.

        Parameters
        ----------
        method : {"auto", "alternating", "exact"} or Method
            ``"alternating"`` searches. ``"exact"`` proves the depth or refuses, but with `bound` or a
            `time_limit` it may end at an interval. ``"auto"`` proves it if that takes about a second's
            work, and otherwise searches. A `Method` runs alone.
        effort : {"fast", "normal", "thorough"}
            How much to search, and how much work ``"auto"`` gives a proof.
        seed : int
            Seeds the search. NumPy's global generator is left as it was.
        time_limit : float, optional
            Seconds after which the bounds reached so far are kept. It is checked between steps, so a solve
            can overrun it. Ctrl-C does the same.
        solver : str, optional
            The CVXPY solver to try first. Naming one turns `shortcuts` off.
        optimizer : pymanopt optimizer, optional
            Takes the direction step in place of the built-in one.
        verbose : bool
            Print the compiled steps and the progress.
        shortcuts : bool
            Whether a closed form may steer the search over a simple slack set. CVXPY then only solves
            the slack step at the witness.
        bound : bool
            Work for a lower bound even where a proof is out of reach. Not every problem has one.
        warm_start : bool
            Start from the directions' current values, such as the last solve's witness. The depth is
            then never above theirs, once they are made admissible. A direction without a value is taken
            as zero.

        Returns
        -------
        float
            The depth at the best witness.

        Raises
        ------
        NotProvableError
            If ``method="exact"`` has no proof for this problem, or a proof that was passed refuses it or is
            refuted.
        SolverError
            If no answer passes the check against the declaration.

        Examples
        --------
        >>> problem = dm.catalog.halfspace([4.4, 5.0], dm.datasets.stars().values)
        >>> round(47 * problem.solve()), problem.status
        (19, 'exact')
        """
        start = self._current_direction() if warm_start else None
        self.publish(None)
        settings = Settings(method, effort, seed, time_limit, solver, optimizer, verbose, shortcuts, bound)
        result = solve_and_verify(self._declaration, settings, start, self.details)
        self.publish(result)
        if result.warning:
            notices.warn(result.warning)
        return result.depth

    def explain(
        self, method: str = "auto", effort: str = "normal", seed: int = 0, solver: str | None = None
    ) -> Explanation:
        """Say which entries of the candidate, and which samples, make the depth as low as it is.

        This solves the problem, and then twice more for each entry of its directions. It leaves `result` and
        the variables as they were.

        Parameters
        ----------
        method, effort, seed, solver
            As for `solve`.

        Returns
        -------
        Explanation

        Examples
        --------
        This star is too hot for the sample, and its light is typical:

        >>> account = dm.catalog.halfspace([4.55, 5.1], dm.datasets.stars()).explain()
        >>> account.alone.round(2).tolist()
        [0.13, 0.51]
        """
        settings = Settings(method, effort, seed, solver=solver)
        start = None if self.result is None else self.result.direction
        result = solve_and_verify(self._declaration, settings, start, self.details)
        if result.stopped == "interrupted":
            raise KeyboardInterrupt
        if result.warning:
            notices.warn(result.warning)
        return explain(
            self.compile(solver=solver), self.observed.compile(), self._declaration, result, settings
        )

    def _current_direction(self) -> Array | None:
        """Return the directions' values as one flat vector, with zeros for those that have none."""
        if all(direction.value is None for direction in self.directions):
            return None
        values = {d.id: np.zeros(d.shape) if d.value is None else d.value for d in self.directions}
        return DirectionLayout(self.directions, self._declaration.has_offset).join(values)

    def publish(self, result: Result | None) -> None:
        """Keep a result, and put its witness into the variables.

        :meta private:
        """
        self.result = result
        for variable in self.directions + self.slacks:
            value = None
            if result is not None:
                value = np.array(result.value_of(variable))
                if variable.attributes["diag"]:
                    value = scipy.sparse.dia_array(value)
            assign([(variable, value)])

    def _facts(self) -> tuple[str, PrintedRows]:
        title = "Depth problem"
        if self.objective.curvature:
            title += " of order 2"
        rows = [*declaration_rows(self._declaration), ("depth", self._depth_text())]
        return title, readable_rows(self._declaration, rows)

    def _depth_text(self) -> str:
        if self.result is None:
            return "not solved"
        return f"{self.result.depth:.6g} ({self.result.status})"


#: A function ``(candidate, *data, **options)`` that returns an unsolved problem.
Notion: TypeAlias = Callable[..., Problem]
