"""A linear surrogate of the margins around a candidate. It is exact for location and for regression."""

from typing import Any

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.maximising.probes import Probe
from depthmodel.linear_algebra import row_norms
from depthmodel.tolerances import DEPENDENCE, TINY
from depthmodel.typing import Array

_CHANGE = 1e-4  # Differences are taken at this relative change of the influences, within a factor of 10.
_DIFFERENCE_TRIES = 8  # Enough rescalings of a step to reach that change in any units.
_MOST_GROWTH = {"flat": 1e8, "curved": 100}  # In one rescaling, since a long step leaves a curved chart.
_MOST_SHRINKAGE = 1e-30  # In one rescaling, so that a step whose change overflowed does not become zero.
_DIFFERENCE_ERROR = 1e-3  # Beside the largest difference, what is smaller may be curvature and no slope.
_TIE = 1e-8  # A predicted margin this small beside its terms is zero, up to the differences' rounding.
_MAX_AXES = 80  # Influences in more dimensions are sketched at random, to bound the Jacobian's size.
_MAX_LEVERAGE = 5  # Times the median, so that a few samples do not set the scale of the steps.


class Surrogate:
    """Predicts, for a step from the `base`, the influences and the count along each known witness.

    Steps are scaled so that one of length 1 changes a typical influence by about its own size.

    Attributes
    ----------
    influences, jacobian : ndarray
        Of shapes ``(n, axes)`` and ``(n, axes, dimension)``, in whitened coordinates.
    margins, slopes, weights : ndarray
        Of shapes ``(witnesses, n)``, ``(witnesses, n, dimension)`` and ``(witnesses, n)``.
    walls, room : ndarray
        A step must have ``walls @ step <= room``.
    """

    def __init__(self, base: Probe) -> None:
        self.base, self.space = base, base.search.space
        self.chart = chart = self.space.chart(base.candidate)
        self._axes = base.compiled.axes(_MAX_AXES)
        self.influences = self.influences_of(base)
        count, norms = len(self.influences), row_norms(self.influences)
        self._sizes = np.maximum(norms, np.median(norms[norms > 0]) if norms.any() else 1.0)

        entries = np.abs(flattened(base.candidate))
        if not chart.is_flat or len(entries) != chart.dimension:
            entries = np.full(chart.dimension, np.median(entries))
        differences = [self._difference(index, _CHANGE * (entry or 1)) for index, entry in enumerate(entries)]
        self._neighbours, lengths, by_coordinate = zip(*differences)
        changes = np.stack(by_coordinate, axis=2)
        self._whitening = self._whiten(changes / self._sizes[:, None, None])
        self._to_chart = np.array(lengths)[:, None] * self._whitening
        self.jacobian, self.dimension = changes @ self._whitening, self._whitening.shape[1]

        self.walls, self.room = np.zeros((0, self.dimension)), np.zeros(0)
        if chart.excess:
            here = chart.excess(np.zeros(chart.dimension))
            slopes = np.array([chart.excess(step) - here for step in np.diag(lengths)]).T
            self.walls, self.room = slopes @ self._whitening, np.maximum(-here, 0)
        self._witnesses: list[Array] = []
        self.margins = self.weights = np.zeros((0, count))
        self.slopes = np.zeros((0, count, self.dimension))

    def influences_of(self, probe: Probe) -> Array:
        """Return a probe's influences in the surrogate's coordinates."""
        return probe.compiled.fixed_margins(self._axes).T

    def add(self, witnesses: Array) -> None:
        """Predict the margins along more witnesses."""
        margins = self.base.compiled.margins(witnesses)
        changes = [neighbour.compiled.margins(witnesses) - margins for neighbour in self._neighbours]
        self._witnesses += list(witnesses)
        self.margins = np.vstack([self.margins, margins])
        self.slopes = np.vstack([self.slopes, np.stack(changes, axis=2) @ self._whitening])
        self.weights = np.vstack([self.weights, self.base.compiled.weights(witnesses)])

    def counts(self, steps: Array, floor: float = -np.inf) -> Array:
        """Return each step's least count over the witnesses. One that falls to `floor` is left there."""
        least, alive = np.full(len(steps), np.inf), np.arange(len(steps))
        lengths = row_norms(steps)[:, None]
        for witness, margins, slopes in zip(self._witnesses[::-1], self.margins[::-1], self.slopes[::-1]):
            moved = margins + steps[alive] @ slopes.T
            moved[np.abs(moved) <= _TIE * (np.abs(margins) + lengths[alive] * np.abs(slopes).max(axis=1))] = 0
            least[alive] = np.minimum(least[alive], self.base.compiled.counts(witness[None], moved))
            alive = alive[least[alive] > floor]
            if not len(alive):
                break
        return least

    def probe(self, step: Array, start: Any = None) -> Probe | None:
        """Declare the candidate a step away, from the base or, in a flat chart, from `start`."""
        chart = self.chart if start is None else self.space.chart(start)
        if chart.dimension != self.chart.dimension:
            return None
        return self._declare(self.space.admit(chart.move(self._to_chart @ step)))

    def _declare(self, candidate: Any) -> Probe | None:
        """Return a candidate's probe, or None if the notion refuses it or gives it other directions."""
        probe = self.base.search.probe(candidate)
        return probe if probe and probe.compiled.size == self.base.compiled.size else None

    def _whiten(self, changes: Array) -> Array:
        """Return, as columns, the steps that change the influences by unit, uncorrelated, amounts."""
        leverage = row_norms(changes.reshape(len(changes), -1))
        changes /= np.maximum(leverage / (_MAX_LEVERAGE * np.median(leverage) or np.inf), 1)[:, None, None]
        stacked = changes.reshape(-1, self.chart.dimension) / len(changes) ** 0.5
        _, values, vectors = np.linalg.svd(stacked, full_matrices=False)
        # Along the rest, such as rotations within a subspace, nothing changes.
        acting = values > max((DEPENDENCE if self.chart.is_flat else _DIFFERENCE_ERROR) * values[0], TINY)
        return vectors[acting].T / values[acting]

    def _difference(self, index: int, length: float) -> tuple[Probe, float, Array]:
        """Find a step along one coordinate that changes the influences measurably, but only a little."""
        found = self.base, length, 0 * self.influences
        kind = "flat" if self.chart.is_flat else "curved"
        for _ in range(_DIFFERENCE_TRIES):
            neighbour = self._declare(self.chart.move(length * np.eye(1, self.chart.dimension, index)[0]))
            if neighbour is None:
                length /= -10
                continue
            change = self.influences_of(neighbour) - self.influences
            found, relative = (neighbour, length, change), row_norms(change) / self._sizes
            moved = relative[relative > _DIFFERENCE_ERROR * relative.mean()]
            size = np.median(moved) if len(moved) else 0.0
            # A curved chart is in units of its manifold, so a long step that does nothing there is null.
            is_null = kind == "curved" and abs(length) > 10 * _CHANGE and size < DEPENDENCE
            if is_null or _CHANGE / 10 < size < 10 * _CHANGE:
                break
            length *= np.clip(_CHANGE / max(size, TINY), _MOST_SHRINKAGE, _MOST_GROWTH[kind])
        return found
