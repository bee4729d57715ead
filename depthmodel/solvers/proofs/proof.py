"""What the proofs share: the reductions before them, and the loop that gathers their bounds."""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import TOO_THIN
from depthmodel.solvers.proofs.arrangement import Arrangement, Rows, Target, arrange
from depthmodel.solvers.proofs.two_directions import BothDirections
from depthmodel.solvers.reductions.curvature import DropCurvature
from depthmodel.solvers.reductions.preconditioning import Precondition
from depthmodel.solvers.reductions.reduction import reduce
from depthmodel.solvers.reductions.scales import SplitByScale
from depthmodel.solvers.reductions.unbounded_rays import has_sure_cone, is_curved_and_unbounded
from depthmodel.solvers.reductions.vertices import SplitByVertex, add_defending_point, vertices_of
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import SUM_ROUNDING

_MAX_ROUNDS = 30  # Each adds a ray or a defence. A curved set could give new ones for ever.
_NUDGES = (0, 1e-9, -1e-9, 1e-6, -1e-6, 1e-4, -1e-4, 1e-2, -1e-2)  # From the rounding of float64 to float16.
_CURVED_AND_UNBOUNDED = "its slack set is both unbounded and curved"

# A part of a problem, and the rising bounds on its least count.
Prover = tuple[Subproblem, Iterator[float]]


@cached_on_problem
def first_order(problem: Subproblem) -> Subproblem:
    """Return the problem with any curvatures moved into its weights."""
    return reduce(problem, DropCurvature(), Precondition())[0]


def counted_samples(task: Task) -> float:
    """Return about how many samples count at the depth, on which the work of a proof depends."""
    form = first_order(task.reduced).form
    samples = len(form.weights)
    return min(task.count / (form.total / samples or 1), samples / 2)


class Proof(Method, ABC):
    """A proof of a 0-1 count of order 1. It also lowers the witness's count where the search missed."""

    role = "proof"
    handles = {"half-weight ties", "order 2", "cone", "shared slack", "defending slack"}
    needs_vertices = True

    def refusal(self, task: Task) -> str | None:
        """Refuse the features that are handled only one at a time."""
        features, coordinates = task.features, task.reduced.coordinates
        if coordinates.basis is None:
            return f"its {coordinates.dimension} dimensions are too many to write out"
        if coordinates.size <= 1:
            return None
        if "half-weight ties" in features and features & {"cone", "defending slack"}:
            return 'it has half-weight ties, as order 2 does, together with a cone or slack="max"'
        # CVXPY's sets are only examined in a run, since that takes solves.
        is_round = task.declared.is_cheap and task.declared.oracle and not task.declared.oracle.is_polyhedral
        if self.needs_vertices and is_round and vertices_of(task.reduced) is None:
            return "its slack set is curved"
        try:
            first_order(task.reduced)
        except NotProvableError as error:
            return str(error)
        return None

    @abstractmethod
    def provers(self, task: Task, problem: Subproblem, target: Target) -> list[Prover]:
        """Return the parts of a problem of order 1, each with its bounds."""

    @built_in
    def run(self, task: Task) -> None:
        """Take all the steps."""
        for _ in self.steps(task):
            pass

    def steps(self, task: Task) -> Iterator[None]:
        """Prove, and do so again whenever a defending slack has shown a new ray or a new defence."""
        for _ in range(_MAX_ROUNDS):
            problem, missed = task.reduced, []
            if not has_sure_cone(problem):
                raise NotProvableError(_CURVED_AND_UNBOUNDED)
            if problem.coordinates.size <= 1:
                BothDirections().run(task)
            else:
                missed = yield from self._attempt(task, first_order(problem))
            if task.is_solved:
                return
            if not problem.is_outdated and not (missed and _adds_defence(task, missed[-1])):
                break
        if self.role == "proof":
            raise NotProvableError(_CURVED_AND_UNBOUNDED if is_curved_and_unbounded(problem) else TOO_THIN)

    def _attempt(self, task: Task, problem: Subproblem) -> Generator[None, None, list[Array]]:
        """Advance the part whose bound is lowest, which is the overall one. Return the directions found."""
        total = problem.form.total
        found = []
        # Without a witness the target lies between all samples together and one wall.
        target = Target(min(task.count, 1.5 * total), count_rounding=SUM_ROUNDING * total)

        def offer(part: Subproblem, direction: Array) -> None:
            found.append(part.lift(direction))
            # A nudge steps off the ties of rows that the arrangement had cancelled.
            nudge = np.cos(2.5 * np.arange(1, len(direction) + 1))
            for size in _NUDGES:
                count = task.offer(part.lift(unit_rows(direction) + size * nudge), flat=True)
                if count <= target.count + target.count_rounding:
                    return

        provers = self.provers(task, problem, target)
        if problem.is_outdated and not is_curved_and_unbounded(problem):
            return found
        heap = [(0.0, index) for index in range(len(provers))]
        while heap and target.is_above(heap[0][0]):
            bound, index = heap[0]
            part, bounds = provers[index]
            target.on_improve = partial(offer, part)
            if (raised := next(bounds, None)) is None:
                return found
            heapq.heapreplace(heap, (max(bound, raised), index))
            task.prove(min(heap[0][0], target.count))
            yield
            target.count = min(target.count, task.count)  # Another proof may have found a lower count.
        if math.isinf(task.count):
            task.offer(task.declared.form.space.any_direction(), flat=True)
        task.prove(target.count)
        return found


def _adds_defence(task: Task, direction: Array) -> bool:
    witness = task.incumbent.witness(direction) if task.declared.defends else None
    if witness is None or witness.slack is None or task.declared.oracle is None:
        return False
    return add_defending_point(task.declared.oracle, witness.slack.point, witness.slack.uncertainty)


def arrangements(problem: Subproblem) -> list[tuple[Subproblem, Arrangement]]:
    """Return the parts of a problem whose slack set, if it has one, is a small polyhedron."""
    parts = []
    for part in reduce(problem, SplitByVertex(), SplitByScale()):
        rows = Rows.of(part)
        parts.append((part, arrange(rows.vectors, rows.tolerance, rows.weights, part.form.objective.tie)))
    if not problem.oracle and len(problem.form.space.cone) and not parts[0][1].has_room(problem.form.total):
        raise NotProvableError(TOO_THIN)
    return parts
