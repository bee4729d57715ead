"""Steps that might lead to a deeper candidate, according to a linearisation.

There are three kinds. `robust_fit_step` solves the linearised estimating equation by iteratively reweighted
least squares. `random_steps_around` draws steps of many lengths. `cutting_plane_step` solves a linear program
for a step that should raise the count along every known witness. The ascent uses all three, and other moves
use one. Steps are in the coordinates of the `Linearisation`. They meet the linearised constraints of the
space, at least approximately.
"""

import numpy as np

from depthmodel.analysis.deepest.estimating_equation import robust_weights
from depthmodel.analysis.deepest.linearisation import Linearisation
from depthmodel.errors import SolverError
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import chebyshev_centre, row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

# A robust fit reweights the samples this many times. It is only a proposal, so it need not converge.
_REWEIGHTINGS = 25
# The shortest random step is this share of the radius, since the count changes over short distances near a
# maximum.
_MIN_STEP_SHARE = 0.02
# A step is projected onto each constraint this many times. The space itself corrects what is still outside.
_PROJECTION_PASSES = 5
# Each witness gives this many cuts for each dimension of the steps. Its other cuts are seldom binding.
_CUTS_PER_WITNESS_AND_DIMENSION = 6
# The linear program keeps only this many of the tightest cuts, so that it stays small.
_BASE_CUTS = 100
# It keeps this many more for each dimension of the steps.
_CUTS_PER_DIMENSION = 30


def robust_fit_step(linearisation: Linearisation) -> Array:
    """Return the step at which the influences, each divided by its norm, have a mean near zero.

    For a location this is about the spatial median.
    """
    influences = linearisation.influences
    jacobian = linearisation.jacobian
    step = np.zeros(linearisation.dimension)
    for _ in range(_REWEIGHTINGS):
        norms = row_norms(influences + jacobian @ step)
        weights = robust_weights(linearisation.base, norms, np.median(norms))
        step = -np.linalg.lstsq(np.tensordot(weights, jacobian, 1), weights @ influences, rcond=NEGLIGIBLE)[0]
    return _project_onto_constraints(linearisation, step[None])[0]


def random_steps_around(
    linearisation: Linearisation, centre: Array, radius: float, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` random steps as rows, at distances from `centre` that rise geometrically to `radius`."""
    lengths = radius * np.geomspace(_MIN_STEP_SHARE, 1, count)[:, None]
    directions = unit_rows(rng.normal(size=(count, len(centre))))
    return _project_onto_constraints(linearisation, centre + lengths * directions)


def _project_onto_constraints(linearisation: Linearisation, steps: Array) -> Array:
    """Move the steps that would leave the space back towards it, by cyclic projections."""
    for _ in range(_PROJECTION_PASSES):
        for normal, limit in zip(linearisation.constraint_normals, linearisation.constraint_limits):
            violations = np.maximum(steps @ normal - limit, 0)
            steps = steps - np.outer(violations, normal / (normal @ normal or 1))
    return steps


def cutting_plane_step(
    linearisation: Linearisation, level: float, half_width: float
) -> tuple[Array | None, float]:
    """Return the Chebyshev centre of a set of steps that should raise each witness's count above `level`.

    Along each witness, the samples are ranked from the one that counts most safely to the one that is
    furthest from counting. The first of them are required to count, until their weight exceeds `level`. Each
    such requirement is a linear inequality in the step, a *cut*, and only the tightest cuts are kept. For a
    location, every point with a count above `level` meets all cuts. In general such a candidate may not,
    because other samples may count for it.

    No entry of the step is larger in size than `half_width`. The second value returned is the step's distance
    from the nearest cut, which is negative if the cuts cannot all hold. The step is None if there are no cuts
    or the linear program fails.

    References
    ----------
    Elzinga, J. and Moore, T. G. (1975). A central cutting plane algorithm for the convex programming
    problem. *Mathematical Programming*, 8, 134-145.
    """
    # The linear program measures the step in units of `half_width`.
    cut_normals, cut_limits = _tightest_cuts(linearisation, level, half_width)
    if not len(cut_limits):
        return None, 0.0
    constraint_normals = linearisation.constraint_normals
    constraint_limits = linearisation.constraint_limits / (row_norms(constraint_normals) * half_width + TINY)
    normals = np.vstack([cut_normals, unit_rows(constraint_normals)])
    limits = np.r_[cut_limits, constraint_limits].clip(-1 / NEGLIGIBLE, 1 / NEGLIGIBLE)
    # The step keeps its distance from the cuts, but it may touch the boundary of the space.
    is_cut = np.arange(len(normals)) < len(cut_normals)
    try:
        step, distance, _ = chebyshev_centre(normals, limits, needs_clearance=is_cut, reach=1.0)
    except SolverError:
        return None, 0.0
    return step * half_width, distance * half_width


def _tightest_cuts(linearisation: Linearisation, level: float, unit: float) -> tuple[Array, Array]:
    """Return the unit normals and the limits of cuts ``normals @ step / unit <= limits``."""
    margins = linearisation.margins
    dimension = linearisation.dimension
    # For each witness and sample, this is the signed distance to the steps at which the margin is zero.
    norms = row_norms(linearisation.slopes)
    distances = np.where(norms > 0, margins / np.maximum(norms, TINY), np.copysign(np.inf, margins))

    # Going down from the sample that counts most safely, find the one that lifts the weight above the level.
    # That sample and the few before it give the witness's cuts.
    order = np.argsort(-distances, axis=1, kind="stable")
    last_needed = (np.take_along_axis(linearisation.weights, order, 1).cumsum(axis=1) <= level).sum(axis=1)
    places = last_needed[:, None] - np.arange(_CUTS_PER_WITNESS_AND_DIMENSION * dimension)
    places = np.clip(places, 0, order.shape[1] - 1)
    witnesses = np.repeat(np.arange(len(order)), places.shape[1])
    samples = np.take_along_axis(order, places, 1).ravel()

    limits = distances[witnesses, samples] / unit
    tightest = np.argsort(limits)[: _BASE_CUTS + _CUTS_PER_DIMENSION * dimension]
    tightest = tightest[np.isfinite(limits[tightest])]
    return -unit_rows(linearisation.slopes[witnesses[tightest], samples[tightest]]), limits[tightest]
