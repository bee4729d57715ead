"""A linear model of the margins around a candidate. It is exact for location and for regression."""

from typing import Any

import numpy as np

from depthmodel.analysis.maximising.probes import Probe, declared
from depthmodel.analysis.running import Notion
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.settings import Settings
from depthmodel.linear_algebra import row_norms
from depthmodel.spaces import Space

# The relative change of the influences at which differences are taken.
_CHANGE = 1e-4
_MAX_AXES = 80


class LinearModel:
    """Predicts, for a step, the influences and the count along each known witness.

    Steps are scaled so that one of length 1 changes a typical influence by about its own size.

    Attributes
    ----------
    influences, jacobian : ndarray
        Of shapes ``(n, axes)`` and ``(n, axes, dimension)``, in whitened coordinates.
    margins, slopes, weights : ndarray
        Of shapes ``(witnesses, n)``, ``(witnesses, n, dimension)`` and ``(witnesses, n)``.
    walls : tuple of ndarray
        A step must have ``walls[0] @ step <= walls[1]``.
    """

    def __init__(self, base: Probe, notion: Notion, space: Space, settings: Settings) -> None:
        self.base, self.notion, self.space, self.settings = base, notion, space, settings
        self.chart = space.chart(base.candidate)
        self.axes = _axes(base)
        self.influences = self.influences_of(base)
        norms = row_norms(self.influences)
        self.sizes = np.maximum(norms, np.median(norms[norms > 0]) if norms.any() else 1.0)
        entries = np.abs(flattened(base.candidate))
        if not self.chart.is_flat or len(entries) != self.chart.dimension:
            entries = np.full(self.chart.dimension, np.median(entries))
        differences = [self._difference(index, _CHANGE * (entry or 1)) for index, entry in enumerate(entries)]
        self._neighbours, lengths, changes = zip(*differences)
        changes_by_sample = np.stack(changes, axis=2)
        relative = changes_by_sample / self.sizes[:, None, None]
        # A few samples of high leverage must not set the scale of the steps.
        leverage = row_norms(relative.reshape(len(relative), -1))
        relative /= np.maximum(leverage / (5 * np.median(leverage) or np.inf), 1)[:, None, None]
        _, values, vectors = np.linalg.svd(
            relative.reshape(-1, len(lengths)) / len(relative) ** 0.5, full_matrices=False
        )
        # Along the rest, such as rotations within a subspace, nothing changes.
        acting = values > max((1e-11 if self.chart.is_flat else 1e-3) * values[0], 1e-300)
        self._whitening = vectors[acting].T / values[acting]
        self._to_chart = np.array(lengths)[:, None] * self._whitening
        self.dimension = int(acting.sum())
        self.jacobian = changes_by_sample @ self._whitening
        self.walls = np.zeros((0, self.dimension)), np.zeros(0)
        if excess := self.chart.excess:
            here = excess(np.zeros(len(lengths)))
            self.walls = (
                np.array([excess(step) - here for step in np.diag(lengths)]).T @ self._whitening,
                np.maximum(-here, 0),
            )
        count = len(self.influences)
        self.margins, self.weights = np.zeros((0, count)), np.zeros((0, count))
        self.slopes = np.zeros((0, count, self.dimension))

    def influences_of(self, probe: Probe) -> Array:
        """Return a probe's influences in the model's coordinates."""
        return probe.fixed_margins(self.axes).T

    def add(self, directions: Array) -> None:
        """Model the margins along more witnesses."""
        margins = self.base.margins(directions)
        changes = np.stack(
            [neighbour.margins(directions) - margins for neighbour in self._neighbours], axis=2
        )
        self.margins, self.slopes = (
            np.vstack([self.margins, margins]),
            np.vstack([self.slopes, changes @ self._whitening]),
        )
        self.weights = np.vstack([self.weights, self.base.weights(directions)])

    def counts(self, steps: Array, floor: float = -np.inf) -> Array:
        """Return each step's least count over the witnesses. One that falls to `floor` is left there."""
        least, alive = np.full(len(steps), np.inf), np.arange(len(steps))
        lengths = row_norms(steps)[:, None]
        for margins, slopes, weights in zip(self.margins[::-1], self.slopes[::-1], self.weights[::-1]):
            moved = margins + steps[alive] @ slopes.T
            moved[np.abs(moved) <= 1e-8 * (np.abs(margins) + lengths[alive] * np.abs(slopes).max(axis=1))] = 0
            least[alive] = np.minimum(least[alive], self.base.form.phi(moved) @ weights)
            if not len(alive := alive[least[alive] > floor]):
                break
        return least

    def probe(self, step: Array, start: Any = None) -> Probe | None:
        """Declare the candidate a step away, from the base or, in a flat chart, from `start`."""
        chart = self.chart if start is None else self.space.chart(start)
        if chart.dimension != self.chart.dimension:
            return None
        return self.declare(self.space.admit(chart.move(self._to_chart @ step)))

    def declare(self, candidate: Any) -> Probe | None:
        """Return a candidate's probe, or None if the notion refuses it."""
        probe = declared(self.notion, candidate, self.settings)
        return probe if probe and probe.form.space.size == self.base.form.space.size else None

    def _difference(self, index: int, length: float) -> tuple[Probe, float, Array]:
        """Find a step along one coordinate that changes the influences measurably, but only a little."""
        found = self.base, length, 0 * self.influences
        for _ in range(8):
            neighbour = self.declare(self.chart.move(length * np.eye(1, self.chart.dimension, index)[0]))
            if neighbour is None:
                length /= -10
                continue
            change = self.influences_of(neighbour) - self.influences
            relative = row_norms(change) / self.sizes
            size = float(np.median(relative[relative > 1e-3 * relative.mean()])) if relative.any() else 0.0
            found = neighbour, length, change
            # A curved chart is in units of its manifold, so a step that does little there is null.
            if (
                0.1 < size / _CHANGE < 10
                or size < 1e-7 * _CHANGE
                and not self.chart.is_flat
                and abs(length) > 1e-3
            ):
                break
            length *= np.clip(_CHANGE / max(size, 1e-300), 1e-30, 1e8 if self.chart.is_flat else 100)
        return found


def _axes(probe: Probe) -> Array:
    """Return directions that span the estimating equations, leaving out those a slack acts on."""
    frame = probe.plan.untouched
    frame = frame if frame and frame.size else probe.plan.search_space()[1]
    if frame is None or not frame.size:
        return probe.form.space.any_direction()[None]
    if frame.size <= _MAX_AXES:
        return frame.lift(np.eye(frame.size))
    return frame.lift(np.random.default_rng(0).normal(size=(_MAX_AXES, frame.size)))


def flattened(candidate: Any) -> Array:
    """Return the entries of a candidate's parts."""
    if isinstance(candidate, tuple | list):
        return np.concatenate([flattened(part) for part in candidate])
    return np.zeros(0) if candidate is None else np.ravel(candidate)
