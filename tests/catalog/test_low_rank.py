import pytest
from oracles import count_of

import depthmodel as dm
from depthmodel import catalog


@pytest.mark.parametrize("slack", ["min", "max"])
def test_independent_influences_need_no_search(slack, rng, monkeypatch):
    monkeypatch.delattr("depthmodel.solvers.search.annealer.Annealer.run")
    design, responses = rng.normal(size=(2, 51, 9))
    problem = catalog.reduced_rank_regression(
        rng.normal(size=(9, 6)) @ rng.normal(size=(6, 9)), design, responses, slack
    )
    with pytest.warns(dm.DepthWarning, match="51 influences are linearly independent") as caught:
        assert count_of(problem) == 0
    assert len(caught) == 1 and problem.status == "exact"
