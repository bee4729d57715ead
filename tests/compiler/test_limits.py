"""A size limit refuses before the memory is spent, and a time limit steers around work that cannot stop."""

import subprocess
import sys

import numpy as np
import pytest

import depthmodel as dm

CAPPED = """
import resource
import cvxpy as cp, numpy as np, depthmodel as dm
from pymanopt.manifolds import *

with open("/proc/self/statm") as status:
    used = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))

def solve(v, influence, slack=None, constraints=(), **options):
    margin = dm.inner(v, influence) if slack is None else dm.inner(v, influence) + dm.inner(v, slack)
    dm.Problem(dm.Depth(margin, **options), constraints).solve()

v, w, long = dm.Direction(2), dm.Direction(20_000), dm.Direction(200_000)
V = dm.Direction(SymmetricPositiveDefinite(200), at=np.eye(200) * 2)
D, s = cp.Variable((2, 100_000)), cp.Variable(200_000)
for declare in (
    lambda: dm.Direction(Sphere(3 * 10**8), at=[1]),
    lambda: dm.Direction(FixedRankEmbedded(10**5, 10**5, 1), at=[1]),
    lambda: dm.curvature(lambda b, x: b @ x, w, np.ones((3, 20_000)), at=np.ones(20_000)),
    lambda: solve(w, np.ones((3, 20_000)), constraints=[w >= 0]),
    lambda: solve(w, np.ones((3, 20_000)), constraints=[w[k:k + 1000] >= 0 for k in range(0, 20_000, 1000)]),
    lambda: solve(v, np.ones((100_000, 2)), D.T, [cp.abs(D) <= 1]),
    lambda: solve(long, np.ones((3, 200_000)), cp.cumsum(s), [cp.abs(s) <= 1]),
    lambda: solve(V, np.ones((3, 200, 200)), phi="ramp"),
):
    try:
        declare()
    except dm.DepthError as error:
        print("size limit" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The memory cap is Linux's.")
def test_each_size_limit_refuses_before_the_memory_is_spent():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert done.stdout.split() == ["True"] * 8, done.stderr


@pytest.mark.parametrize("phi", ["indicator", "sigmoid"])
def test_a_short_time_limit_leaves_a_large_problem_unwhitened(phi, rng, capsys):
    problem = dm.catalog.halfspace(np.zeros(600), rng.normal(size=(2000, 600)), phi=phi)
    problem.solve(effort="fast", time_limit=0.2, verbose=True)
    assert "kept factored" in capsys.readouterr().out and problem.result.verify()


def test_a_long_sum_needs_no_probing(rng):
    v, weights = dm.Direction(200_000), rng.normal(size=200_000)
    problem = dm.Problem(
        dm.Depth(dm.inner(v, rng.normal(size=(3, 200_000)))), [weights @ v == 0, v.sum() == 0]
    )
    with pytest.warns(dm.DepthWarning, match="independent"):
        assert problem.solve() == 0
    assert abs(weights @ v.value) + abs(v.value.sum()) < 1e-9
