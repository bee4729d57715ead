"""The order of the search: climbs in rounds, which share the incumbent and the witnesses."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from depthmodel.analysis.deepest import large_problems as large
from depthmodel.analysis.deepest import low_depth_start as shallows
from depthmodel.analysis.deepest import perturbations as escapes
from depthmodel.analysis.deepest import refits as steps
from depthmodel.analysis.deepest import structure_exchange as exchange
from depthmodel.analysis.deepest.centring import centred
from depthmodel.analysis.deepest.declared_candidate import OutOfTime, Probe, Search
from depthmodel.analysis.deepest.local_search import Climb, Found
from depthmodel.analysis.depth_function import in_parallel, progress_bar
from depthmodel.typing import Array

# Climbs per round, jumps per climb, and the most rounds.
_SCHEDULES = {"fast": (1, 4, 1), "normal": (4, 6, 5), "thorough": (8, 12, 20)}
_EXCHANGE_COST = 4  # In climbs: what one with a limited direction takes, whose every solve is slow.


class Outcome(NamedTuple):
    """Each improvement in turn, the witnesses, whether any move was possible, and why it ended early.

    The notes say what was left out because of the problem's size.
    """

    found: list[Found]
    witnesses: Array
    has_moved: bool
    stopped: str | None
    notes: frozenset[str] = frozenset()


def climb_in_rounds(
    search: Search,
    incumbent: Found,
    witnesses: Array,
    origin: Probe,
    n_jobs: int | None,
    progress: bool | None,
) -> Outcome:
    """Climb until a round gains nothing, and then move to the middle of the best cell.

    The start's probe, `origin`, shows what kind of direction the notion has.
    """
    climbs, _, rounds = _SCHEDULES[search.depth.settings.effort]
    if exchange.applies(origin):
        climbs = math.ceil(climbs / _EXCHANGE_COST)
    found, has_moved, seed = list[Found](), False, search.depth.settings.seed
    notes = frozenset[str]()
    with progress_bar(rounds, "deepest", progress) as bar:
        try:
            for turn in range(rounds):
                # The first round is one long climb in this process, which keeps the bar's clock running.
                count, workers, tick = (climbs, n_jobs, None) if turn else (1, 1, lambda: bar.update(0))
                moves, before = _later_moves if turn else _first_moves, incumbent.bound
                tasks = [(moves, search, incumbent, witnesses, [seed, turn, i], tick) for i in range(count)]
                for outcome in in_parallel(_climbed, tasks, workers, "", False):
                    found, witnesses = found + outcome.found, np.vstack([witnesses, outcome.witnesses])
                    incumbent = max([incumbent, *outcome.found[-1:]], key=lambda entry: entry.bound)
                    has_moved |= outcome.has_moved
                    notes |= outcome.notes
                    if outcome.stopped == "interrupted":
                        raise KeyboardInterrupt
                bar.update()
                if (turn > 0 and incumbent.bound <= before) or time.time() > search.deadline:
                    break
            last = _climbed(_centre, search, incumbent, witnesses, [seed, rounds], None)
        except KeyboardInterrupt:
            return Outcome(found, witnesses, has_moved, "interrupted", notes)
    stopped = last.stopped or ("time_limit" if time.time() > search.deadline else None)
    witnesses = np.vstack([witnesses, last.witnesses])
    return Outcome(found + last.found, witnesses, has_moved, stopped, notes | last.notes)


def _climbed(
    moves: Callable[[Climb], None],
    search: Search,
    incumbent: Found,
    witnesses: Array,
    seed: list[int],
    tick: Callable | None,
) -> Outcome:
    """Make some moves, and return what is new."""
    climb, stopped = Climb(search, incumbent, witnesses, seed, tick), None
    try:
        with contextlib.suppress(OutOfTime), np.errstate(all="ignore"):
            moves(climb)
    except KeyboardInterrupt:
        stopped = "interrupted"
    new_witnesses = climb.witnesses[len(witnesses) :]
    return Outcome(climb.found, new_witnesses, climb.has_moved, stopped, frozenset(climb.notes))


def _first_moves(climb: Climb) -> None:
    if not exchange.applies(climb.best):
        steps.follow_refits(climb, climb.best)
        large.fit_through_samples(climb)
        shallows.leave(climb)
        escapes.walk(climb)
    _later_moves(climb)
    escapes.step_back(climb)
    escapes.restart_beyond(climb)
    before = climb.incumbent.bound
    escapes.try_rows(climb)
    if climb.incumbent.bound > before:
        climb.ascend(climb.best, climb.incumbent.bound)


def _later_moves(climb: Climb) -> None:
    is_limited = exchange.applies(climb.best)
    if is_limited:
        exchange.exchange(climb)
        steps.follow_refits(climb, climb.best)
    before = climb.best
    climb.ascend(climb.best, climb.incumbent.bound)
    if climb.best is not before:
        large.fit_through_samples(climb)
    if climb.incumbent.bound > climb.gain and escapes.is_partly_blind(climb):
        escapes.wander(climb)
    if not is_limited:
        for _ in range(_SCHEDULES[climb.settings.effort][1]):
            escapes.jump(climb)


def _centre(climb: Climb) -> None:
    if climb.best.is_counting and climb.incumbent.bound > climb.gain and (probe := centred(climb)):
        climb.found.append(Found(climb.incumbent.bound, probe.candidate))
