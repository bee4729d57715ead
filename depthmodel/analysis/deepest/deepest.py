"""The deepest estimate under any notion."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from pymanopt.manifolds.manifold import Manifold

from depthmodel import spaces
from depthmodel.analysis.candidates import relabelled
from depthmodel.analysis.deepest import location_notions as locations
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.final_selection import Contest
from depthmodel.analysis.deepest.rounds import climb_in_rounds
from depthmodel.analysis.deepest.start import search_from
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.final_solve import seconds_until, solve_plainly
from depthmodel.analysis.keywords import takes_notion
from depthmodel.inputs import notices
from depthmodel.typing import Candidate, Notion

_RESERVE = 0.3  # The share of a time limit that the start may take, and that is kept for the finalists.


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
        A candidate. It fixes the shape, and the rank or the number of nonzeros. If it is
        outside the space it is first projected onto that, or refused if that is a manifold or an open set.
    *data
        For the notion.
    space : Space or pymanopt manifold, optional
        By default the one that the notion's problem names. Failing that, a part of the candidate
        moves on a manifold if a direction is declared at it, and else freely.
    seed : int
    time_limit : float, optional
        Seconds after which the best candidate so far is returned. Its depth still gets one whole search.
    n_jobs : int, optional
        Workers for the independent climbs. Without a `time_limit` the estimate does not depend on it.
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
        Its depth is never below that of the start, once that is in the space. For halfspace depth without
        options or a `space`, the search also tries `tukey_median`. Its ``result.notes`` list
        the moves that were left out because of the problem's size.

    Warns
    -----
    DepthWarning
        If the search ends at depth 0, or could not move.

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
    search = replace(search_from(depth, start, space), deadline=began + (1 - _RESERVE) * limit)
    origin = Probe(search, search.start)
    first = solve_plainly(depth, origin.problem, seconds_until(began + _RESERVE * limit))

    contest = Contest(origin.candidate, first)
    bound = 1.0 if origin.is_counting else math.inf
    if (points := locations.points_of(origin)) is not None:
        search, bound = contest.locate(origin, points, bound, progress)
    if not contest.is_over:
        contest.add(climb_in_rounds(search, contest.leader(), contest.witnesses, origin, n_jobs, progress))
    deadline = began if contest.stopped == "interrupted" else began + limit
    result, estimate, start_count = contest.winner(replace(origin.search, deadline=deadline))

    result.notes.extend(sorted(contest.notes))
    estimate = estimate if search.is_own else relabelled(estimate, search.labelled)
    work = contest.solves, time.time() - began
    found = Deepest(estimate, result, start_count / first.total, *work, bound, contest.stopped)
    if message := result.warning or _doubt(found, contest.has_moved):
        notices.warn(message)
    return found


def _doubt(found: Deepest, has_moved: bool) -> str | None:
    """Say why an estimate is probably not what was wanted."""
    if found.depth <= 0:
        return (
            "The search ended at depth 0, so the estimate is no better than any other. Start nearer the "
            "data, or allow more time; with a slack, see whether slack='max' is what you mean."
        )
    if not (has_moved or found.stopped or found.is_maximum):
        return (
            "The search could not move: every candidate near the start was refused, or had the same problem. "
            "Check that the notion uses its candidate, and pass the set that it lies in as space=."
        )
    return None
