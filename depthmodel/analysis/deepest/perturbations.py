"""Moves that go where an ascent cannot: off a nearly exact fit, to a row of the data, or to another piece.

An ascent takes small steps within one chart of the space, so it ends at a local maximum. Each move here
starts again from somewhere else, as in iterated local search.

- `refit_from_nearby` leaves a fit whose residuals are mere rounding errors, and approaches it anew.
- `try_data_rows` tries the samples themselves as candidates.
- The other three are for a space with separate *pieces*, such as the supports of a sparse vector or the two
  components of the orthogonal matrices. They change the piece with `Space.jump`.
"""

import contextlib
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest import ascent, low_depth_start
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.local_search import LocalSearch, ScoredCandidate
from depthmodel.analysis.deepest.refits import refit_briefly, try_refits
from depthmodel.errors import DepthError
from depthmodel.estimates import spread
from depthmodel.inputs import notices
from depthmodel.inputs.data import data
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms

# A fit is nearly exact if moving it by less than this share of its size changes the influences by their own
# size. They are then mere rounding errors.
_NEARLY_EXACT_RTOL = 1e-6
# A step of this share of the candidate is far above rounding errors, and yet so short that a curved chart is
# still straight over it.
_NEARBY_STEP_SHARE = 1e-5

# At most this many rows of each array are tried as candidates, by effort. Each takes a declaration.
_MAX_ROWS = {"fast": 50, "normal": 300, "thorough": 3000}
# After this many successive rows with at most half the best count, an array is taken to hold no candidates.
_MAX_POOR_ROWS = 10
# These spaces move any array into the space or refuse it. A user's space need not, so a row could leave it.
_SPACES_THAT_CHECK_MEMBERS = (
    spaces.Convex,
    spaces.Euclidean,
    spaces.Manifold,
    spaces.Nonnegative,
    spaces.Positive,
    spaces.Semidefinite,
    spaces.Simplex,
    spaces.UnitDeterminant,
)

# An ascent after a jump allows this share of the usual number of failures, since most jumps lead nowhere.
_JUMP_PATIENCE = 0.3
# At depth 0 up to this many jumps are made. The depth can stay 0 until all large entries of a support are
# right.
_MAX_JUMPS_AT_ZERO = 30
# The influences of a matrix are outer products. With more entries than this they are not written out.
_MAX_DENSE_ENTRIES = 10**7


def refit_from_nearby(search: LocalSearch) -> None:
    """Refit from a little way off, if the influences are mere rounding errors and so reveal no ties."""
    linearisation = search.linearise(search.best)
    if linearisation is None:
        return
    size = np.abs(flattened(search.best.candidate)).max()
    # `max_chart_change` is how far a coordinate moves in a step that changes the influences by their own
    # size.
    if linearisation.max_chart_change < _NEARLY_EXACT_RTOL * size:
        direction = linearisation.to_chart @ search.rng.normal(size=linearisation.dimension)
        step = _NEARBY_STEP_SHARE * size * direction / linearisation.max_chart_change
        nearby = search.best.declare_other(linearisation.chart.move(step))
        if nearby is not None:
            try_refits(search, nearby)


def try_data_rows(search: LocalSearch) -> None:
    """Try the rows of the data that have as many entries as the candidate.

    A sample that is itself the candidate usually counts in every direction, and so do its repeats.
    """
    if type(search.context.space) not in _SPACES_THAT_CHECK_MEMBERS:
        return
    if not isinstance(search.best.candidate, np.ndarray):
        return
    for array in search.context.depth.data:
        poor_rows = 0
        for tried, row in enumerate(_rows_like(array, search.best.candidate)):
            if tried == _MAX_ROWS[search.settings.effort]:
                search.notes.add(f"the search tried only the {tried} nearest rows of the data as candidates")
                break
            search.check_time()
            count_before = search.best_count
            count = 0.0
            trial = search.best.declare_other(row)
            if trial is not None:
                count, _ = search.try_candidate(trial, count_before)
            if count <= count_before / 2:
                poor_rows += 1
            else:
                poor_rows = 0
            if poor_rows == _MAX_POOR_ROWS:
                break


