from catalog_samples import FRAME, MU, A, Z

from depthmodel import catalog
from depthmodel.toolkit import fisher_bingham_moments


def test_known_parameters_are_left_out():
    assert catalog.kent((FRAME, 5, 1), Z, of="frame").compile().dimension == 3
    assert catalog.fisher_bingham((MU, 4, A), Z).compile().dimension == 8
    centred = Z - fisher_bingham_moments(4 * MU, A)[0]
    assert (
        catalog.fisher_bingham((MU, 4, A), Z, of=("mu", "kappa")).solve()
        == catalog.halfspace([0, 0, 0], centred).solve()
    )
