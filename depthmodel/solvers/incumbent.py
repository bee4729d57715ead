"""The only way a value is reported: recomputed in float64 from a feasible witness."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from depthmodel.errors import InputError, SolverError
from depthmodel.solvers.slack.shared import SlackChoice
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import SUM_ROUNDING

# A proof compares sums of weights up to their rounding, in which a smaller share of the total is lost.
_NEGLIGIBLE_WEIGHT = 1e-11
_SMALL_DEPTH = 1e-6  # Only a bound below this could consist of such weights.


@dataclass(frozen=True, eq=False)
class Witness:
    """An admissible unit direction, its slack, the margins with ties at zero, their errors, and the count."""

    direction: Array
    slack: SlackChoice | None
    margins: Array
    errors: Array
    count: float


class Progress(NamedTuple):
    """The two bounds on the depth after some seconds, and the stage that moved one."""

    seconds: float
    value: float
    lower_bound: float
    stage: str


class Incumbent:
    """Keeps the best witness and the best proven bound, both as counts."""

    def __init__(self, problem: Subproblem, verbose: bool = False) -> None:
        self.form, self.step, self.budget, self.verbose = problem.form, problem.step, problem.budget, verbose
        self.best: Witness | None = None
        self.lower, self.count_rounding = self.form.objective.floor, SUM_ROUNDING * self.form.total
        self.history: list[Progress] = []
        # The role and the name of the method that is running, and the names behind the two bounds.
        self.stage, self.method, self.finder, self.prover = "start", "the warm start", "", ""

    @property
    def count(self) -> float:
        """The best count so far."""
        return math.inf if self.best is None else self.best.count

    @property
    def is_solved(self) -> bool:
        """Whether the bounds have met, up to the rounding of a sum of weights."""
        return self.count <= self.lower + (self.count_rounding if self.lower > 0 else 0)

    @property
    def is_unbounded(self) -> bool:
        """Whether the witness's slack stands in for a point at infinity."""
        return bool(self.best and self.best.slack and self.best.slack.unbounded)

    def witness(self, direction: Array) -> Witness | None:
        """Evaluate a direction with its best slack. None if it cannot be made admissible."""
        admitted = self.form.space.admit(direction)
        if admitted is None:
            return None
        form, slack = self.form, None
        margins, errors = form.influences.margins(admitted[None])[0], form.errors(admitted[None])[0]
        if self.step:
            slack = self.step(admitted)
            margins += self.step.slack.margins(admitted, slack.point)
            errors += self.step.slack.errors(admitted, slack.uncertainty)
        if not np.isfinite(errors).all():
            raise InputError("The margins overflow float64. Express the data in larger units.")
        errors = form.objective.widened(margins, errors)
        margins = form.objective.tied(margins, errors)
        count = form.objective.value(margins[None], admitted[None]).item()
        return Witness(admitted, slack, margins, errors, count)

    def offer(self, direction: Array) -> float:
        """Return a direction's count, and keep it if it is the best.

        A direction whose slack no solver can verify is passed over.
        """
        try:
            return self.keep(self.witness(direction))
        except SolverError:
            return math.inf

    def keep(self, witness: Witness | None) -> float:
        """Return a witness's count, and keep it if it is the best."""
        if witness is None:
            return math.inf
        if witness.count < self.count:
            self.best, self.finder = witness, self.method
            self._record()
        return witness.count

    def prove(self, lower: float) -> None:
        """Take note that no direction has a count below `lower`."""
        lower, weights = min(lower, self.count), self.form.weights
        is_small = 0 < lower < _SMALL_DEPTH * self.form.total
        if is_small and weights[weights > 0].min() < _NEGLIGIBLE_WEIGHT * weights.sum():
            lower = 0.0
        if lower > self.lower:
            self.lower, self.prover = lower, self.method
            self._record()

    def _record(self) -> None:
        if self.count < self.lower - self.count_rounding:
            # A witness below a bound refutes it: the bound rested on reading a thin cell as a tie.
            self.lower = self.form.objective.floor
        self.lower = min(self.lower, self.count)
        total = self.form.total
        step = Progress(self.budget.elapsed, self.count / total, self.lower / total, self.stage)
        self.history.append(step)
        if self.verbose:
            bounds = f"{step.lower_bound:.6g} <= depth <= {step.value:.6g}"
            print(f"{step.seconds:8.3f} s  {step.stage:<12} {bounds}")
