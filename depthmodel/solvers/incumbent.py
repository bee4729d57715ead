"""The best witness and the best proven bound of a solve, called the incumbent as in branch and bound.

A method may work in other coordinates, in float32 or on a smooth surrogate, so its own counts are never
reported. It offers a direction to the `Incumbent`, which makes the direction admissible, takes the slack
step, and counts the margins again in float64 with their error bounds. A fault in a search can therefore
make a depth too high, as an upper bound may be, but never too low.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from depthmodel.errors import InputError, SolverError
from depthmodel.solvers.slack.shared import SlackChoice
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import SUM_ROUNDING

# A weight below this share of the total can be lost in the rounding of the sums that a proof compares.
_NEGLIGIBLE_WEIGHT = 1e-11
# Only a bound on the depth that is below this value could consist of such lost weights alone.
_SMALL_DEPTH = 1e-6


@dataclass(frozen=True, eq=False)
class Witness:
    """An admissible unit direction, its slack, the margins with ties at zero, their errors, and the count.

    `own_slack` is the flat value of the samples' own defending slack, if there is one.
    """

    direction: Array
    slack: SlackChoice | None
    margins: Array
    errors: Array
    count: float
    own_slack: Array | None = None


class Progress(NamedTuple):
    """The upper and the lower bound on the depth after some seconds, and the role of the running method."""

    seconds: float
    value: float
    lower_bound: float
    stage: str


class Incumbent:
    """Keeps the best witness and the best proven bound, both as counts.

    Attributes
    ----------
    best : Witness or None
    lower : float
        No direction has a count below this.
        It starts at the objective's `floor`, the bound that needs no proof, which is 0 for a 0-1 depth.
    count_rounding : float
        Two counts that differ by less than this are equal up to the rounding of a sum of weights.
    stage, method : str
        The role of the method that is running, such as ``"search"`` or ``"proof"``, and its description.
    finder, prover : str
        The descriptions of the methods that gave `best` and `lower`.
    """

    def __init__(self, problem: Subproblem, verbose: bool) -> None:
        self.form = problem.form
        self.step = problem.step
        self.defence = problem.defence
        self.budget = problem.budget
        self.verbose = verbose
        self.best: Witness | None = None
        self.lower = self.form.objective.floor
        self.count_rounding = SUM_ROUNDING * self.form.total
        self.history: list[Progress] = []
        self.stage = "start"
        self.method = "the warm start"
        self.finder = ""
        self.prover = ""

    @property
    def count(self) -> float:
        """The best count so far."""
        return math.inf if self.best is None else self.best.count

    @property
    def is_solved(self) -> bool:
        """Whether the bounds have met, up to the rounding of a sum of weights."""
        if self.lower > 0:
            return self.count <= self.lower + self.count_rounding
        return self.count <= self.lower

    @property
    def is_unbounded(self) -> bool:
        """Whether the witness's slack stands in for a point at infinity."""
        return bool(self.best and self.best.slack and self.best.slack.unbounded)

    def witness(self, direction: Array) -> Witness | None:
        """Evaluate a flat direction with its best slack, or return None if it cannot be made admissible."""
        form = self.form
        admitted = form.space.admit(direction)
        if admitted is None:
            return None
        margins = form.influences.margins(admitted[None])[0]
        errors = form.errors(admitted[None])[0]
        slack = None
        if self.step:
            slack = self.step(admitted)
            margins += self.step.slack.margins(admitted, slack.point)
            errors += self.step.slack.errors(admitted, slack.uncertainty)
        own_slack = None
        if self.defence:
            (own_slack,), (margins,), (errors,) = self.defence.defend(
                admitted[None], margins[None], errors[None]
            )
        if not np.isfinite(errors).all():
            raise InputError("The margins overflow float64. Express the data in larger units.")
        errors = form.objective.tie_tolerances(margins, errors)
        margins = form.objective.with_exact_ties(margins, errors)
        count = form.objective.value(margins[None], admitted[None]).item()
        return Witness(admitted, slack, margins, errors, count, own_slack)

    def offer(self, direction: Array) -> float:
        """Return a flat direction's count, and keep the direction if it is the best so far.

        The count is infinite if no solver gives a slack for this direction that can be verified.
        """
        try:
            return self.keep(self.witness(direction))
        except SolverError:
            return math.inf

    def keep(self, witness: Witness | None) -> float:
        """Return a witness's count, and keep the witness if it is the best so far."""
        if witness is None:
            return math.inf
        if witness.count < self.count:
            self.best = witness
            self.finder = self.method
            self._record()
        return witness.count

    def prove(self, lower: float) -> None:
        """Take note that no direction has a count below `lower`."""
        lower = min(lower, self.count)
        weights = self.form.weights
        is_small = 0 < lower < _SMALL_DEPTH * self.form.total
        if is_small and weights[weights > 0].min() < _NEGLIGIBLE_WEIGHT * weights.sum():
            lower = 0.0
        if lower > self.lower:
            self.lower = lower
            self.prover = self.method
            self._record()

    def _record(self) -> None:
        """Keep the two bounds in order, and add them to the history."""
        if self.count < self.lower - self.count_rounding:
            # A witness below a bound refutes it: the proof had read a very thin cell as a tie.
            self.lower = self.form.objective.floor
        self.lower = min(self.lower, self.count)
        total = self.form.total
        progress = Progress(self.budget.elapsed, self.count / total, self.lower / total, self.stage)
        self.history.append(progress)
        if self.verbose:
            bounds = f"{progress.lower_bound:.6g} <= depth <= {progress.value:.6g}"
            print(f"{progress.seconds:8.3f} s  {progress.stage:<12} {bounds}")
