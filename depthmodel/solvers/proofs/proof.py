"""`Proof`, the base of the proofs of a 0-1 count of order 1.

A problem is first reduced to *parts*, such as one for each vertex of a polyhedral slack set. Its least count
is the least over its parts, so the lowest of the parts' bounds is a bound for the whole. A subclass supplies
a rising sequence of bounds for each part. `Proof` always advances the part whose bound is lowest, reports the
overall bound to the task, and offers any better direction that turns up on the way.

The parts for the vertices exist because the best shared slack optimises a linear function. Each vertex is
best on a cone of directions, and within that cone the slack is a constant. A part without a slack is an
*arrangement*: weighted rows, for which the least weight with ``row @ u >= 0`` is sought. To *precondition* a
problem is to whiten its influences and leave out its null directions.

A defending slack can make several attempts necessary. A bound then rests on the points and rays of the slack
set that are known so far, and the directions that an attempt finds can reveal more of them. A problem is
*outdated* once a ray has been found that its reduction did not know. See "Slacks" on the manual's page "The
mathematics".
"""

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
from depthmodel.solvers.reductions.unbounded_rays import has_reliable_cone, is_curved_and_unbounded
from depthmodel.solvers.reductions.vertices import SplitByVertex, add_defending_point, vertices_of
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import SUM_ROUNDING

# The most attempts at one proof. Each adds a ray or a point of a defending slack's set, and a curved set
# could supply new ones for ever.
_MAX_ATTEMPTS = 30
# The lengths of the perturbations that are tried on a unit direction, to move it off its ties. They range
# from errors that are typical of float64 data to those of float16 data.
_PERTURBATION_SIZES = (0, 1e-9, -1e-9, 1e-6, -1e-6, 1e-4, -1e-4, 1e-2, -1e-2)
# The target before any witness is known, as a multiple of the total weight. It lies above every true count,
# and below the weight of the row that stands for an inequality.
_INITIAL_TARGET_FACTOR = 1.5

# The reason that is given when the known rays of a slack set do not settle which directions matter.
_CURVED_AND_UNBOUNDED = "its slack set is both unbounded and curved"

# One part of a problem, and an iterator of rising lower bounds on the least count of that part.
PartBounds = tuple[Subproblem, Iterator[float]]


@cached_on_problem
def as_first_order(problem: Subproblem) -> Subproblem:
    """Return the problem, preconditioned, with the signs of any curvatures moved into its weights.

    This raises `NotProvableError` if the sign of some curvature depends on the direction.
    """
    return reduce(problem, DropCurvature(), Precondition())[0]


def counted_samples(task: Task) -> float:
    """Estimate how many samples count along the best direction. The work of a proof grows with that."""
    form = as_first_order(task.reduced).form
    samples = len(form.weights)
    mean_weight = form.total / samples or 1
    return min(task.count / mean_weight, samples / 2)


