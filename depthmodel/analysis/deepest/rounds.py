"""The order of the search: rounds of local searches, and the moves that each local search makes.

The first round is a single local search that tries every kind of move. Each later round runs several shorter
local searches, perhaps in parallel, which differ only in their seeds. They all start from the best candidate
and the witnesses of the earlier rounds, so the result does not depend on the number of workers. The rounds
end when a later round gains nothing, or when the effort or the time is used up. Last, if the depth counts
signs, the best candidate is moved away from the edge of the set of equally deep candidates.

To add a move, call it in `_first_round_moves` or `_later_round_moves`.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from depthmodel.analysis.deepest import (
    ascent,
    centring,
    kink_fits,
    large_problems,
    low_depth_start,
    perturbations,
    random_steps,
    refits,
    secant_moves,
    structure_exchange,
)
from depthmodel.analysis.deepest.declared_candidate import DeadlinePassed, DeclaredCandidate, SearchContext
from depthmodel.analysis.deepest.local_search import LocalSearch, ScoredCandidate
from depthmodel.analysis.depth_function import in_parallel, progress_bar
from depthmodel.typing import Array

# For each effort, these three numbers trade time against the chance of finding a deeper candidate.
# The search runs at most this many rounds, the first included.
_MAX_ROUNDS = {"fast": 1, "normal": 5, "thorough": 20}
# Each round after the first has this many local searches.
_SEARCHES_PER_ROUND = {"fast": 1, "normal": 4, "thorough": 8}
# A local search tries this many jumps to another piece of the space, unless `structure_exchange` applies.
_JUMPS_PER_SEARCH = {"fast": 4, "normal": 6, "thorough": 12}

# If `structure_exchange` applies, the direction is sparse or of low rank, and every solve is slow. The number
# of local searches in a round is then divided by this.
_LIMITED_SEARCH_COST = 4


class SearchReport(NamedTuple):
    """What one local search, or all rounds together, have found.

    Attributes
    ----------
    improvements : list of ScoredCandidate
        Each new incumbent, in turn.
    witnesses : ndarray
        One flat direction per row.
    has_moved : bool
        Whether a change of the candidate was seen to change the problem.
    stopped : {None, "time_limit", "interrupted"}
        Why the search ended early.
    notes : frozenset of str
        What was left out because of the problem's size, for the user to read.
    """

    improvements: list[ScoredCandidate]
    witnesses: Array
    has_moved: bool
    stopped: str | None
    notes: frozenset[str] = frozenset()

    def followed_by(self, later: "SearchReport") -> "SearchReport":
        """Return this report with the findings of a later local search added."""
        return SearchReport(
            self.improvements + later.improvements,
            np.vstack([self.witnesses, later.witnesses]),
            self.has_moved or later.has_moved,
            later.stopped,
            self.notes | later.notes,
        )


def search_in_rounds(
    context: SearchContext,
    incumbent: ScoredCandidate,
    witnesses: Array,
    start: DeclaredCandidate,
    n_jobs: int | None,
    progress: bool | None,
) -> SearchReport:
    """Improve on an incumbent until a round gains nothing. The report lists the given witnesses first.

    The `start` serves only to show whether `structure_exchange` applies.
    """
    settings = context.depth.settings
    max_rounds = _MAX_ROUNDS[settings.effort]
    search_count = _SEARCHES_PER_ROUND[settings.effort]
    if structure_exchange.applies(start):
        search_count = math.ceil(search_count / _LIMITED_SEARCH_COST)

    report = SearchReport([], witnesses, has_moved=False, stopped=None)
    with progress_bar(max_rounds, "deepest", progress) as bar:
        try:
            for round_index in range(max_rounds):
                count_before = incumbent.count_bound
                state = context, incumbent, report.witnesses
                seeds = [[settings.seed, round_index, index] for index in range(search_count)]
                tasks: list[tuple]
                if round_index == 0:
                    # A single task runs in this process, so it can keep the bar's clock running.
                    tasks = [(_first_round_moves, *state, seeds[0], lambda: bar.update(0))]
                else:
                    tasks = [(_later_round_moves, *state, seed) for seed in seeds]

                for latest in in_parallel(_run_local_search, tasks, n_jobs, "", False):
                    report = report.followed_by(latest)
                    if latest.improvements and latest.improvements[-1].count_bound > incumbent.count_bound:
                        incumbent = latest.improvements[-1]
                    if latest.stopped == "interrupted":
                        raise KeyboardInterrupt
                bar.update()
                if (round_index > 0 and incumbent.count_bound <= count_before) or context.is_out_of_time:
                    break
            last_seed = [settings.seed, max_rounds]
            last = _run_local_search(_last_move, context, incumbent, report.witnesses, last_seed)
        except KeyboardInterrupt:
            return report._replace(stopped="interrupted")

    stopped = last.stopped
    if stopped is None and context.is_out_of_time:
        stopped = "time_limit"
    return report.followed_by(last)._replace(has_moved=report.has_moved, stopped=stopped)


def _run_local_search(
    moves: Callable[[LocalSearch], None],
    context: SearchContext,
    incumbent: ScoredCandidate,
    witnesses: Array,
    seed: list[int],
    refresh_bar: Callable | None = None,
) -> SearchReport:
    """Make some moves from an incumbent, until the deadline at most. Report only the new witnesses."""
    search = LocalSearch(context, incumbent, witnesses, seed, refresh_bar)
    stopped = None
    try:
        with contextlib.suppress(DeadlinePassed), np.errstate(all="ignore"):
            moves(search)
    except KeyboardInterrupt:
        stopped = "interrupted"
    new_witnesses = search.witnesses[len(witnesses) :]
    return SearchReport(
        search.improvements, new_witnesses, search.has_moved, stopped, frozenset(search.notes)
    )


def _first_round_moves(search: LocalSearch) -> None:
    """Get near the data, make the moves of every round, and then those that are worth only one try."""
    # A sparse or low-rank candidate with a direction of the same kind starts with exchanges instead.
    if not structure_exchange.applies(search.best):
        refits.try_refits(search, search.best)
        large_problems.fit_through_samples(search)
        if search.context.needs_secants:
            secant_moves.balance_halfspaces(search)
        low_depth_start.leave_low_depth(search)
        perturbations.jump_while_depth_is_zero(search)
    _later_round_moves(search)
    # This acts only if the influences are mere rounding errors, and so reveal no ties.
    perturbations.refit_from_nearby(search)
    perturbations.restart_in_other_component(search)
    count_before = search.best_count
    # A sample that is itself the candidate usually counts in every direction, so the rows are tried too.
    perturbations.try_data_rows(search)
    if search.best_count > count_before:
        ascent.ascend(search, search.best, search.best_count)


def _later_round_moves(search: LocalSearch) -> None:
    """Ascend from the incumbent, and try the moves that may find something new with another seed."""
    is_limited = structure_exchange.applies(search.best)
    if is_limited:
        structure_exchange.exchange(search)
        refits.try_refits(search, search.best)
    best_before = search.best
    ascent.ascend(search, search.best, search.best_count)
    kink_fits.try_fits_through_samples(search)
    if search.best is not best_before:
        large_problems.fit_through_samples(search)
    # A linearisation of the margins cannot predict other effects of the candidate, as on the curvatures.
    if search.has_positive_depth and random_steps.acts_outside_margins(search):
        random_steps.random_search(search)
    if not is_limited:
        for _ in range(_JUMPS_PER_SEARCH[search.settings.effort]):
            perturbations.jump_to_other_piece(search)


def _last_move(search: LocalSearch) -> None:
    """Report a well-centred candidate that is as deep as the incumbent, if there is one."""
    if search.best.counts_signs and search.has_positive_depth:
        centred = centring.find_centred_candidate(search)
        if centred is not None:
            # Of entries with equal counts, the final selection prefers the latest.
            search.improvements.append(ScoredCandidate(search.best_count, centred.candidate))
