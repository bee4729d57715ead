"""Collect the candidates that may be the deepest, and choose among them by solving them again.

The counts that a search reports are upper bounds, and the search favours the candidates whose count it
overstates. So `deepest` keeps every candidate that was ever the incumbent in a `Shortlist`. At the end, the
candidate with the highest bound is solved more carefully. If that lowers its count below the bound of another
candidate, the other is solved too, and so on. The start always stays on the list, so the estimate is never
less deep than the start, and is the start itself if nothing is deeper.

That careful solve is the *final solve*, which `confirm_depth` makes. For a notion of location, as
`location_notions` defines it, the median of its points also joins the list.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from depthmodel.analysis.deepest import location_notions
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate, SearchContext
from depthmodel.analysis.deepest.local_search import ScoredCandidate
from depthmodel.analysis.deepest.rounds import SearchReport
from depthmodel.analysis.final_solve import confirm_depth, seconds_until
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.inputs.data import Data
from depthmodel.problem.result import Result
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE

# After this many candidates have had their final solve, only the start may still get one. Such a solve is
# slow, but a single one would not do, since the first candidate's count may have been overstated.
_MAX_FINAL_SOLVES = 4


class Shortlist:
    """The candidates that may be the deepest, and what else is known from the search.

    Attributes
    ----------
    entries : list of ScoredCandidate
        The start, and then the candidates in the order in which they were found.
    witnesses : ndarray
        All witnesses so far, one per row.
    solves : int
        About how many depths were computed. The final solve of an entry counts once, though it may take
        three.
    upper_bound : float
        It is proven that no candidate has a greater depth.
    is_complete : bool
        Whether no local search is wanted. `add_median` sets it if the Tukey median is proven to be deepest
        among the points and has the same depth under the notion, or if the median's search was stopped.
    has_moved : bool
        Whether a change of the candidate was seen to change the problem.
    stopped : {None, "time_limit", "interrupted"}
        Why the search ended early.
    notes : frozenset of str
        What was left out because of the problem's size, for the user to read.
    """

    def __init__(self, start: DeclaredCandidate, start_result: Result) -> None:
        self.entries = [ScoredCandidate(start.context.count_of(start_result), start.candidate)]
        self.witnesses = start_result.direction[None]
        self.solves = 1
        self.upper_bound = 1.0 if start.counts_signs else math.inf
        self.is_complete = False
        self.has_moved = False
        self.stopped: str | None = None
        self.notes: frozenset[str] = frozenset()
        self._start_result = start_result
        self._has_median = False
        # These entries, by position, have had their final solve already.
        self._final_results: dict[int, Result] = {}

    def best(self) -> ScoredCandidate:
        """Return the entry with the highest bound on its count. Of equal entries, return the latest."""
        return max(reversed(self.entries), key=lambda entry: entry.count_bound)

    def add_report(self, report: SearchReport) -> None:
        """Add what the rounds of local searches have found. Their witnesses include those known before."""
        self.solves += len(report.witnesses) - len(self.witnesses)
        self.entries = self.entries + report.improvements
        self.witnesses = report.witnesses
        self.has_moved = self.has_moved or report.has_moved
        self.stopped = report.stopped
        self.notes |= report.notes

    def add_median(self, start: DeclaredCandidate, points: Data, progress: bool | None) -> SearchContext:
        """Add the median of the `points` of a notion of location, and return the context to search on in.

        For a count of signs this is the Tukey median, and else the coordinatewise median. If the points lie
        in a proper affine subspace, that becomes the space of the context.
        """
        context = start.context
        cloud = PointCloud(points)
        if cloud.dimension < points.shape[1]:
            context = replace(context, space=location_notions.AffineHull(cloud))
        median = None
        if start.counts_signs:
            median = location_notions.median_of(cloud, start, seconds_until(context.deadline), progress)
            centre = median.estimate
            self.solves += median.solves
            self.stopped = median.stopped
        else:
            centre = context.space.admit(np.median(points.value, axis=0))
        self.has_moved = True

        if median is not None and location_notions.is_halfspace_depth(start.context):
            # The median was solved under this very notion, so its result and its bound carry over.
            result = median.result
            self.upper_bound = median.upper_bound
            # The median was solved by the default method. Any other method still needs a final solve.
            if context.depth.settings.method == "auto":
                self._final_results[len(self.entries)] = result
        else:
            declared = context.try_declare(centre, admit=False)
            if declared is None:
                return start.context
            result = declared.solve(self.witnesses[0], method="alternating", effort="normal")

        self.entries.append(ScoredCandidate(context.count_of(result), centre))
        self._has_median = median is not None
        self.witnesses = np.vstack([self.witnesses, result.direction])
        is_maximum = (
            median is not None and median.is_maximum and abs(result.depth - median.depth) < AGREEMENT_RTOL
        )
        self.is_complete = is_maximum or self.stopped is not None
        return context

    def select_deepest(self, context: SearchContext) -> tuple[Result, Any, float]:
        """Give the best entries their final solves, until one of them stays the best.

        Return its result, its candidate, and the least count that is known for the start.
        """
        counts = [entry.count_bound for entry in self.entries]
        results = dict(self._final_results)
        for index, result in results.items():
            counts[index] = context.count_of(result)
        while True:
            index = max(reversed(range(len(counts))), key=counts.__getitem__)
            # Nothing justifies a move to a candidate that is no deeper, unless that is the Tukey median.
            if not self._has_median and counts[index] <= counts[0] + NEGLIGIBLE * context.total:
                index = 0
            if index in results:
                return results[index], self.entries[index].candidate, counts[0]
            is_exhausted = len(results) >= _MAX_FINAL_SOLVES or (len(results) > 0 and context.is_out_of_time)
            if is_exhausted and index > 0:
                counts[index] = -math.inf  # The entry will get no final solve, so it cannot be chosen.
            else:
                results[index] = self._solve_entry(context, index)
                counts[index] = context.count_of(results[index])

    def _solve_entry(self, context: SearchContext, index: int) -> Result:
        """Give one entry its final solve, starting from the recent witness that gives it the least count."""
        declared = DeclaredCandidate(context, self.entries[index].candidate)
        declared.compiled.assign(declared.tightest_witnesses(self.witnesses, 1)[0])
        cold_result = None
        # The start has had its solve from a cold start already, unless that was cut short.
        if index == 0 and not self._start_result.stopped:
            cold_result = self._start_result
        result = confirm_depth(context.depth, declared.problem, context.deadline, cold_result)
        self.solves += 1
        # Without this witness, an entry that is only as deep could pass for deeper.
        self.witnesses = np.vstack([self.witnesses, result.direction])
        return result
