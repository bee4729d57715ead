"""The candidates that may be the deepest, and the final solves that choose among them."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from depthmodel.analysis.deepest import location_notions as locations
from depthmodel.analysis.deepest.declared_candidate import Probe, Search
from depthmodel.analysis.deepest.local_search import Found
from depthmodel.analysis.deepest.rounds import Outcome
from depthmodel.analysis.final_solve import seconds_until, settle
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.inputs.data import Data
from depthmodel.problem.result import Result
from depthmodel.utilities.tolerances import AGREEMENT

_FINALISTS = 4  # The search favours the candidates whose depth it overstates, so several are solved again.


class Contest:
    """The candidates that may be the deepest, the start first, and the witnesses that bound them."""

    def __init__(self, start: Any, first: Result) -> None:
        self.entries = [Found(first.count, start)]
        self.witnesses = first.direction[None]
        self.solves = 1
        self._first = first
        self.is_over, self.has_moved = False, False
        self.stopped: str | None = None
        self.notes = frozenset[str]()
        self._settled: dict[int, Result] = {}

    def leader(self) -> Found:
        """Return the entry with the greatest bound, and of equals the latest."""
        return max(reversed(self.entries), key=lambda entry: entry.bound)

    def add(self, outcome: Outcome) -> None:
        """Enter what the climbs have found."""
        self.solves += len(outcome.witnesses) - len(self.witnesses)
        self.entries, self.witnesses = self.entries + outcome.found, outcome.witnesses
        self.has_moved, self.stopped = self.has_moved or outcome.has_moved, outcome.stopped
        self.notes |= outcome.notes

    def locate(
        self, origin: Probe, points: Data, bound: float, progress: bool | None
    ) -> tuple[Search, float]:
        """Enter the middle of a notion's points. Return the search within their span, and a bound."""
        search, cloud, median = origin.search, Cloud(points), None
        if cloud.dimension < points.shape[1]:
            search = replace(search, space=locations.Span(cloud))
        if origin.is_counting:
            median = locations.median_of(cloud, origin, seconds_until(search.deadline), progress)
            middle, self.solves, self.stopped = median.estimate, self.solves + median.solves, median.stopped
        else:
            middle = search.space.admit(np.median(points.value, axis=0))
        self.has_moved = True
        if median and locations.is_halfspace_depth(origin.search):
            result, bound = median.result, median.upper_bound
            if search.depth.settings.method == "auto":
                self._settled[len(self.entries)] = result
        elif probe := search.probe(middle, admit=False):
            result = probe.solve(self.witnesses[0], method="alternating", effort="normal")
        else:
            return origin.search, bound
        self.entries.append(Found(result.count, middle))
        self.witnesses = np.vstack([self.witnesses, result.direction])
        is_as_deep = median is not None and median.is_maximum and abs(result.value - median.depth) < AGREEMENT
        self.is_over = is_as_deep or self.stopped is not None
        return search, bound

    def winner(self, search: Search) -> tuple[Result, Any, float]:
        """Solve the leaders again until one stays ahead. Return its result, it, and the start's count."""
        bounds, results = [entry.bound for entry in self.entries], dict(self._settled)
        for index, result in results.items():
            bounds[index] = result.count
        while (index := max(reversed(range(len(bounds))), key=bounds.__getitem__)) not in results:
            is_last = len(results) >= _FINALISTS or (len(results) > 0 and time.time() > search.deadline)
            if is_last and index > 0:
                bounds[index] = -math.inf
                continue
            probe = Probe(search, self.entries[index].candidate)
            probe.compiled.assign(probe.tightest(self.witnesses, 1)[0])
            plain = self._first if index == 0 and not self._first.stopped else None
            results[index] = settle(search.depth, probe.problem, search.deadline, plain)
            bounds[index], self.solves = results[index].count, self.solves + 1
        return results[index], self.entries[index].candidate, bounds[0]
