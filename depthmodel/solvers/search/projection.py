"""`ProjectionSearch`: the search for a projection depth.

Projection depth is ``1 / (1 + outlyingness)``. The outlyingness is the largest value, over all directions, of
the candidate's distance from the median divided by the median absolute deviation (MAD). That maximum can lie
in a very narrow peak, along a direction in which most samples are close together and the MAD is small.

Whitening narrows such peaks further, since clusters and outliers dominate the spread along them. So a round
of this search anneals briefly in up to three sets of coordinates: the whitened ones, the data's own, and
those that whiten only the *core*, the samples nearest the median along the best direction so far. This
combination is the package's own, and ``tests/benchmarks/ablation.py`` measures what each part gains.
"""

import numpy as np

from depthmodel.compiler.objectives.statistic import ProjectionStatistic
from depthmodel.solvers.coordinates.maps import DenseCoordinates
from depthmodel.solvers.method import Method
from depthmodel.solvers.search.annealer import MAX_TEMPERATURE, Effort
from depthmodel.solvers.search.annealing import anneal
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.statistics import median_and_mad
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING, SUM_ROUNDING
from depthmodel.utilities.whitening import spread_whitener

# A global run starts from random directions. The annealer ignores `final_temperature` for a statistic.
_GLOBAL_EFFORT = Effort(
    starts=8,
    stages=4,
    steps=5,
    step_size=0.6,
    momentum=0.6,
    final_temperature=0,
    initial_temperatures=(MAX_TEMPERATURE,),
)
# A local run begins below `MAX_TEMPERATURE`, so it restarts around the best direction so far.
_LOCAL_EFFORT = Effort(
    starts=4,
    stages=7,
    steps=6,
    step_size=0.5,
    momentum=0.5,
    final_temperature=0,
    initial_temperatures=(0.55,),
)
# The search runs this many rounds, by the user's ``effort=``.
_ROUNDS = {"fast": 1, "normal": 1, "thorough": 12}
# A small problem has distinct peaks. Unless the effort is "fast", it gets this multiple of the rounds to find
# the highest.
_SMALL_PROBLEM_ROUND_FACTOR = 4
# A small problem has at most this many dimensions.
_SMALL_PROBLEM_DIMENSIONS = 6
# A small problem has at most this many samples.
_SMALL_PROBLEM_SAMPLES = 3000
# The core holds this share of the weight. Those samples, nearest the median, determine the shape of a peak.
_CORE_SHARE = 0.7
# The normal of a core that lies in a hyperplane is offered only if the depth along it is below this. The MAD
# is then negligible beside the median, so the depth is not a ratio of two rounding errors.
_MAX_FLAT_CORE_DEPTH = 1e-6


class ProjectionSearch(Method):
    """Anneals briefly in whitened coordinates and in the data's own, and then around the best direction."""

    description = "a search made for projection depth"

    def refusal(self, task: Task) -> str | None:
        """Accept only a projection depth without a slack, whose influences are written out."""
        if not isinstance(task.declared.form.objective, ProjectionStatistic):
            return "it is not a projection depth"
        if task.declared.form.space.is_restricted:
            return "it has an offset or a convex constraint"
        if task.declared.step or task.reduced.coordinates.basis is None:
            return "it has a slack or a limited direction, or its influences are too large to write out"
        return None

    def run(self, task: Task) -> None:
        """Try the coordinate axes, run the rounds, and last look for a direction with a MAD of zero."""
        # This is the problem without its null directions, in whitened coordinates. A direction that is
        # offered with ``flat=True`` is in the declared coordinates instead.
        problem = task.reduced
        if problem.coordinates.size <= 1:
            anneal(task, problem, _GLOBAL_EFFORT)
            return

        # A column that is mostly one value has a MAD of zero, but only exactly along its axis.
        axes = problem.form.space.basis
        if axes is not None:
            task.offer(axes[task.declared.counts(axes).argmin()], flat=True)

        global_problems = [problem]
        if task.effort != "fast":
            data_basis = problem.form.space.orthonormalise(problem.coordinates.basis)
            global_problems.append(_in_basis(problem, data_basis))
        for _ in range(_number_of_rounds(problem, task.effort)):
            if task.is_solved:
                return
            for global_problem in global_problems:
                anneal(task, global_problem, _GLOBAL_EFFORT)
            anneal(task, _with_whitened_core(task, problem), _LOCAL_EFFORT)
        _offer_normal_of_flat_core(task, problem)


def _number_of_rounds(problem: Subproblem, effort: str) -> int:
    has_few_dimensions = problem.coordinates.size <= _SMALL_PROBLEM_DIMENSIONS
    has_few_samples = len(problem.form.weights) <= _SMALL_PROBLEM_SAMPLES
    if has_few_dimensions and has_few_samples and effort != "fast":
        return _ROUNDS[effort] * _SMALL_PROBLEM_ROUND_FACTOR
    return _ROUNDS[effort]


def _in_basis(problem: Subproblem, basis: Array) -> Subproblem:
    return problem.with_changes(preconditioner=DenseCoordinates(problem.form, basis))


def _core(task: Task, problem: Subproblem, share: float) -> Array:
    """Return the influences whose margins are nearest the median along the task's best direction.

    They are rows in the problem's coordinates, and together hold just over `share` of the weight.
    """
    assert task.incumbent.best is not None
    margins = task.incumbent.best.margins
    weights = problem.form.weights
    unequal_weights = weights if np.ptp(weights) else None
    median = median_and_mad(margins, unequal_weights)[0]
    order = np.abs(margins - median).argsort()
    order = order[weights[order] > 0]
    count = np.count_nonzero(weights[order].cumsum() <= (share + SUM_ROUNDING) * weights.sum()) + 1
    return problem.coordinates.rows()[order[:count]]


def _with_whitened_core(task: Task, problem: Subproblem) -> Subproblem:
    """Return the problem in coordinates that whiten the core, and so widen the peak at the best direction."""
    whitening = spread_whitener(_core(task, problem, _CORE_SHARE))
    return _in_basis(problem, whitening @ problem.coordinates.basis)


def _offer_normal_of_flat_core(task: Task, problem: Subproblem) -> None:
    """If the central half of the samples lies in a hyperplane that misses the candidate, offer its normal.

    Along that normal the MAD is zero and the median is not, so the depth is 0.
    """
    core = _core(task, problem, 0.5)
    normals = span_and_complement(unit_rows(core - core[0]), NEGLIGIBLE)[1]
    # Of all normals, take the one that points from the candidate to the core.
    normal = problem.lift(normals @ core[0] @ normals)
    # Entries that are only rounding errors are set to zero, since they would keep the MAD from being zero.
    sizes = np.abs(normal / problem.form.space.scale)
    normal = np.where(sizes > PRODUCT_ROUNDING * sizes.max(), normal, 0)
    witness = task.incumbent.witness(normal)
    if witness is not None and witness.count < _MAX_FLAT_CORE_DEPTH:
        task.offer(normal, flat=True)
