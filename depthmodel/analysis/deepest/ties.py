"""Steps to candidates at which samples are tied, and so count on both sides."""

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.finite_differences import DIFFERENCE_ERROR
from depthmodel.analysis.deepest.linearisation import Surrogate
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import NEGLIGIBLE, SUM_ROUNDING, TINY

_POOL, _POOL_PER_TIE = 10, 8  # The nearest ties that a set is drawn from, where the surrogate is best.
_CORRECTIONS = {"flat": 3, "curved": 8}  # Newton steps, which on a manifold keep an outdated Jacobian.
_JOINT_CORRECTIONS = 6  # A gap within its rounding reads as zero, so each step only goes part of the way.
_NEARLY_ZERO = 1e-8  # An entry this small, in the surrogate's units, may be meant to be zero.
_DEPENDENT_TIES = 1e-7  # The normals come from differences, so ties that are this near to parallel are one.
_CONCENTRATIONS, _EXACT_GAIN = 4, 0.02  # Refits to the best half; and what an exact one leaves of its gaps.


class Ties:
    """The samples whose influence can be zero, so that the fit passes through them.

    Tie ``i`` holds where ``normals[i] @ step + gaps[i] == 0``.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate = surrogate
        left, values, right = np.linalg.svd(surrogate.jacobian, full_matrices=False)
        ranks = (values > DIFFERENCE_ERROR * values[:, :1]).sum(axis=1)
        rank = max(int(np.median(ranks)), 1)
        self._samples = np.flatnonzero(ranks >= rank)
        self._to_gaps = (left[self._samples, :, :rank] / values[self._samples, None, :rank]).mT
        self.normals = right[self._samples, :rank]
        self.gaps = self._gaps_of(surrogate.influences)

    def draw(self, radius: float, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Choose sets of ties near the base. Return those within reach, and the step to each."""
        total, rank, dimension = self.normals.shape
        size = min(max(dimension // rank, 1), total)
        widest = _POOL + _POOL_PER_TIE * size
        # Each set is a random subset of its own pool of nearest ties: those with the least keys.
        pools = np.rint(np.geomspace(min(size + 2, total), min(widest, total), count)).astype(int)
        keys = rng.random((count, pools[-1]))
        keys[np.arange(pools[-1]) >= pools[:, None]] += 1
        chosen = row_norms(self.gaps).argsort()[keys.argpartition(size - 1, axis=1)[:, :size]]
        systems = self.normals[chosen].reshape(count, -1, dimension)
        gram = systems @ systems.mT + SUM_ROUNDING * np.eye(systems.shape[1])
        steps = -(systems.mT @ np.linalg.solve(gram, self.gaps[chosen].reshape(count, -1, 1)))[..., 0]
        allowed = (steps @ self.surrogate.walls.T <= self.surrogate.room + NEGLIGIBLE).all(axis=1)
        allowed &= np.linalg.norm(steps, axis=1) <= radius
        return chosen[allowed], steps[allowed]

    def nearest_vertex(self) -> tuple[Array, Array]:
        """Go to the nearest tie that keeps the earlier ones, until no freedom is left.

        Return the ties, and the step at which they hold.
        """
        _, rank, dimension = self.normals.shape
        step = np.zeros(dimension)
        pool = row_norms(self.gaps).argsort()[: _POOL + _POOL_PER_TIE * dimension // rank]
        free_normals = self.normals[pool]  # What is left of them beside those of the chosen ties.
        chosen = []
        for _ in range(max(dimension // rank, 1)):
            gaps = self.gaps[pool] + self.normals[pool] @ step
            lengths = row_norms(free_normals.reshape(len(pool), -1))
            distances = np.where(lengths > DIFFERENCE_ERROR, row_norms(gaps) / (lengths + TINY), np.inf)
            if np.isinf(distances[nearest := distances.argmin()]):
                break
            inverse = np.linalg.pinv(free_normals[nearest], rcond=_DEPENDENT_TIES)
            step = step - inverse @ gaps[nearest]
            free_normals = free_normals - free_normals @ inverse @ free_normals[nearest]
            chosen.append(pool[nearest])
        return np.array(chosen), step

    def reach(self, chosen: Array, step: Array) -> Probe | None:
        """Take a step, and correct it until the chosen ties hold to the last digit, and any near them."""
        surrogate, is_flat = self.surrogate, self.surrogate.chart.is_flat
        probe, previous = surrogate.probe(step), np.inf
        if probe is None:
            return None
        for _ in range(_CORRECTIONS["flat" if is_flat else "curved"]):
            correction = self._correction(probe, chosen)
            length = float(np.linalg.norm(correction))
            if not 0 < length < previous / 2:
                break
            (probe, step), previous = self._corrected(probe, step, correction), length
        near = np.flatnonzero(row_norms(self._gaps(probe)) <= surrogate.error)
        return self._on_all(probe, step, near) if len(near) > len(chosen) else probe

    def _on_all(self, probe: Probe, step: Array, near: Array) -> Probe:
        """Land on many ties at once. A fit through a few of them is too inaccurate at the others."""

        def missed(trial: Probe) -> int:
            return self._gaps(trial)[near].any(axis=1).sum()

        best = min(self._with_zeros(probe), probe, key=missed)
        for _ in range(_JOINT_CORRECTIONS):
            if not missed(best):
                break
            probe, step = self._corrected(probe, step, self._correction(probe, near))
            best = min(best, probe, key=missed)
        return best

    def _with_zeros(self, probe: Probe) -> Probe:
        """Set the entries that are nearly zero to zero. A tie can need that, and no correction reaches it."""
        surrogate = self.surrogate
        entries = flattened(probe.candidate)
        chart = surrogate.space.chart(probe.candidate)
        if not (chart.is_flat and len(entries) == chart.dimension == surrogate.chart.dimension):
            return probe
        is_noise = np.abs(entries) < _NEARLY_ZERO * row_norms(surrogate.to_chart)
        if not entries[is_noise].any():
            return probe
        return surrogate.base.neighbour(chart.move(-entries * is_noise)) or probe

    def _corrected(self, probe: Probe, step: Array, correction: Array) -> tuple[Probe, Array]:
        """Return the probe and the step after a correction. A flat chart adds it with less rounding."""
        if self.surrogate.chart.is_flat:
            return self.surrogate.probe(correction, probe.candidate) or probe, step + correction
        return self.surrogate.probe(step + correction) or probe, step + correction

    def _gaps(self, probe: Probe) -> Array:
        return self._gaps_of(self.surrogate.influences_of(probe))

    def _gaps_of(self, influences: Array) -> Array:
        """Return how far each tie is from holding, given the influences of all samples."""
        return (self._to_gaps @ influences[self._samples, :, None])[..., 0]

    def _correction(self, probe: Probe, chosen: Array) -> Array:
        normals = self.normals[chosen].reshape(-1, self.surrogate.dimension)
        return -np.linalg.lstsq(normals, self._gaps(probe)[chosen].ravel(), rcond=_DEPENDENT_TIES)[0]


def exact_fit(ties: Ties) -> Probe | None:
    """Reach a fit through the half of the samples that are best fitted, if there nearly is one.

    A few of them need not fix it: those of a low-rank fit repeat each other's equations.
    """
    gaps, (total, _, dimension) = ties.gaps, ties.normals.shape
    if total // 2 <= dimension:
        return None
    for _ in range(_CONCENTRATIONS):
        chosen = row_norms(gaps).argsort()[: total // 2]
        step = -np.linalg.lstsq(ties.normals[chosen].reshape(-1, dimension), ties.gaps[chosen].ravel())[0]
        gaps = ties.gaps + ties.normals @ step
    # Both sides are zero if half of the samples already lie on the fit. It may still miss the others.
    is_exact = row_norms(gaps[chosen]).max() <= _EXACT_GAIN * row_norms(ties.gaps[chosen]).max()
    return ties.reach(chosen, step) if is_exact else None
