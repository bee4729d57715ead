import numpy as np
import pytest
from whole_samples import BETA, X, y

from depthmodel import catalog, penalties

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


def test_near_zeros_are_zeros_in_any_units():
    design, beta = X * [1, 1e6, 1e-3], BETA / [1, 1e6, 1e-3] + [0, 0, -1e-9]
    for notion, options in (
        (catalog.sparse_regression, {}),
        (catalog.nonnegative_regression, {}),
        (catalog.penalized_regression, {"penalty": penalties.Lasso(0.01)}),
    ):
        rough, clean = (notion(b, design, y, slack="max", **options) for b in (beta, beta * [1, 1, 0]))
        assert rough.solve() == clean.solve() and rough.result.details["support"] == [0, 1]
    assert catalog.sparse_regression(beta, design, y, zero_tol=0).details["support"] == [0, 1, 2]


@pytest.mark.parametrize(
    "rounded", [np.float32, lambda B: B.round(4), np.vectorize(lambda b: float(f"{b:.4g}"))]
)
def test_a_rounded_matrix_keeps_its_rank(rounded, rng):
    design, B = rng.normal(size=(50, 2)), np.outer(rng.normal(size=2), rng.normal(size=2))
    responses = design @ B + rng.normal(size=(50, 2))
    problem = catalog.reduced_rank_regression(rounded(B), design, responses)
    assert problem.solve() == catalog.reduced_rank_regression(B, design, responses).solve() > 0
    assert problem.result.details["rank"] == 1
    assert catalog.reduced_rank_regression(rounded(B), design, responses, rank_tol=0).details["rank"] == 2
    assert catalog.reduced_rank_regression([[0.5, 0.1], [0.2, 0.05]], design, responses).details["rank"] == 2
