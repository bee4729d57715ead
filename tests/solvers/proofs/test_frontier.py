import numpy as np

import depthmodel as dm
from depthmodel.solvers.proofs import frontier, linear


def test_memory_stays_bounded(rng, monkeypatch):
    problem, peaks, push = (
        dm.catalog.halfspace(np.zeros(5), rng.normal(size=(200, 5))),
        [0],
        frontier.Frontier.push,
    )

    def watched(self, cones):
        push(self, cones)
        peaks[-1] = max(peaks[-1], self._bytes)

    monkeypatch.setattr(frontier.Frontier, "push", watched)
    depth = problem.solve(method="exact")
    peaks.append(0)
    monkeypatch.setattr(linear, "MAX_BYTES", 10**5)
    assert problem.solve(method="exact") == depth and peaks[1] < 0.8 * peaks[0]
