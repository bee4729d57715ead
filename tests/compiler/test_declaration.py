import cvxpy as cp
import numpy as np
import pytest
from pymanopt.manifolds import Sphere, Stiefel
from small_margins import R, T, plain

import depthmodel as dm


def invalid_declarations():
    v, w, s, frame = dm.Direction(3, name="v"), dm.Direction(3), cp.Variable(3, name="s"), np.eye(3)[:, :2]
    each = cp.Variable((18, 3))
    return {
        r"inner\(v, array\(18, 2\)\).*Pass shape": lambda: dm.inner(v, R),
        "18.*17": lambda: plain(dm.inner(v, T) + dm.inner(v, T[1:])).solve(),
        "sample axis": lambda: plain(dm.inner(v, T[0])).solve(),
        "not on the Sphere.*unit norm": lambda: dm.Direction(Sphere(3), at=[1, 1, 0]),
        "orthonormal columns": lambda: dm.Direction(Stiefel(3, 2), at=frame + 0.1),
        r"shape \(2,\)": lambda: dm.Direction(Sphere(3), at=[1, 0]),
        "at=point": lambda: dm.Direction(Sphere(3)),
        "positive sizes": lambda: dm.Direction(0),
        "slack is not affine": lambda: plain(dm.inner(v, T + cp.square(s))),
        "holds a direction": lambda: plain(dm.inner(v, T + w)),
        "not convex": lambda: plain(dm.inner(v, T + s), [cp.norm(s) >= 1]),
        "integer": lambda: plain(dm.inner(v, T + cp.Variable(3, integer=True))),
        "mixes": lambda: plain(dm.inner(v, T + s), [v + s == 0]),
        "not convex by the DCP": lambda: plain(dm.inner(v, T), [cp.norm(v) >= 1]),
        "no unit direction": lambda: plain(dm.inner(v, T), [v[0] >= 1.1]).solve(),
        "margin lacks": lambda: plain(dm.inner(v, T), [w >= 0]),
        "infeasible.*s <= 0": lambda: plain(dm.inner(v, T + s), [s >= 1e-12, s <= 0]).solve(),
        "empty": lambda: plain(dm.inner(v, T), [v >= 0, cp.sum(v) <= 0]).compile(),
        "dimension 0": lambda: plain(dm.inner(dm.Direction(Sphere(1), at=[1]), T[:, :1])).solve(),
        "differs by sample": lambda: plain(
            dm.inner(v, T + each), [cp.norm(each, "fro") <= 1], slack="max"
        ).solve(),
        "no value": lambda: plain(dm.inner(v, T + cp.Parameter(3))).solve(),
        "cannot be added": lambda: dm.inner(v, T) + np.ones(3),
        "Direction itself": lambda: dm.inner(2 * v, T),
        "dm.Depth": lambda: dm.Problem(dm.inner(v, T)),
        "not a CVXPY constraint": lambda: plain(dm.inner(v, T), [True]),
        "holds a variable": lambda: dm.outer(T, each),
        "complex": lambda: plain(dm.inner(v, 1j * T)).solve(),
        "not a quadratic": lambda: plain(dm.inner(v, T), curvature=dm.quadratic(v, lambda u: T @ u)).solve(),
    }


@pytest.mark.parametrize("message", invalid_declarations())
def test_an_invalid_declaration_names_its_cause(message):
    with pytest.raises(dm.DeclarationError, match=message):
        invalid_declarations()[message]()
