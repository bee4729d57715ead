"""Steps to candidates at which samples are tied, and so count on both sides."""

from abc import ABC, abstractmethod

import numpy as np

from depthmodel.analysis.maximising.model import LinearModel
from depthmodel.analysis.maximising.probes import Probe
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms

_MAX_TIES = 1000


class Ties(ABC):
    """A family of ties. Tie ``i`` holds where ``normals[i] @ step + gaps[i] == 0``."""

    def __init__(self, model: LinearModel, normals: Array) -> None:
        self.model, self.normals = model, normals
        self.gaps = self._gaps(model.influences)

    @abstractmethod
    def _gaps(self, influences: Array) -> Array:
        """Return how far each tie is from holding, given all influences."""

    def draw(self, centre: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Choose sets of ties, mostly near `centre`. Return them, and the nearest step to each."""
        total, rank, dimension = self.normals.shape
        size = min(max(dimension // rank, 1), total)
        if size > 1 and rng.random() < 0.25:
            size = int(rng.integers(1, size))
        gaps = self.gaps + self.normals @ centre
        reach = np.geomspace(
            min(size + 2, total), min(total, _MAX_TIES if rng.random() < 0.3 else 8 * size + 10), count
        )
        reach = np.rint(reach)
        keys = rng.random((count, int(reach[-1]))) + (np.arange(int(reach[-1])) >= reach[:, None])
        chosen = row_norms(gaps).argsort()[keys.argpartition(size - 1, axis=1)[:, :size]]
        systems = self.normals[chosen].reshape(count, -1, dimension)
        gram = systems @ systems.swapaxes(1, 2) + 1e-13 * np.eye(systems.shape[1])
        return chosen, centre - (
            systems.swapaxes(1, 2) @ np.linalg.solve(gram, gaps[chosen].reshape(count, -1, 1))
        )[..., 0]

    def reach(self, chosen: Array, step: Array) -> Probe | None:
        """Take a step, and correct it until the chosen ties hold to the last digit."""
        model, probe = self.model, self.model.probe(step)
        inverse = np.linalg.pinv(self.normals[chosen].reshape(-1, model.dimension), rcond=1e-7)
        previous = np.inf
        for _ in range(3 if model.chart.is_flat else 8):
            if probe is None:
                break
            correction = -inverse @ self._gaps(model.influences_of(probe))[chosen].ravel()
            if not 0 < (length := float(np.linalg.norm(correction))) < previous / 2:
                break
            previous, step = length, step + correction
            probe = (
                model.probe(correction, probe.candidate) if model.chart.is_flat else model.probe(step)
            ) or probe
        return probe


class VanishingSamples(Ties):
    """Samples whose influence is zero: the fit passes through them."""

    def __init__(self, model: LinearModel) -> None:
        left, values, right = np.linalg.svd(model.jacobian, full_matrices=False)
        ranks = (values > 1e-3 * values[:, :1]).sum(axis=1)
        rank = max(int(np.median(ranks)), 1)
        self._samples = np.flatnonzero(ranks >= rank)
        self._maps = (left[self._samples, :, :rank] / values[self._samples, None, :rank]).swapaxes(1, 2)
        super().__init__(model, right[self._samples, :rank])

    def _gaps(self, influences: Array) -> Array:
        return (self._maps @ influences[self._samples, :, None])[..., 0]


class OpposedPairs(Ties):
    """Pairs of planar influences that point opposite ways: a location lies between two samples."""

    def __init__(self, model: LinearModel) -> None:
        influences, jacobian = model.influences, model.jacobian
        first, second = np.nonzero(np.triu(influences @ influences.T < 0))
        turned = influences[:, ::-1] * [-1, 1]
        normals = np.einsum("ia,iad->id", turned[first], jacobian[second]) - np.einsum(
            "ia,iad->id", turned[second], jacobian[first]
        )
        norms = row_norms(normals)
        distances = np.abs((turned[first] * influences[second]).sum(axis=1)) / np.maximum(norms, 1e-300)
        kept = distances.argsort()[: min(_MAX_TIES, np.count_nonzero(norms))]
        self._first, self._second, self._norms = first[kept], second[kept], norms[kept, None]
        super().__init__(model, (normals[kept] / self._norms)[:, None])

    def _gaps(self, influences: Array) -> Array:
        first, second = influences[self._first], influences[self._second]
        return (first[:, :1] * second[:, 1:] - first[:, 1:] * second[:, :1]) / self._norms


def families(model: LinearModel) -> list[Ties]:
    """Return the kinds of tie that can raise this model's count."""
    if not model.base.form.is_counting:
        return []
    found: list[Ties] = [VanishingSamples(model)]
    if model.influences.shape[1] == 2 == found[0].normals.shape[1] and len(model.influences) <= 500:
        found.append(OpposedPairs(model))
    return [ties for ties in found if len(ties.normals)]
