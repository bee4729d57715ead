import numpy as np
import pytest
from oracles import count_of, least_count
from whole_samples import X, by_hand, y

import depthmodel as dm
from depthmodel import catalog

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


@pytest.mark.parametrize(
    "loss", [None, "huber", dm.losses.Custom(derivative=lambda eta, y: np.sign(eta - y))]
)
def test_samples_that_a_fit_passes_through_are_ties(loss):
    design, response = X / 7, y / 3
    beta = np.linalg.solve(design[:3], response[:3])
    residuals = np.sign(design @ beta - response) * (np.arange(26) >= 3)
    expected = least_count(X * residuals.astype(int)[:, None])
    assert count_of(catalog.regression(beta, design, response, loss)) == expected >= 3
    assert by_hand(design * (design @ beta - response)[:, None]) == expected


def test_a_logistic_residual_keeps_its_sign_far_out():
    labels = y > np.median(y)
    expected = least_count(X * (1 - 2 * labels.astype(int))[:, None])
    assert count_of(catalog.regression([0, 500, -400], X, labels, "logistic")) == expected