def _rows_like(array: Any, candidate: Array) -> Array:
    """Return the distinct rows of an array in the candidate's shape, or nothing if they do not fit it.

    Rows that are near the candidate, or often repeated, come first.
    """
    with contextlib.suppress(DepthError), notices.collecting():
        values = data(array).value
        if values.ndim and values[0].size == candidate.size and np.isrealobj(values):
            rows, repeats = np.unique(values.reshape(len(values), -1), axis=0, return_counts=True)
            distances = np.linalg.norm((rows - candidate.ravel()) / spread(rows), axis=1)
            return rows[(distances / repeats).argsort(kind="stable")].reshape(-1, *candidate.shape)
    return np.zeros(0)


def jump_to_other_piece(search: LocalSearch) -> None:
    """Jump from the incumbent and refit. Ascend from there unless the count is a standard error lower."""
    count_before = search.best_count
    statistics = _sign_statistics(search, search.best)
    candidate = search.context.space.jump(search.best.candidate, search.rng, statistics)
    if candidate is None:
        return
    trial = search.best.declare_other(candidate)
    if trial is None:
        return
    search.has_moved = True  # Without this flag, `deepest` may warn that the search could not move.
    trial = refit_briefly(search, trial)
    to_beat = count_before - search.standard_error
    count, _ = search.try_candidate(trial, to_beat)
    if count > to_beat + search.min_gain:
        ascent.ascend(search, trial, count, _JUMP_PATIENCE)


def jump_while_depth_is_zero(search: LocalSearch) -> None:
    """Jump from piece to piece, and go on from any candidate at which most influences are smaller."""
    if search.has_positive_depth:
        return
    current = search.best
    statistics = _sign_statistics(search, current)
    for _ in range(_MAX_JUMPS_AT_ZERO):
        if statistics is None or search.has_positive_depth:
            return
        search.check_time()
        candidate = search.context.space.jump(current.candidate, search.rng, statistics)
        if candidate is None:
            return
        trial = search.best.declare_other(candidate)
        if trial is None:
            continue
        trial = refit_briefly(search, trial)
        search.try_candidate(trial, search.best_count)
        if _has_smaller_influences(trial, current):
            current = trial
            statistics = _sign_statistics(search, current)


def _has_smaller_influences(trial: DeclaredCandidate, current: DeclaredCandidate) -> bool:
    """Tell whether most influences are smaller at the trial. Weights that move are part of their size."""
    norms = [row_norms(declared.compiled.influences) for declared in (trial, current)]
    if trial.context.needs_secants:
        return bool(trial.compiled.weights() @ norms[0] < current.compiled.weights() @ norms[1])
    return bool(np.median(norms[0] - norms[1]) < 0)


def restart_in_other_component(search: LocalSearch) -> None:
    """Run a new local search in another piece of a curved space.

    A jump to such a piece ends far from its deepest candidate, so a few refits would not do it justice.
    """
    if search.best.chart().is_flat:
        return
    candidate = search.context.space.jump(search.best.candidate, search.rng, None)
    if candidate is None:
        return
    start = search.best.declare_other(candidate)
    if start is None:
        return

    count, _ = search.try_candidate(start, -1)  # Every count beats -1, so the start is always solved.
    seed = [int(search.rng.integers(2**31))]
    restart = LocalSearch(search.context, ScoredCandidate(count, start.candidate), search.witnesses, seed)
    restart.notes = search.notes
    try_refits(restart, restart.best)
    low_depth_start.leave_low_depth(restart)
    ascent.ascend(restart, restart.best, restart.best_count)
    search.witnesses = restart.witnesses
    search.try_candidate(restart.best, search.best_count)


def _sign_statistics(search: LocalSearch, declared: DeclaredCandidate) -> Array | None:
    """Return, for each entry of a candidate, how strongly and which way the data would move it.

    This is the statistic of a sign test on that entry of the negated influences, and it guides `Space.jump`.
    It assumes that a flat direction starts with the entries that match the candidate. The result is None if
    the statistic cannot be computed, or if the space has no pieces to jump between.
    """
    candidate = declared.candidate
    compiled = declared.compiled
    if not isinstance(candidate, np.ndarray) or candidate.size > compiled.size:
        return None
    if search.context.is_in_one_piece:
        return None
    if candidate.ndim > 1 and len(compiled.weights()) * compiled.size > _MAX_DENSE_ENTRIES:
        search.notes.add("the influences are too many to write out, so they did not guide the search's jumps")
        return None
    signs = np.sign(compiled.influences[:, : candidate.size])
    weights = compiled.weights()
    signs *= (weights / weights.mean())[:, None]
    return -signs.sum(axis=0) / np.sqrt(np.square(signs).sum(axis=0) + 1)
