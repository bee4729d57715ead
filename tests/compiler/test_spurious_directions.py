import numpy as np
import pytest
from oracles import count_of
from pymanopt.manifolds import Stiefel

import depthmodel as dm


def test_a_real_influence_along_a_rotation_of_a_rounded_frame_stays_with_a_warning(rng):
    V = dm.Direction(Stiefel(4, 2), at=np.linalg.qr(rng.normal(size=(4, 2))).Q.round(3))
    across = (np.eye(4) - V.point @ V.point.T) @ rng.normal(size=(80, 4, 2))
    rotations = 1e-5 * rng.uniform(1, 2, (80, 1, 1)) * (V.point @ [[0, 1], [-1, 0]])
    with pytest.warns(dm.DepthWarning, match=r"frame was rounded.*\.point"):
        assert count_of(dm.Problem(dm.Depth(dm.inner(V, across + rotations)))) == 0
