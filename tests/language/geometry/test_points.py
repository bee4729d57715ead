import numpy as np
import pytest
from oracles import count_of
from pymanopt.manifolds import Stiefel

import depthmodel as dm
from depthmodel import catalog

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


def test_a_rounded_frame_gives_the_clean_depth(rng):
    cloud, frame = rng.normal(size=(60, 3)) * [3, 2, 1], np.linalg.qr(rng.normal(size=(3, 2))).Q
    clean, U = count_of(catalog.principal_component((np.zeros(3), frame), cloud)), frame.round(4)
    assert count_of(catalog.principal_component((np.zeros(3), U), cloud)) == clean
    v, V = dm.Direction(3), dm.Direction(Stiefel(3, 2), at=U)
    problem = dm.Problem(
        dm.Depth(dm.inner(v, cloud @ U @ U.T - cloud) - dm.inner(V, dm.outer(cloud, cloud @ U)))
    )
    assert count_of(problem) == clean and "moved onto its manifold" in str(problem.result)
    with pytest.raises(dm.DeclarationError, match="orthonormal"):
        catalog.principal_component((np.zeros(3), frame.round(1)), cloud)
    assert catalog.principal_component((np.zeros(3), frame.round(1)), cloud, tolerance=0.2).solve() > 0
