"""A linear surrogate of the margins around a candidate. It is exact for location and for regression."""

from typing import Any

import numpy as np

from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.finite_differences import CHANGE, DIFFERENCE_ERROR, Difference, Differences
from depthmodel.spaces import Chart
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, TINY

_LEEWAY = 10  # A finite difference may be this many times longer or shorter than intended.
_TIE = 1e-8  # A predicted margin this small beside its terms is zero, up to the differences' rounding.
_MOST_ERROR = 1e-4  # In its place, for a curved chart or where the terms of a fit cancel.
_MAX_LEVERAGE = 5  # Times the median, so that a few samples do not set the scale of the steps.
MAX_AXES = 80  # Influences in more dimensions are sketched at random, to bound the Jacobian's size.
_MAX_JACOBIAN = 2**19  # Entries. Beyond them the sketch has only two axes for each dimension of the steps.
_MAX_ENTRIES = 10**7  # That a surrogate may hold in all (80 MB), unless it has few dimensions.
_FEW_DIMENSIONS = 8  # A surrogate of so few takes memory in proportion to the data.
_WITNESSES_PER_DIMENSION = 10  # About so many are in a surrogate by the end of an ascent.
_FEWEST_PER_DIMENSION = 4  # A surrogate has room for so many witnesses, however many samples there are.


def is_large(probe: Probe) -> bool:
    """Tell whether a surrogate in all coordinates of a candidate would take too much memory."""
    dimension = probe.search.space.chart(probe.candidate).dimension
    # Each coordinate needs a neighbour's influences, and a slope for each witness and sample.
    per_coordinate = len(probe.compiled.weights()) * (
        probe.compiled.size + _WITNESSES_PER_DIMENSION * dimension
    )
    return dimension > _FEW_DIMENSIONS and dimension * per_coordinate > _MAX_ENTRIES


def _restricted(chart: Chart, basis: Array) -> Chart:
    """Return the chart whose coordinates move along the rows of `basis`."""
    excess = chart.excess
    return Chart(
        len(basis),
        lambda step: chart.move(step @ basis),
        chart.is_flat,
        (lambda step: excess(step @ basis)) if excess else None,
    )


