"""Finite differences of the influences, over steps whose length suits the units of each coordinate."""

from typing import NamedTuple

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.spaces import Chart
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import DEPENDENCE, TINY

CHANGE = 1e-4  # Differences are taken at about this relative change of the influences.
DIFFERENCE_ERROR = 1e-3  # Beside the largest difference, what is smaller may be curvature and no slope.
_SHORTEST = 1e-10  # Of an entry. A shorter difference is mostly rounding.
_DIFFERENCE_TRIES = 8  # Enough rescalings of a step to reach that change in any units.
_MOST_GROWTH = {"flat": 1e8, "curved": 100}  # In one rescaling, since a long step leaves a curved chart.
_MOST_SHRINKAGE = 1e-30  # In one rescaling, so that a step whose change overflowed does not become zero.


class Difference(NamedTuple):
    """A neighbour along one coordinate, the length of the step to it, and the change of the influences."""

    neighbour: Probe
    length: float
    change: Array


class Differences:
    """Takes differences from a `base` along the coordinates of a chart, one at a time.

    Attributes
    ----------
    influences : ndarray
        Those of the base along the `axes`, with one row per sample.
    sizes : ndarray
        What the change of each sample's influence is compared with.
    entries : ndarray
        The size of the candidate along each coordinate.
    """

    def __init__(self, base: Probe, chart: Chart, axes: Array) -> None:
        self.base = base
        self.chart = chart
        self._axes = axes
        self.influences = self.influences_of(base)
        norms = row_norms(self.influences)
        self.sizes = np.maximum(norms, np.median(norms[norms > 0]) if norms.any() else 1.0)

        self.entries = entries = np.abs(flattened(base.candidate))
        if not chart.is_flat or len(entries) != chart.dimension:
            typical = entries[entries > 0].min() if chart.is_flat and entries.any() else np.median(entries)
            self.entries = np.full(chart.dimension, typical)

    def influences_of(self, probe: Probe) -> Array:
        """Return a probe's influences along the axes."""
        return probe.compiled.fixed_margins(self._axes).T

    def over(self, index: int, length: float) -> Difference | None:
        """Take the difference over a given step along one coordinate, unless the notion refuses that."""
        self.base.search.check_time()
        step = length * np.eye(1, self.chart.dimension, index)[0]
        neighbour = self.base.neighbour(self.chart.move(step), admit=False)
        if neighbour is None:
            return None
        return Difference(neighbour, length, self.influences_of(neighbour) - self.influences)

    def along(self, index: int, leeway: float) -> Difference:
        """Find a step along one coordinate whose relative change is `CHANGE`, within a factor of `leeway`."""
        entry = self.entries[index]
        kind = "flat" if self.chart.is_flat else "curved"
        length = CHANGE * (entry or 1)
        shortest = _SHORTEST * entry if self.chart.is_flat else 0.0
        found = Difference(self.base, length, 0 * self.influences)
        for _ in range(_DIFFERENCE_TRIES):
            if (difference := self.over(index, length)) is None:
                length /= -10
                continue
            found = difference
            relative = row_norms(difference.change) / self.sizes
            moved = relative[relative > DIFFERENCE_ERROR * relative.mean()]
            size = np.median(moved) if len(moved) else 0.0
            # A curved chart is in units of its manifold, so a long step that does nothing there is null.
            is_null = kind == "curved" and abs(length) > 10 * CHANGE and size < DEPENDENCE
            if is_null or CHANGE / leeway < size < leeway * CHANGE:
                break
            if size > CHANGE and abs(length) <= shortest:
                break
            length *= np.clip(CHANGE / max(size, TINY), _MOST_SHRINKAGE, _MOST_GROWTH[kind])
            length = np.copysign(max(abs(length), shortest), length)
        return found
