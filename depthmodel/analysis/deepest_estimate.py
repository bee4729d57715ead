"""The deepest estimate under any notion."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.candidates import in_column_order, relabelled
from depthmodel.analysis.keywords import takes_notion
from depthmodel.analysis.maximising.climb import Climb, Found, Terrain
from depthmodel.analysis.maximising.probes import Probe, is_same
from depthmodel.analysis.running import Notion, in_parallel, progress_bar, solved
from depthmodel.display import Facts, brief
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import Array, convert
from depthmodel.inputs.settings import Settings
from depthmodel.problem import Problem
from depthmodel.reports.result import Result

# Climbs per round, jumps per climb, and the most rounds.
_SCHEDULES = {"fast": (1, 4, 1), "normal": (4, 6, 5), "thorough": (8, 12, 20)}


@dataclass(frozen=True, eq=False, repr=False)
class Deepest(Facts):
    """The deepest candidate that was found. A deeper one may exist.

    Attributes
    ----------
    estimate
        An array, or a tuple of them. For a catalogue notion it follows the order of the data's columns.
    result : Result
        The final solve of the estimate, with its witness.
    start_depth : float
    solves : int
        The number of depths that were computed.
    seconds : float
    """

    estimate: Any
    result: Result
    start_depth: float
    solves: int
    seconds: float

    @property
    def depth(self) -> float:
        """The depth of the estimate."""
        return self.result.value

    @property
    def status(self) -> str:
        """Whether that depth is ``"exact"`` or an ``"upper_bound"``."""
        return self.result.status

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        parts = self.estimate if isinstance(self.estimate, tuple) else (self.estimate,)
        facts = [
            ("estimate", ", ".join(map(brief, parts))),
            ("depth of the start", f"{self.start_depth:.6g}"),
        ]
        facts.append(("work", f"{self.solves} solves in {self.seconds:.3g} s"))
        return f"Deepest estimate, of depth {self.depth:.6g} ({self.status})", facts


@takes_notion()
def deepest(
    notion: Callable[..., Problem],
    start: Any,
    *data: Any,
    space: spaces.Space | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Deepest:
    """Search for the candidate of greatest depth.

    Parameters
    ----------
    notion : callable
        ``notion(candidate, *data, **options) -> Problem``.
    start
        A candidate. It fixes the shape, and the rank or the number of nonzeros.
    *data
        For the notion.
    space : Space or pymanopt manifold, optional
        By default the one that the notion's problem names. Failing that, a part of the candidate
        moves on a manifold if a direction is declared at it, and else freely.
    seed : int
    time_limit : float, optional
        Seconds after which the best candidate so far is returned.
    n_jobs : int, optional
        Workers for the independent climbs. The estimate does not depend on it.
    progress : bool, optional
        By default a bar appears after two seconds.
    solve_options : dict, optional
        For `Problem.solve`. It reaches an option whose name the notion has taken.
    **options
        As for `evaluate`; ``seed`` and ``time_limit`` also go to a notion that names them. ``effort`` also
        sets the number of climbs, and ``method="exact"`` insists on a proof for the winner.

    Returns
    -------
    Deepest
        Its depth is never below that of the start.
    """
    began = time.time()
    settings = Settings.take_from(options, solve_options, seed=seed, time_limit=time_limit)
    task = Notion(notion, data, options)
    limit = math.inf if settings.time_limit is None else settings.time_limit
    problem = task(start)
    is_own = problem.candidate is not None and is_same(start, problem.candidate)
    labelled = None if is_own else start
    if is_own:
        # Its candidate is a plain array, which may be in the start's order or in the data's. Make them one.
        if (ordered := in_column_order(start, data)) is not start:
            problem = task(ordered)
        if any(s.labelled_point is not None for d in problem.directions for s in d.tangent_spaces):
            labelled = ordered
    start = problem.candidate if is_own else _as_arrays(start, problem)
    space = _checked_space(space or (problem.space if is_own else None) or _inferred(start, problem))
    task = Notion(partial(_with_labels, notion, labelled), data, options)
    # A fifth of the time may go to the start, and the last fifth is for solving the winner again.
    terrain = Terrain(task, space, settings, start, began + 0.8 * limit)
    opening = Terrain(task, space, settings, start, began + 0.2 * limit)
    first = solved(problem, opening.settings_for(settings.method.replace("exact", "auto"), "normal"))
    found, witnesses, solves = _climb(
        terrain, Found(first.count, start), first.direction[None], n_jobs, progress
    )

    final = Terrain(task, space, settings, start, began + limit)
    settled: list[tuple[Result, Any]] = []
    # The search favours the candidates whose depth it overstates, so none is taken at its word.
    for entry in [*sorted(found, key=lambda entry: -entry.count)[:4], Found(first.count, start)]:
        if all(entry.count > result.count for result, _ in settled):
            settled.append((_settle(final, entry.candidate, witnesses), entry.candidate))
    result, estimate = max(reversed(settled), key=lambda entry: entry[0].count)
    start_depth = min([first.value, *(again.value for again, candidate in settled if candidate is start)])
    if result.warning:
        notices.warn(result.warning)
    estimate = estimate if is_own else relabelled(estimate, labelled)
    return Deepest(estimate, result, start_depth, solves + 1, time.time() - began)


def _climb(
    terrain: Terrain, best: Found, witnesses: Array, n_jobs: int | None, progress: bool | None
) -> tuple[list[Found], Array, int]:
    """Climb in rounds, which share the best candidate and the witnesses, until one gains nothing."""
    climbs, jumps, rounds = _SCHEDULES[terrain.settings.effort]
    found: list[Found] = []
    solves = 0
    with progress_bar(rounds, "deepest", progress) as bar, contextlib.suppress(KeyboardInterrupt):
        for turn in range(rounds):
            seeds = [[terrain.settings.seed, turn, index] for index in range(climbs if turn else 1)]
            tasks = [
                (Climb(terrain, best, witnesses, seed, None if turn else lambda: bar.update(0)), jumps)
                for seed in seeds
            ]
            before = best.count
            for better, new_witnesses, count in in_parallel(
                Climb.run, tasks, n_jobs if turn else 1, "", False
            ):
                found, witnesses, solves = (
                    found + better,
                    np.vstack([witnesses, new_witnesses]),
                    solves + count,
                )
                best = max([best, *better[-1:]], key=lambda entry: entry.count)
            bar.update()
            if turn and best.count <= before or time.time() > terrain.deadline:
                break
    return found, witnesses, solves


def _settle(terrain: Terrain, candidate: Any, witnesses: Array) -> Result:
    """Solve a candidate as well as the effort allows, after trying the tightest known witnesses."""
    probe, settings = Probe(terrain.notion, candidate, terrain.settings), terrain.settings
    starts = list(probe.tightest(witnesses, 3))
    result = solved(probe.problem, terrain.settings_for(settings.method, settings.effort), starts)
    if result.status == "exact" or settings.effort == "fast" or result.stopped:
        return result
    harder = solved(probe.problem, terrain.settings_for("alternating", "thorough"), [result.direction])
    return harder if harder.count < result.count else result


def _with_labels(
    notion: Callable[..., Problem], model: Any, candidate: Any, /, *data: Any, **options: Any
) -> Problem:
    return notion(relabelled(candidate, model), *data, **options)


def _checked_space(space: Any) -> spaces.Space:
    if hasattr(space, "retraction"):
        space = spaces.Manifold(space)
    if not isinstance(space, spaces.Space):
        raise InputError(f"space={space!r} is unknown. Pass one of dm.spaces, or a pymanopt manifold.")
    return space


def _as_arrays(start: Any, problem: Problem) -> Any:
    has_parts = isinstance(start, list) and any(
        is_same(start, d.point) for d in problem.directions if isinstance(d.point, list)
    )
    if isinstance(start, tuple) or has_parts:
        return tuple(_as_arrays(part, problem) for part in start)
    return None if start is None else convert(start, "start").value


def _inferred(candidate: Any, problem: Problem) -> spaces.Space:
    for direction in problem.directions:
        if direction.manifold is not None and is_same(candidate, direction.point):
            return spaces.Manifold(direction.manifold)
    if isinstance(candidate, tuple):
        return spaces.Product(*(_inferred(part, problem) for part in candidate))
    return spaces.Fixed() if candidate is None else spaces.Euclidean()
