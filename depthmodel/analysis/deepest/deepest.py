"""`deepest`: search for the candidate of greatest depth under any notion.

This module holds the public function, which runs the stages of the search and divides a time limit between
them. It solves the start, tries the Tukey median if the notion is one of location, and runs rounds of local
searches. It then solves the best candidates again, and reports the deepest. The docstring of this package
says which module holds each stage.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from pymanopt.manifolds.manifold import Manifold

from depthmodel import spaces
from depthmodel.analysis.candidates import with_labels_of
from depthmodel.analysis.deepest import location_notions
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.final_selection import Shortlist
from depthmodel.analysis.deepest.rounds import search_in_rounds
from depthmodel.analysis.deepest.start import read_start
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.final_solve import seconds_until, solve_from_cold_start
from depthmodel.analysis.keywords import takes_notion
from depthmodel.inputs import notices
from depthmodel.typing import Candidate, Notion

# The solve of the start may take this share of a time limit. The same share is kept for the final solves.
_RESERVED_TIME_SHARE = 0.3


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
        outside the space, it is projected onto the space, or refused if the space is a manifold or open.
    *data
        The notion's arguments after the candidate.
    space : Space or pymanopt manifold, optional
        The set of candidates. By default it is the space that the notion's problem names. Failing that, a
        part of the candidate moves on a manifold if a direction is declared at it, and else freely.
    seed : int
    time_limit : float, optional
        Seconds after which the best candidate so far is returned. Its depth still gets one whole search.
    n_jobs : int, optional
        The number of workers for the independent local searches. Without a `time_limit` the estimate does
        not depend on it.
    progress : bool, optional
        By default a bar appears after two seconds.
    solve_options : dict, optional
        Keywords for `Problem.solve`. Use it for an option whose name the notion also has.
    **options
        As for `evaluate`; ``seed`` and ``time_limit`` also go to a notion that names them. ``effort`` also
        sets the number of local searches. ``method="exact"``, or a `Method`, applies to the final solves and
        not to the solves during the search.

    Returns
    -------
    Deepest
        Its depth is never below that of the start, once that is in the space. If nothing deeper is found,
        the estimate is the start, except that a notion of location prefers an equally deep `tukey_median`.
        Its ``notes`` list the moves that were left out because of the problem's size.

    Warns
    -----
    DepthWarning
        If the search ends at depth 0 or could not move, or if the notion's scores are known to be skewed.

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
    limit = depth.settings.time_limit
    if limit is None:
        limit = math.inf
    context = replace(read_start(depth, start, space), deadline=began + (1 - _RESERVED_TIME_SHARE) * limit)
    first = DeclaredCandidate(context, context.start)
    start_seconds = seconds_until(began + _RESERVED_TIME_SHARE * limit)
    start_result = solve_from_cold_start(depth, first.problem, start_seconds)

    shortlist = Shortlist(first, start_result)
    points = location_notions.points_of(first)
    if points is not None:
        context = shortlist.add_median(first, points, progress)
    # The list is complete if the median seems to be the maximum already, or if its search was stopped.
    if not shortlist.is_complete:
        report = search_in_rounds(context, shortlist.best(), shortlist.witnesses, first, n_jobs, progress)
        shortlist.add_report(report)

    deadline = began + limit
    # After Ctrl-C the deadline is put in the past, so that the final solves do as little as they can.
    if shortlist.stopped == "interrupted":
        deadline = began
    result, estimate, start_count = shortlist.select_deepest(replace(first.context, deadline=deadline))
    result.notes.extend(sorted(shortlist.notes))
    # If the notion records its candidate, the estimate is in that form. Otherwise it gets the start's labels.
    if not context.is_candidate_recorded:
        estimate = with_labels_of(estimate, context.label_template)
    found = Deepest(
        estimate,
        result,
        start_depth=start_count / context.total,
        solves=shortlist.solves,
        seconds=time.time() - began,
        upper_bound=shortlist.upper_bound,
        stopped=shortlist.stopped,
    )
    if first.problem.skewness_note:
        notices.warn(first.problem.skewness_note)
    message = result.warning or _search_warning(found, shortlist.has_moved)
    if message:
        notices.warn(message)
        if message not in result.notes:
            result.notes.append(message)
    return found


def _search_warning(found: Deepest, has_moved: bool) -> str | None:
    """Return the reason why an estimate is probably not what the user wanted, if there is one."""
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
