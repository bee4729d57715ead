"""The search for a projection depth, whose least value can lie in a narrow peak of outlyingness."""

import numpy as np

from depthmodel.compiler.objectives.statistic import ProjectionStatistic
from depthmodel.solvers.coordinates.maps import DenseCoordinates
from depthmodel.solvers.method import Method
from depthmodel.solvers.search.annealer import HOTTEST, Effort
from depthmodel.solvers.search.annealing import anneal
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.statistics import median_and_mad
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING, SUM_ROUNDING
from depthmodel.utilities.whitening import spread_whitener

_WIDE = Effort(8, 4, 5, 0.6, 0.6, 0, (HOTTEST,))  # This search starts from random directions.
_NARROW = Effort(4, 7, 6, 0.5, 0.5, 0, (0.55,))  # This one starts around the best so far.
_ROUNDS = {"fast": 1, "normal": 1, "thorough": 12}
# With few dimensions and samples the peaks are distinct, and more rounds find the best.
_FEW_AXES, _FEW_SAMPLES, _MORE_ROUNDS = 6, 3000, 4
_CORE = 0.7  # The share of the samples, those nearest the median, that shape a peak.
_FLAT = 1e-6  # A MAD this far below the median is surely that of a flat core, and no noise over noise.


class ProjectionSearch(Method):
    """Anneals briefly in whitened coordinates and in the data's own, and then around the best direction.

    Whitening narrows the peaks that clusters and outliers make, since they dominate the spread along them.
    So the last pass whitens only the core of the samples along the best direction.
    """

    def refusal(self, task: Task) -> str | None:
        """Require a projection depth without a slack, whose influences are written out."""
        if not isinstance(task.declared.form.objective, ProjectionStatistic):
            return "it is no projection depth"
        is_plain = not task.declared.step and task.reduced.coordinates.basis is not None
        return None if is_plain else "it has a slack or a limit, or is too large to write out"

    def run(self, task: Task) -> None:
        """Search in rounds."""
        problem, form = task.reduced, task.reduced.form
        if problem.coordinates.size <= 1:
            anneal(task, problem, _WIDE)
            return
        if (axes := form.space.basis) is not None:  # A column that is mostly one value has no MAD.
            task.offer(axes[task.declared.counts(axes).argmin()], flat=True)
        unmixed = form.space.unmixed(problem.coordinates.basis)
        passes = [problem] if task.effort == "fast" else [problem, _in_basis(problem, unmixed)]
        is_small = problem.coordinates.size <= _FEW_AXES and len(form.weights) <= _FEW_SAMPLES
        for _ in range(_ROUNDS[task.effort] * (_MORE_ROUNDS if is_small and task.effort != "fast" else 1)):
            if task.is_solved:
                return
            for wide in passes:
                anneal(task, wide, _WIDE)
            anneal(task, _around_the_best(task, problem), _NARROW)
        _offer_flat(task, problem)


def _in_basis(problem: Subproblem, basis: Array) -> Subproblem:
    return problem.derive(preconditioner=DenseCoordinates(problem.form, basis))


def _core(task: Task, problem: Subproblem, share: float) -> Array:
    """Return the influences nearest the median along the best direction: just over a share of the weight."""
    assert task.incumbent.best is not None
    margins, weights = task.incumbent.best.margins, problem.form.weights
    centre = median_and_mad(margins, weights if np.ptp(weights) else None)[0]
    order = np.abs(margins - centre).argsort()
    order = order[weights[order] > 0]
    count = np.count_nonzero(weights[order].cumsum() <= (share + SUM_ROUNDING) * weights.sum()) + 1
    return problem.coordinates.rows()[order[:count]]


def _around_the_best(task: Task, problem: Subproblem) -> Subproblem:
    return _in_basis(problem, spread_whitener(_core(task, problem, _CORE)) @ problem.coordinates.basis)


def _offer_flat(task: Task, problem: Subproblem) -> None:
    """Offer a normal of the central half, if that is flat and misses the candidate. The depth is then 0."""
    core = _core(task, problem, 0.5)
    normals = span_and_complement(unit_rows(core - core[0]), NEGLIGIBLE)[1]
    normal = problem.lift(normals @ core[0] @ normals)
    sizes = np.abs(normal / problem.form.space.scale)
    normal = np.where(sizes > PRODUCT_ROUNDING * sizes.max(), normal, 0)
    witness = task.incumbent.witness(normal)
    if witness is not None and witness.count < _FLAT:
        task.offer(normal, flat=True)
