import numpy as np
import pytest
from oracles import count_of, exact, least_count
from pymanopt import optimizers

import depthmodel as dm


@pytest.mark.parametrize(
    "name", ["SteepestDescent", "ConjugateGradient", "TrustRegions", "NelderMead", "ParticleSwarm"]
)
def test_a_pymanopt_optimizer_runs_without_printing_or_touching_the_global_generator(name, capsys):
    calls = []

    class Watched(getattr(optimizers, name)):
        def run(self, problem, **options):
            calls.append(problem)
            return super().run(problem, **options)

    rows, state = np.random.default_rng(0).normal(size=(30, 3)).round(3), np.random.get_state()[1].copy()
    count = count_of(
        dm.catalog.halfspace([0, 0, 0], rows), method="alternating", effort="fast", optimizer=Watched()
    )
    assert calls and 0 <= count - least_count(exact(rows)) <= 2
    assert capsys.readouterr() == ("", "") and np.array_equal(np.random.get_state()[1], state)