class Proof(Method, ABC):
    """A proof of a 0-1 count of order 1. It also improves the witness if the search missed the best one.

    Attributes
    ----------
    needs_vertices : bool
        Whether the proof handles a shared slack only by splitting the problem at the vertices of its set.
    """

    role = "proof"
    handles = {"half-weight ties", "order 2", "cone", "shared slack", "defending slack"}
    needs_vertices = True

    def refusal(self, task: Task) -> str | None:
        """Refuse a problem that cannot be reduced to plain counts, although each of its features could."""
        features = task.features
        coordinates = task.reduced.coordinates
        if coordinates.basis is None:
            return too_large_refusal(coordinates.dimension)
        if coordinates.size <= 1:
            # `steps` hands a line to `BothDirections`, to which the limits below do not apply.
            return None
        if "half-weight ties" in features and features & {"cone", "defending slack"}:
            return (
                'it combines half-weight ties (from phi="half" or order 2) with inequalities on the '
                'direction or with slack="max"'
            )
        # Only a set in closed form is examined here. Any other takes solves by CVXPY, so it waits for a run.
        oracle = task.declared.oracle
        is_curved = task.declared.is_cheap and oracle and not oracle.is_polyhedral
        if self.needs_vertices and is_curved and vertices_of(task.reduced) is None:
            return "its slack set is curved, and not a polyhedron"
        try:
            as_first_order(task.reduced)
        except NotProvableError as error:
            return str(error)
        return None

    @abstractmethod
    def bounds_by_part(self, task: Task, problem: Subproblem, target: Target) -> list[PartBounds]:
        """Split a problem of order 1 into parts, and return each with an iterator of its bounds."""

    @built_in
    def run(self, task: Task) -> None:
        """Run the proof to its end, without a pause."""
        for _ in self.steps(task):
            pass

    def steps(self, task: Task) -> Iterator[None]:
        """Attempt the proof, and repeat it whenever a defending slack has shown a new ray or a new point."""
        for _ in range(_MAX_ATTEMPTS):
            problem = task.reduced
            if not has_reliable_cone(problem):
                # Rays from a conic solver are inexact, and may have cut away directions that matter.
                raise NotProvableError(_CURVED_AND_UNBOUNDED)
            directions: list[Array] = []
            if problem.coordinates.size <= 1:
                BothDirections().run(task)
            else:
                directions = yield from self._attempt(task, as_first_order(problem))
            if task.is_solved:
                return
            if problem.is_outdated:
                continue
            if not directions or not _add_best_defending_slack(task, directions[-1]):
                break
        # A subclass with the role "bound" may stop short of the witness, but for a proof that is a failure.
        # `TOO_THIN` says that the best cell is too thin for a witness in it to be verified.
        if self.role == "proof":
            raise NotProvableError(_CURVED_AND_UNBOUNDED if is_curved_and_unbounded(problem) else TOO_THIN)

    def _attempt(self, task: Task, problem: Subproblem) -> Generator[None, None, list[Array]]:
        """Raise the lowest of the parts' bounds until it meets the target, and pause after each step.

        Return the flat directions that lowered the target on the way, of which the last is the best.
        """
        total = problem.form.total
        directions = []
        target = Target(min(task.count, _INITIAL_TARGET_FACTOR * total), count_rounding=SUM_ROUNDING * total)

        def offer(part: Subproblem, direction: Array) -> None:
            directions.append(part.lift(direction))
            # Opposite rows cancel in an arrangement, so the direction may be tied on them, and then both
            # count. A small step along an arbitrary fixed vector leaves such ties.
            perturbation = np.cos(2.5 * np.arange(1, len(direction) + 1))
            for size in _PERTURBATION_SIZES:
                count = task.offer(part.lift(unit_rows(direction) + size * perturbation), flat=True)
                if count <= target.count + target.count_rounding:
                    return

        parts = self.bounds_by_part(task, problem, target)
        if problem.is_outdated and not is_curved_and_unbounded(problem):
            # Looking for the vertices has revealed new rays, so the problem must be reduced again.
            return directions
        # The heap holds each part's bound and index, with the lowest bound on top.
        heap = [(0.0, index) for index in range(len(parts))]
        while heap and target.is_above(heap[0][0]):
            bound, index = heap[0]
            part, bounds = parts[index]
            target.on_improve = partial(offer, part)
            next_bound = next(bounds, None)
            if next_bound is None:
                # The part with the lowest bound can raise it no further, so neither can the whole.
                return directions
            heapq.heapreplace(heap, (max(bound, next_bound), index))
            task.prove(min(heap[0][0], target.count))
            yield
            # During the pause another proof may have found a lower count.
            target.count = min(target.count, task.count)
        if math.isinf(task.count):
            task.offer(task.declared.form.space.any_direction(), flat=True)
        task.prove(target.count)
        return directions


def too_large_refusal(dimension: int) -> str:
    """Return the refusal for a problem so large that its influences are never written out as a matrix."""
    return f"it has {dimension} dimensions, too many to hold its influences as the matrix that a proof needs"


def _add_best_defending_slack(task: Task, direction: Array) -> bool:
    """Add the best defending slack for a direction to the points that bounds use, and tell if it was new."""
    if not task.declared.defends:
        return False
    witness = task.incumbent.witness(direction)
    if witness is None or witness.slack is None or task.declared.oracle is None:
        return False
    return add_defending_point(task.declared.oracle, witness.slack.point, witness.slack.uncertainty)


def arrangements(problem: Subproblem) -> list[tuple[Subproblem, Arrangement]]:
    """Split a problem into parts without a slack, and return each part with its arrangement.

    This raises `NotProvableError` if the slack set is not a small polyhedron, or if there is no slack and the
    inequalities on the direction leave too narrow a cone.
    """
    parts = []
    # `SplitByScale` makes a part for each choice of units, if a column mixes entries of very different sizes.
    for part in reduce(problem, SplitByVertex(), SplitByScale()):
        rows = Rows.of(part)
        parts.append((part, arrange(rows.vectors, rows.tolerance, rows.weights, part.form.objective.tie)))
    if not problem.oracle and len(problem.form.space.cone):
        # Without a slack, any inequalities are the user's own, which may leave almost no direction.
        _, arrangement = parts[0]
        if not arrangement.has_wide_feasible_cone(problem.form.total):
            raise NotProvableError(TOO_THIN)
    return parts
