"""The deepest estimate under any notion."""

import contextlib
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from depthmodel import spaces
from depthmodel.analysis.candidates import flattened, in_column_order, is_same, relabelled
from depthmodel.analysis.keywords import takes_notion
from depthmodel.analysis.maximising.climb import Climb, Found
from depthmodel.analysis.maximising.probes import Probe, Search
from depthmodel.analysis.running import DepthFunction, in_parallel, progress_bar
from depthmodel.display import Facts, brief
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import convert
from depthmodel.problem import Problem
from depthmodel.reports.result import Result
from depthmodel.typing import Array, Candidate, Notion

# Climbs per round, jumps per climb, and the most rounds.
_SCHEDULES = {"fast": (1, 4, 1), "normal": (4, 6, 5), "thorough": (8, 12, 20)}
_RESERVE = 0.2  # The share of a time limit that the start may take, and that is kept for the finalists.
_FINALISTS = 4  # The search favours the candidates whose depth it overstates, so several are solved again.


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

    estimate: Candidate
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
            ("work", f"{self.solves} solves in {self.seconds:.3g} s"),
        ]
        return f"Deepest estimate, of depth {self.depth:.6g} ({self.status})", facts


@takes_notion()
def deepest(
    notion: Notion,
    start: Candidate,
    *data: object,
    space: spaces.Space | Manifold | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Deepest:
    """Search for the candidate of greatest depth.

    Parameters
    ----------
    notion : callable
        ``notion(candidate, *data, **options) -> Problem``.
    start
        A candidate. It fixes the shape, and the rank or the number of nonzeros. Outside a
        `spaces.Convex` it is first projected onto that.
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
        sets the number of climbs. ``method="exact"``, or a `Method`, takes the final solves and not
        those of the climbs.

    Returns
    -------
    Deepest
        Its depth is never below that of the start.

    References
    ----------
    She, Y., Tang, S. and Liu, J. (2022). On generalization and computation of Tukey's depth: Part I.
    *Journal of Data Science, Statistics, and Visualisation*, 2(1). It defines the deepest estimate.

    Elzinga, J. and Moore, T. G. (1975). A central cutting plane algorithm for the convex programming
    problem. *Mathematical Programming*, 8, 134-145. The search takes its cuts from the witnesses.

    Examples
    --------
    The Tukey median of five points, from a start outside them:

    >>> X = [[0, 0], [0, 4], [4, 0], [4, 4], [2, 2]]
    >>> found = dm.deepest(dm.catalog.halfspace, [5, 1], X, effort="fast", progress=False)
    >>> found.estimate.round(6).tolist(), found.start_depth, found.depth
    ([2.0, 2.0], 0.0, 0.6)
    """
    began = time.time()
    depth = DepthFunction(notion, data, options | {"seed": seed, "time_limit": time_limit}, solve_options)
    limit = math.inf if depth.settings.time_limit is None else depth.settings.time_limit
    problem = depth.declare(start)
    labelled: Any = start
    is_own = problem.candidate is not None and is_same(start, problem.candidate)
    if is_own:
        # Its candidate is a plain array, which may be in the start's order or in the data's. Make them one.
        if (ordered := in_column_order(start, data)) is not start:
            problem = depth.declare(ordered)
        labelled = ordered if any(direction.is_labelled for direction in problem.directions) else None
        space = space or problem.space
    given = problem.candidate if is_own else _as_arrays(start, problem)
    space = _checked_space(space or _inferred(given, problem))
    start = space.admit(given)
    if not np.array_equal(flattened(start), flattened(given)):
        problem = depth.declare(relabelled(start, labelled))

    method = "alternating" if depth.settings.method == "alternating" else "auto"
    seconds = max(began + _RESERVE * limit - time.time(), 0)
    first = depth.solve(problem, method=method, effort="normal", time_limit=seconds)
    search = Search(depth, space, start, labelled, began + (1 - _RESERVE) * limit)
    found, witnesses = _climb(search, Found(first.count, start), first.direction[None], n_jobs, progress)

    search = replace(search, deadline=began + limit)
    finalists = sorted(found, key=lambda entry: -entry.bound)[:_FINALISTS]
    settled: list[tuple[Result, Any]] = []
    for bound, candidate in [*finalists, (first.count, start)]:
        if all(bound > result.count for result, _ in settled):
            settled.append((_settle(Probe(search, candidate), witnesses), candidate))
    result, estimate = max(reversed(settled), key=lambda entry: entry[0].count)
    start_depth = min([first.value, *(again.value for again, candidate in settled if candidate is start)])
    if result.warning:
        notices.warn(result.warning)
    estimate = estimate if is_own else relabelled(estimate, labelled)
    return Deepest(estimate, result, start_depth, len(witnesses), time.time() - began)


def _climb(
    search: Search, incumbent: Found, witnesses: Array, n_jobs: int | None, progress: bool | None
) -> tuple[list[Found], Array]:
    """Climb in rounds, which share the incumbent and the witnesses, until one gains nothing."""
    climbs, jumps, rounds = _SCHEDULES[search.depth.settings.effort]
    found: list[Found] = []
    with progress_bar(rounds, "deepest", progress) as bar, contextlib.suppress(KeyboardInterrupt):
        for turn in range(rounds):
            # The first round is one long climb in this process, which keeps the bar's clock running.
            count, workers, tick = (climbs, n_jobs, None) if turn else (1, 1, lambda: bar.update(0))
            seeds = [[search.depth.settings.seed, turn, index] for index in range(count)]
            tasks = [(Climb(search, incumbent, witnesses, seed), jumps, tick) for seed in seeds]
            before = incumbent.bound
            for better, learnt in in_parallel(Climb.run, tasks, workers, "", False):
                found, witnesses = found + better, np.vstack([witnesses, learnt])
                incumbent = max([incumbent, *better[-1:]], key=lambda entry: entry.bound)
            bar.update()
            if (turn > 0 and incumbent.bound <= before) or time.time() > search.deadline:
                break
    return found, witnesses


def _settle(probe: Probe, witnesses: Array) -> Result:
    """Solve a finalist as well as the effort allows, from the tightest known witness."""
    result, settings = probe.solve(probe.tightest(witnesses, 1)[0]), probe.search.depth.settings
    is_users_method = not isinstance(settings.method, str)
    if result.status == "exact" or result.stopped or settings.effort == "fast" or is_users_method:
        return result
    harder = probe.solve(result.direction, method="alternating", effort="thorough")
    return harder if harder.count < result.count else result


def _checked_space(space: Any) -> spaces.Space:
    if hasattr(space, "retraction"):
        return spaces.Manifold(space)
    if not isinstance(space, spaces.Space):
        raise InputError(f"space={space!r} is unknown. Pass one of dm.spaces, or a pymanopt manifold.")
    return space


def _as_arrays(start: Any, problem: Problem) -> Any:
    products = [direction.point for direction in problem.directions if direction.is_product]
    if isinstance(start, tuple) or any(is_same(start, point) for point in products):
        return tuple(_as_arrays(part, problem) for part in start)
    return None if start is None else convert(start, "start").value


def _inferred(candidate: Any, problem: Problem) -> spaces.Space:
    for direction in problem.directions:
        if direction.manifold is not None and is_same(candidate, direction.point):
            return spaces.Manifold(direction.manifold)
    if isinstance(candidate, tuple):
        return spaces.Product(*(_inferred(part, problem) for part in candidate))
    return spaces.Fixed() if candidate is None else spaces.Euclidean()
