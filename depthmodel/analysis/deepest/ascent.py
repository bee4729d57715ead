"""The main move of the search for the deepest candidate: an ascent within a trust region.

The margins along the known witnesses are linearised around the current candidate, which predicts an upper
bound on the count after any step. Each *proposal* is the step with the highest predicted count among a batch
of random steps, a cutting-plane step, and steps to fits through a few samples. Only that step is solved. The
first proposal from each candidate is a robust fit instead, if that is predicted to be deeper.

If the new candidate is deeper, the ascent moves there, linearises again, and widens the trust region. If it
is not, its witness shows why. The witness joins the linearisation, so that the same mistake is not repeated,
and the trust region shrinks. The ascent ends after a number of failures in a row.

The steps come from `proposals` and `ties`, which describe them. A step of length 1 changes a typical
influence by about its own size.
"""

import numpy as np

from depthmodel.analysis.deepest import proposals, secant_moves
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.linearisation import Linearisation
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.analysis.deepest.ties import TieEquations
from depthmodel.spaces import Chart
from depthmodel.typing import Array

# The first trust region holds the steps that change a typical influence by half of its size.
_INITIAL_RADIUS = 0.5
# The radius doubles at each success, up to this. A linearisation is seldom good further out.
_MAX_RADIUS = 4.0
# A failure multiplies the radius by this. It shrinks slowly, since the cause may only be a missing witness.
_RADIUS_SHRINKAGE = 0.75

# A proposal predicts about this many margins for each witness, which costs about as much as one solve.
_MARGINS_PER_PROPOSAL = 1e5
# However many samples there are, the size of a proposal's batch of steps is at least this.
_MIN_BATCH_SIZE = 30
# However few samples there are, the size of the batch is at most this.
_MAX_BATCH_SIZE = 400
# Random steps around the cutting-plane step lie within the trust region's radius divided by this.
_CUTTING_PLANE_RADIUS_DIVISOR = 10

# One proposal in this many may go to a fit through samples that lies outside the trust region.
_FAR_TIE_PERIOD = 3
# In a flat chart such a fit may be this far away, which is almost any distance.
_FAR_TIE_RADIUS_FLAT = 1e6
# A curved chart is good only near its base, so there the fit must be within this distance.
_FAR_TIE_RADIUS_CURVED = 2


def ascend(search: LocalSearch, current: DeclaredCandidate, count: float, patience: float = 1.0) -> None:
    """Move from a candidate with the given `count` to ever deeper ones.

    The candidate need not be the incumbent. `patience` scales the number of failures that end the ascent.
    If the margins cannot predict the counts, as under weights that move, `secant_moves` takes over.
    """
    if search.context.needs_secants:
        secant_moves.ascend(search, current, count, patience)
        return
    radius = _INITIAL_RADIUS
    proposal_count = 0
    while not search.has_full_depth:
        linearisation = search.linearise(current)
        if linearisation is None:
            return
        search.load_witnesses(linearisation)
        ties = None  # `TieEquations` draws sets of samples, and gives the step to a fit through each set.
        # A fit through samples gains only if the count jumps at zero margins. A large problem's linearisation
        # is restricted to a few steps, so `large_problems` looks for such fits there.
        if current.counts_signs and not linearisation.is_restricted:
            ties = TieEquations(linearisation)

        for attempt in range(search.max_failures(linearisation.dimension, patience)):
            search.check_time()
            proposal_count += 1
            if proposal_count > search.max_proposals:
                search.note_last_proposal()
                return
            count = _tighten_base_count(search, linearisation, count)
            trial = _propose(search, linearisation, ties, count, radius, attempt)
            if trial is not None:
                trial_count, witness = search.try_candidate(trial, count)
                if trial_count > count + search.min_gain:
                    current = trial
                    count = trial_count
                    radius = min(2 * radius, _MAX_RADIUS)
                    break
                linearisation.add_witnesses(witness[None])
            # The radius stays at least 1 / n, about the spacing of n margins, over which a count changes.
            radius = max(_RADIUS_SHRINKAGE * radius, 1 / len(linearisation.influences))
        else:
            return  # Every proposal from this candidate has failed.


def _tighten_base_count(search: LocalSearch, linearisation: Linearisation, count: float) -> float:
    """Return the count of the linearisation's base, which later witnesses may have lowered.

    If the base is the incumbent, its count is corrected there too.
    """
    no_step = np.zeros((1, linearisation.dimension))
    return search.tighten(linearisation.base, min(count, linearisation.predict_counts(no_step)[0]))


def _propose(
    search: LocalSearch,
    linearisation: Linearisation,
    ties: TieEquations | None,
    count: float,
    radius: float,
    attempt: int,
) -> DeclaredCandidate | None:
    """Declare the next proposal. Return None if it is refused, or if no step is predicted to beat `count`.

    `attempt` is the number of proposals that have failed at this linearisation.
    """
    to_beat = count + search.min_gain  # A rise of no more than `min_gain` is not taken for an improvement.
    if attempt == 0:
        # An ascent that opens with a robust fit stops short less often.
        robust_step = proposals.robust_fit_step(linearisation)
        if linearisation.predict_counts(robust_step[None])[0] > to_beat:
            return linearisation.declare_step(robust_step)

    affordable = _MARGINS_PER_PROPOSAL // len(linearisation.influences)
    batch_size = int(np.clip(affordable, _MIN_BATCH_SIZE, _MAX_BATCH_SIZE))
    plain_steps = _trust_region_steps(linearisation, to_beat, radius, batch_size, search.rng)
    steps = plain_steps
    # `ties.normals` has an entry for each sample that a step can fit exactly.
    if ties is not None and len(ties.normals):
        if attempt % _FAR_TIE_PERIOD == 0:
            radius = _far_tie_radius(linearisation.chart)
        tie_sets, tie_steps = ties.draw_sets(radius, batch_size, search.rng)
        steps = np.vstack([plain_steps, tie_steps])

    counts = linearisation.predict_counts(steps, to_beat)
    best = np.lexsort((np.linalg.norm(steps, axis=1), -counts))[0]  # Of the deepest steps, take the shortest.
    if not counts[best] > to_beat:
        return None
    if ties is None or best < len(plain_steps):
        return linearisation.declare_step(plain_steps[best])
    place = best - len(plain_steps)
    return ties.declare_fit(tie_sets[place], tie_steps[place])


def _trust_region_steps(
    linearisation: Linearisation, to_beat: float, radius: float, batch_size: int, rng: np.random.Generator
) -> Array:
    """Return random steps as rows. For a count of signs, add the cutting-plane step and steps near it."""
    dimension = linearisation.dimension
    steps = proposals.random_steps_around(linearisation, np.zeros(dimension), radius, batch_size // 2, rng)
    if not linearisation.base.counts_signs:
        return steps
    # A cube with this half-width lies inside the trust region.
    centre, _ = proposals.cutting_plane_step(linearisation, to_beat, radius / dimension**0.5)
    if centre is None:
        return steps
    near_radius = radius / _CUTTING_PLANE_RADIUS_DIVISOR
    near_centre = proposals.random_steps_around(linearisation, centre, near_radius, batch_size // 4, rng)
    return np.vstack([steps, centre, centre / 2, centre / 4, near_centre])


def _far_tie_radius(chart: Chart) -> float:
    """Return how far away a fit through samples may be, when the trust region is ignored."""
    if chart.is_flat:
        return _FAR_TIE_RADIUS_FLAT
    return _FAR_TIE_RADIUS_CURVED
