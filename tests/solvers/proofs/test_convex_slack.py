import itertools

import cvxpy as cp
import pytest
from oracles import count_of, count_with_vertices, exact, sphere_grid
from tied_samples import samples, slack_parts

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.convex_slack import CurvedSearch


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("closed_form", [True, False])
def test_the_bounds_of_the_curved_search_rise_to_the_depth_and_no_further(sense, closed_form):
    """A box is not curved, but this search cannot tell, and its depth is known exactly."""
    corners = list(itertools.product((-2.5, 2.5), repeat=3))
    for rows, _ in samples(3, count=8 if closed_form else 2, size=20, reach=(30,)):
        truth = count_with_vertices(rows, exact(corners), sense)
        constrain = lambda s: [cp.abs(s) <= 2.5, *([] if closed_form else [cp.sum(s) <= 9])]  # noqa: E731
        problem, slack = slack_parts(rows, constrain, sense)
        search = CurvedSearch(problem, slack, 1 if sense == "min" else -1, 1.0, Target(truth + 1), Budget())
        assert max(search.run()) == truth


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_ball_of_slacks_in_three_dimensions_is_proven(sense, shortcuts, maybe_unaided, rng):
    rows, v, s = rng.integers(-4, 5, (25, 3)), dm.Direction(3), cp.Variable(3)
    problem = dm.Problem(dm.Depth(dm.inner(v, rows + s), slack=sense), [cp.norm(s) <= 0.77])
    margins = sphere_grid(3, 400_000) @ rows.T + (0.77 if sense == "max" else -0.77)
    assert count_of(problem, method="exact", shortcuts=shortcuts) == (margins >= 0).sum(axis=1).min()