class Surrogate:
    """Predicts, for a step from the `base`, the influences and the count along each known witness.

    Steps are scaled so that one of length 1 changes a typical influence by about its own size.
    They are confined to the span of any `basis`, whose rows are steps in the space's chart.
    If the number of `axes` is given, it predicts only the influences along those, and takes no witnesses.

    Attributes
    ----------
    influences, jacobian : ndarray
        Of shapes ``(n, axes)`` and ``(n, axes, dimension)``, in whitened coordinates.
    margins, slopes, weights : ndarray
        Of shapes ``(witnesses, n)``, ``(witnesses, n, dimension)`` and ``(witnesses, n)``.
    to_chart : ndarray
        Maps a step to the chart's coordinates.
    sensitivities : ndarray
        How much each coordinate of the chart changes the influences.
    error : float
        What is predicted to be this small, beside its terms, may be a tie.
    walls, room : ndarray
        A step must have ``walls @ step <= room``.
    capacity : int
        The most witnesses that it holds. Each one beyond them displaces the oldest.
    """

    def __init__(self, base: Probe, basis: Array | None = None, axes: int | None = None) -> None:
        self.base = base
        self.space = base.search.space
        self.is_restricted = basis is not None
        chart = self.space.chart(base.candidate)
        self.chart = chart = chart if basis is None else _restricted(chart, basis)
        slopes_per_axis = len(base.compiled.weights()) * chart.dimension
        self._takes_witnesses = axes is None
        if axes is None:
            axes = max(min(MAX_AXES, _MAX_JACOBIAN // slopes_per_axis), 2 * chart.dimension)
        self.capacity = max(_MAX_ENTRIES // slopes_per_axis, _FEWEST_PER_DIMENSION * chart.dimension)
        self._differences = Differences(base, chart, base.compiled.axes(axes))
        self.influences = self._differences.influences

        differences = [
            self._kept(self._differences.along(index, _LEEWAY)) for index in range(chart.dimension)
        ]
        lengths = self._linearise(differences)
        if self._is_ill_conditioned and (longer := self._long_differences(differences)):
            lengths = self._linearise(longer)

        self.walls, self.room = np.zeros((0, self.dimension)), np.zeros(0)
        if chart.excess:
            here = chart.excess(np.zeros(chart.dimension))
            slopes = np.array([chart.excess(step) - here for step in np.diag(lengths)]).T
            self.walls, self.room = slopes @ self._whitening, np.maximum(-here, 0)
        self.forget()

    def forget(self) -> None:
        """Drop all witnesses."""
        self._witnesses: list[Array] = []
        self.margins = self.weights = np.zeros((0, len(self.influences)))
        self.slopes = np.zeros((0, len(self.influences), self.dimension))

    @property
    def reach(self) -> float:
        """How far a step of length 1 can move a coordinate of the chart."""
        return float(row_norms(self.to_chart).max())

    @property
    def unseen_steps(self) -> Array:
        """Orthonormal rows that span the chart's steps which change no influence."""
        return span_and_complement(unit_rows(self._slopes))[1]

    def influences_of(self, probe: Probe) -> Array:
        """Return a probe's influences in the surrogate's coordinates."""
        return self._differences.influences_of(probe)

    def add(self, witnesses: Array) -> None:
        """Predict the margins along more witnesses."""
        assert self._takes_witnesses
        margins = self.base.compiled.margins(witnesses)
        slopes = np.empty((*margins.shape, len(self._neighbours)))
        for index, neighbour in enumerate(self._neighbours):
            self.base.search.check_time()
            slopes[:, :, index] = neighbour.compiled.margins(witnesses) - margins
        slopes = slopes @ self._whitening
        kept = slice(-self.capacity, None)
        self._witnesses = [*self._witnesses, *witnesses][kept]
        self.margins = np.vstack([self.margins, margins])[kept]
        self.slopes = np.vstack([self.slopes, slopes])[kept]
        self.weights = np.vstack([self.weights, self.base.compiled.weights(witnesses)])[kept]

    def counts(self, steps: Array, floor: float = -np.inf) -> Array:
        """Return each step's least count over the witnesses. One that falls to `floor` is left there."""
        least, alive = np.full(len(steps), np.inf), np.arange(len(steps))
        lengths = row_norms(steps)[:, None]
        for witness, margins, slopes in zip(self._witnesses[::-1], self.margins[::-1], self.slopes[::-1]):
            self.base.search.check_time()
            moved = margins + steps[alive] @ slopes.T
            terms = np.abs(margins) + lengths[alive] * np.abs(slopes).max(axis=1)
            moved[np.abs(moved) <= self.error * terms] = 0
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
        return self.base.neighbour(chart.move(self.to_chart @ step))

    def _kept(self, difference: Difference) -> Difference:
        """Let go of a difference's neighbour, which holds a copy of the data, unless witnesses need it."""
        return difference if self._takes_witnesses else difference._replace(neighbour=self.base)

    def _linearise(self, differences: list[Difference]) -> Array:
        """Find steps that change the influences by unit, uncorrelated, amounts. Return the lengths."""
        self._neighbours, steps, by_coordinate = zip(*differences)
        changes, lengths = np.stack(by_coordinate, axis=2), np.array(steps)
        relative = changes / self._differences.sizes[:, None, None]
        leverage = row_norms(relative.reshape(len(relative), -1))
        relative /= np.maximum(leverage / (_MAX_LEVERAGE * np.median(leverage) or np.inf), 1)[:, None, None]
        stacked = relative.reshape(-1, self.chart.dimension) / len(relative) ** 0.5
        self.sensitivities = np.linalg.norm(stacked, axis=0) / np.abs(lengths)
        _, values, vectors = np.linalg.svd(stacked, full_matrices=False)
        # Along the rest, such as rotations within a subspace or a dependent column, nothing changes.
        noise = DIFFERENCE_ERROR * values[0]
        if self.chart.is_flat:
            noise = PRODUCT_ROUNDING * (1 + values[0] + self._differences.entries @ self.sensitivities)
        acting = values > max(noise, TINY)
        self._is_ill_conditioned = values[-1] < max(CHANGE * values[0], noise / CHANGE)
        self.error = _MOST_ERROR
        if self.chart.is_flat:
            blur = noise / values[acting].min(initial=np.inf) if self._is_ill_conditioned else 0.0
            self.error = float(np.clip(blur, _TIE, _MOST_ERROR))
        self._whitening = vectors[acting].T / values[acting]
        self.to_chart, self._slopes = lengths[:, None] * self._whitening, self._whitening.T / lengths
        self.jacobian, self.dimension = changes @ self._whitening, self._whitening.shape[1]
        return lengths

    def _long_differences(self, differences: list[Difference]) -> list[Difference] | None:
        """Take the differences over whole steps, which rounding spoils less, if the influences are linear."""
        if not self.chart.is_flat or self.chart.excess or self.base.problem.slacks:
            return None
        # The terms of a fit may cancel, as for timestamps. A step has to be as large as they are.
        factor = max(self._differences.entries @ self.sensitivities, 1) / CHANGE
        longer = []
        for index, (_, length, change) in enumerate(differences):
            if (whole := self._differences.over(index, factor * length)) is None:
                return None
            if np.abs(whole.change - factor * change).max() > DIFFERENCE_ERROR * np.abs(whole.change).max():
                return None
            longer.append(self._kept(whole))
        return longer
