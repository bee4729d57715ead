"""Time and tightness of the search under convex constraints and offsets, and the time to rank curves.

Each time is the median of several runs, and is compared with another from the same run. The comparison with
scikit-fda is left out unless that package is installed.
"""

import importlib.util
import time

import cvxpy as cp
import numpy as np

import depthmodel as dm

SEEDS = range(5)
N_RANDOM_DIRECTIONS = 100_000


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def seconds(function, repeats=5):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return np.median(times)


def around_first_axis(rng, count, size, max_tangent):
    """Directions whose angle with the first axis has at most this tangent, nearly uniform in that cap."""
    radii = max_tangent * rng.random((count, 1)) ** (1 / (size - 1))
    return unit(np.hstack([np.ones((count, 1)), radii * unit(rng.normal(size=(count, size - 1)))]))


def by_rejection(rng, count, draw, is_feasible):
    kept = []
    while sum(map(len, kept)) < count:
        directions = unit(draw(rng, count))
        kept.append(directions[is_feasible(directions)])
    return np.vstack(kept)[:count]


ROUGHNESS = np.arange(1, 11) ** 2.0
# For each case: its constraints, whether it has the offset of sphere depth, and random feasible directions.
CASES = {
    "1-norm ball": (
        lambda v: [cp.norm1(v) <= 1.8],
        False,
        lambda rng, k: by_rejection(
            rng, k, lambda rng, k: rng.normal(size=(k, 10)) ** 3, lambda U: abs(U).sum(axis=1) <= 1.8
        ),
    ),
    "ellipsoid": (
        lambda v: [cp.norm(cp.multiply(ROUGHNESS, v)) <= 10],
        False,
        lambda rng, k: by_rejection(
            rng,
            k,
            lambda rng, k: rng.normal(size=(k, 10)) / np.hypot(ROUGHNESS, 3),
            lambda U: np.linalg.norm(U * ROUGHNESS, axis=1) <= 10,
        ),
    ),
    "cap": (lambda v: [v[0] >= 0.8], False, lambda rng, k: around_first_axis(rng, k, 10, 0.75)),
    "second-order cone": (
        lambda v: [cp.norm(v[1:]) <= 0.6 * v[0]],
        False,
        lambda rng, k: around_first_axis(rng, k, 10, 0.6),
    ),
    "offset": (lambda v: [], True, lambda rng, k: unit(rng.normal(size=(k, 10)))),
}


def search(T, constrain=lambda v: [], offset=None):
    v = dm.Direction(T.shape[1])
    margin = dm.inner(v, T) if offset is None else dm.inner(v, T) + offset
    return dm.Problem(dm.Depth(margin), constrain(v)).solve("alternating")


def constrained_searches():
    print("| 1000 x 10 | time over the plain search's | count | least of 100,000 random directions |")
    print("| --- | --- | --- | --- |")
    for name, (constrain, has_offset, draw) in CASES.items():
        rows = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            T = rng.normal(size=(1000, 10)) + 0.2 * rng.normal(size=10)
            offset = -(T**2).sum(axis=1) / 20 if has_offset else None
            ratio = seconds(lambda: search(T, constrain, offset)) / seconds(lambda: search(T))  # noqa: B023
            blocks = np.split(draw(rng, N_RANDOM_DIRECTIONS), 20)
            least = min((U @ T.T + (offset if has_offset else 0) >= 0).sum(axis=1).min() for U in blocks)
            rows.append((ratio, 1000 * search(T, constrain, offset), least))
        ratios, ours, random = np.array(rows).T
        looser = np.count_nonzero(ours > random + 0.5)
        print(
            f"| {name} | {ratios.min():.1f} to {ratios.max():.1f} | {ours.mean():.0f} | "
            f"{random.mean():.0f}, and lower in {looser} of {len(SEEDS)} samples |"
        )


def nonnegative_directions():
    print("\n| v >= 0 | time over the plain search's | count |\n| --- | --- | --- |")
    for shape in [(1000, 100), (2000, 300), (2000, 600)]:
        T = np.random.default_rng(0).normal(size=shape)
        ratio = seconds(lambda: search(T, lambda v: [v >= 0]), 3) / seconds(lambda: search(T), 3)  # noqa: B023
        print(f"| {shape[0]} x {shape[1]} | {ratio:.1f} | {shape[0] * search(T, lambda v: [v >= 0]):.0f} |")


def ranking_of_curves():
    curves = np.random.default_rng(0).normal(size=(500, 100)).cumsum(axis=1)
    ours = seconds(lambda: dm.evaluate(dm.catalog.integrated, curves, curves), 21)
    print(f"\n500 curves of 100 points: {1000 * ours:.1f} ms")
    if importlib.util.find_spec("skfda") is None:
        return
    from skfda import FDataGrid
    from skfda.exploratory.depth import IntegratedDepth

    def theirs():
        return IntegratedDepth()(FDataGrid(curves))

    print(f"That is {ours / seconds(theirs, 21):.2f} times the time of scikit-fda's IntegratedDepth.")
    # Their depth at one time is 1 - |1/2 - F(x)|, and they integrate by Simpson's rule.
    from scipy.integrate import simpson

    weights = simpson(np.eye(100), x=np.linspace(0, 1, 100))
    others = curves + 1e-9  # No sample ties with these, and F is the same as at the curves themselves.
    depths = dm.evaluate(dm.catalog.integrated, others, curves, weights=weights)
    print(f"Their depths, less 1/2, differ from ours by at most {np.abs(theirs() - 0.5 - depths).max():.1g}.")


if __name__ == "__main__":
    constrained_searches()
    nonnegative_directions()
    ranking_of_curves()
