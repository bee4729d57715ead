"""Time whole calls, declaration included, beside the peer data-depth. Start it with run.sh."""

import itertools
import sys
import time
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
from report import draw, header, row, span
from samples import KINDS, case_of

import depthmodel as dm
from depthmodel import catalog


def timed(call, repeats=1):
    """Return a call's result and its least time."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - started)
    return result, min(seconds)


def peer(points, cloud, repeats=1, **options):
    from depth.model.multivariate import halfspace

    depths, seconds = timed(lambda: halfspace(np.atleast_2d(points), cloud, **options), repeats)
    return np.rint(np.ravel(depths) * len(cloud)), seconds


def searched(kind, n, d, samples):
    """Return the mean count and seconds of the peer, a fast and a normal search, and the best known count."""
    records, best = [], []
    for case in (case_of(kind, n, d, seed) for seed in range(samples)):
        options = {"exact": False, "NRandom": 10_000}
        solvers = ("neldermead", "refinedrandom", "coordinatedescent")
        theirs = [peer(case.point, case.cloud, 2, solver=solver, **options) for solver in solvers]
        ours = [timed(lambda: case.solve(effort=effort).count, 3) for effort in ("fast", "normal")]
        records.append([(count[0], seconds) for count, seconds in theirs] + ours)
        thorough = [
            case.solve(method="alternating", effort="thorough", seed=seed).count for seed in (1, 2, 3)
        ]
        best.append(min(thorough + [count for count, _ in records[-1]]))
    *theirs, fast, normal = np.mean(records, axis=0)
    return *min(theirs, key=tuple), *fast, *normal, np.mean(best)


def searches():
    header(
        "n x d", "best known", "peer: count, ms", "fast: count, ms", "sooner", "normal: count, ms", "sooner"
    )
    panels = {}
    for n, d, samples in [(800, 10, 8), (1000, 20, 8), (1000, 50, 4), (10_000, 20, 2)]:
        kinds = np.array([searched(kind, n, d, samples) for kind in KINDS])
        counts, seconds, best = kinds[:, 0:6:2], kinds[:, 1:6:2], kinds[:, 6]
        cells = [f"{c:.1f}, {1e3 * s:.3g}" for c, s in zip(counts.mean(axis=0), seconds.mean(axis=0))]
        sooner = [span(seconds[:, 0] / seconds[:, effort], ".1f") for effort in (1, 2)]
        row(f"{n:,} x {d}", f"{best.mean():.1f}", cells[0], cells[1], sooner[0], cells[2], sooner[1])
        panels[f"{n:,} x {d}"] = 1e3 * seconds, counts - best[:, None]
    names = ["data-depth", 'effort="fast"', 'effort="normal"']
    draw("searches", panels, names, "milliseconds", "count above the best known")


def fastest_method(d):
    case = case_of("normal", 70, d, 0)
    return min(
        ("recursive", "plane", "line"), key=lambda method: peer(case.point, case.cloud, method=method)[1]
    )


def proofs():
    header("n x d", "equal counts", "peer, s", "ours, s", "faster")
    for n, d in ((500, 4), (100, 5)):
        method, records = fastest_method(d), []
        cases = [case_of(kind, n, d, 0) for kind in KINDS]
        cloud, mean = cases[0].cloud, cases[0].cloud.mean(axis=0)
        for case in [*cases, cases[0]._replace(arguments=(mean, cloud), point=mean)]:
            (count,), theirs = peer(case.point, case.cloud, method=method)
            result, ours = timed(lambda: case.solve(method="exact"), 3)
            records.append([result.count == count, theirs, ours])
        is_equal, theirs, ours = np.transpose(records)
        row(
            f"{n} x {d}",
            f"{is_equal.sum():.0f} of 7",
            span(theirs, ".1f"),
            span(ours, ".3f"),
            span(theirs / ours),
        )


def small():
    header("exact depth", "equal counts", "peer, ms", "ours, ms")
    for n, d, points in ((100, 2, 1), (50, 3, 1), (50, 3, 50), (1000, 2, 1000)):
        cloud = case_of("normal", n, d, 0).cloud
        candidates = cloud if points > 1 else cloud[:10].mean(axis=0)[None]
        counts, theirs = peer(candidates, cloud, 5, method="plane")
        depths, ours = timed(lambda: dm.evaluate(catalog.halfspace, candidates, cloud, method="exact"), 5)
        name = f"{'all points' if points > 1 else 'one point'}, {n:,} x {d}"
        row(
            name,
            f"{np.sum(np.rint(n * depths) == counts)} of {points}",
            f"{1e3 * theirs:.3g}",
            f"{1e3 * ours:.3g}",
        )


def whole_samples():
    header("n x d", "peer: mean count, s", "joint: mean count, s", "lower in", "sooner")
    panels = {}
    for n, d, kinds in ((1000, 4, 5), (1000, 10, 5), (2000, 20, 3), (5000, 20, 1)):
        records = []
        for cloud in (case_of(kind, n, d, 0).cloud for kind in KINDS[:kinds]):
            counts, theirs = peer(cloud, cloud, exact=False, solver="neldermead", NRandom=1000)
            depths, ours = timed(lambda: together(catalog.halfspace, cloud, cloud), 2)
            records.append([[counts.mean(), n * depths.mean()], [theirs, ours]])
        counts, seconds = np.swapaxes(records, 0, 1)
        cells = [f"{c:.2f}, {s:.3g}" for c, s in zip(counts.mean(axis=0), seconds.mean(axis=0))]
        lower = f"{np.sum(counts[:, 1] < counts[:, 0])} of {kinds}"
        row(f"{n:,} x {d}", *cells, lower, span(seconds[:, 0] / seconds[:, 1]))
        panels[f"{n:,} x {d}"] = seconds, counts
    draw("whole_samples", panels, ["data-depth", 'method="joint"'], "seconds", "mean count")


def together(*arguments, **options):
    return dm.evaluate(*arguments, **{"method": "joint", "effort": "fast", "progress": False} | options)


def many_jobs():
    rng = np.random.default_rng(0)
    large, X, plane = rng.normal(size=(10_000, 10)), rng.normal(size=(2000, 5)), rng.normal(size=(100, 2))
    y, fits = X.sum(axis=1) + rng.normal(size=2000), 1 + rng.normal(size=(2000, 5)) / 20
    Z = rng.normal(size=(1000, 3)) + [2, 0, 0]
    Z /= np.linalg.norm(Z, axis=1)[:, None]
    grid = np.array(list(itertools.product(np.linspace(-0.4, 0.4, 9), repeat=2)))
    # Each job, the same work for one of its parts by a solve of its own, and the number of parts.
    yield (
        "joint halfspace, all of 10,000 x 10",
        lambda: together(catalog.halfspace, large, large),
        lambda i: catalog.halfspace(large[i], large).solve("alternating", "fast"),
        10_000,
    )
    for name, candidates, data in (("projection", X, (X,)), ("regression", fits, (X, y))):
        yield (
            f"joint {name}, 2,000 candidates in 2,000 x 5",
            lambda: together(getattr(catalog, name), candidates, *data),
            lambda i: getattr(catalog, name)(candidates[i], *data).solve("alternating", "fast"),
            2000,
        )
    yield (
        "exact angular, all of 1,000 x 3",
        lambda: dm.evaluate(catalog.angular, Z, Z, method="exact"),
        lambda i: catalog.angular(Z[i], Z).solve("exact"),
        1000,
    )

    def flipped(i):
        return catalog.halfspace([0, 0], plane * rng.choice([-1, 1], (100, 1))).solve()

    yield "test, 100 x 2", lambda: dm.depth_test(catalog.halfspace, [0, 0], plane), flipped, 200
    yield (
        "confidence region of 81 candidates, 100 x 2",
        lambda: dm.confidence_region(catalog.halfspace, grid, plane),
        flipped,
        81 * 200,
    )


def many():
    header("job", "s", "one by one, s", "sooner", "peak, MB")
    for name, job, alone, parts in many_jobs():
        seconds = timed(job, 2)[1]
        apart = timed(lambda: [alone(i) for i in range(100)])[1] * parts / 100
        row(name, f"{seconds:.2g}", f"{apart:.3g}", f"{apart / seconds:.0f}", f"{peak_of(job) / 1e6:.0f}")


def peak_of(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def boston():
    table = dm.datasets.boston().values
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    X, y, rng = table[:, :-1], table[:, -1], np.random.default_rng(0)
    header("Θ#, half of Boston", "each vertex: count", "alternating: count, ms", "auto: count, ms", "proven")
    for q in (7, 8, 9, 10):
        records = []
        for _ in range(8):
            train, test = np.split(rng.permutation(506), 2)
            support, beta = np.argsort(-np.abs(np.linalg.lstsq(X[train], y[train])[0]))[:q], np.zeros(13)
            beta[support] = np.linalg.lstsq(X[train][:, support], y[train])[0]
            rows = X[test] * (X[test] @ beta - y[test])[:, None]
            sides = [(-1, 1) if b == 0 else (0,) for b in beta]
            vertices = np.abs(rows.mean(axis=0)[beta == 0]).max() * np.array(list(itertools.product(*sides)))
            records.append(
                [
                    253
                    * dm.evaluate(
                        catalog.halfspace, vertices, rows, method="alternating", progress=False
                    ).min()
                ]
            )
            for method in ("alternating", "auto"):
                result, seconds = timed(
                    lambda: solved(catalog.sparse_regression(beta, X[test], y[test]), method=method)
                )
                records[-1] += [result.count, 1e3 * seconds]
            records[-1].append(result.status == "exact")
        each, *ours, proven = np.mean(records, axis=0)
        cells = [f"{count:.2f}, {ms:.0f}" for count, ms in (ours[:2], ours[2:])]
        row(f"q = {q}", f"{each:.2f}", *cells, f"{8 * proven:.0f} of 8")

    from sklearn.linear_model import Lasso

    beta = Lasso(0.03, fit_intercept=False, tol=1e-10).fit(X, y).coef_
    header("lasso depth, all of Boston", "count", "s")
    for name, shortcuts in (("closed form", True), ("through CVXPY", False)):
        result, seconds = timed(
            lambda: solved(
                catalog.penalized_regression(beta, X, y, dm.penalties.Lasso(0.03 * 506)), shortcuts=shortcuts
            ),
            2,
        )
        row(name, f"{result.count:.0f}", f"{seconds:.2f}")


def derived():
    from sklearn.linear_model import Lasso

    rng = np.random.default_rng(0)
    header("derived depth", "count", "status", "derive, s", "with the solve, s", "catalogue, s")

    def measure(name, derive, in_catalogue=None):
        result, seconds = timed(lambda: solved(derive()), 2)
        theirs = "" if in_catalogue is None else f"{timed(lambda: solved(in_catalogue()), 2)[1]:.2f}"
        row(
            name, f"{result.count:.0f}", result.status, f"{timed(derive, 2)[1]:.2f}", f"{seconds:.2f}", theirs
        )

    for n, p, lam in ((100, 4, 10), (10_000, 100, 500)):
        X, b = rng.normal(size=(n, p)), cp.Variable(p)
        y = X[:, : 1 + p // 10].sum(axis=1) + rng.normal(size=n)
        beta = Lasso(lam / n, fit_intercept=False).fit(X, y).coef_
        measure(
            f"lasso, {n:,} x {p}",
            lambda: dm.derive(cp.square(X @ b - y) / 2, lam * cp.norm1(b), at=beta),
            lambda: catalog.penalized_regression(beta, X, y, dm.penalties.Lasso(lam), slack="max"),
        )
    for rank in (0, 1, 2):
        X, factor, S = rng.normal(size=(50, 9)), rng.normal(size=(3, rank)), cp.Variable((3, 3), PSD=True)
        y = X @ (factor @ factor.T).ravel() + rng.normal(size=50)
        losses = cp.square(X @ cp.vec(S, order="C") - y)
        measure(f"semidefinite 3 x 3 of rank {rank}, n = 50", lambda: dm.derive(losses, at=factor @ factor.T))
    for p in (5, 15):
        X, B0, B = (
            rng.normal(size=(500, p)),
            rng.normal(size=(p, 2)) @ rng.normal(size=(2, p)),
            cp.Variable((p, p)),
        )
        Y = X @ B0 + rng.normal(size=X.shape)
        measure(
            f"nuclear norm, 500 x {p} x {p}",
            lambda: dm.derive(cp.square(X @ B - Y) / 2, 30 * cp.normNuc(B), at=B0),
            lambda: catalog.reduced_rank_regression(B0, X, Y, "max", penalty=dm.penalties.Nuclear(30)),
        )


def projections():
    from depth.model.multivariate import projection

    header("n x d", "peer: depth, ms", "ours: depth, ms", "lower in", "sooner")
    for d in (8, 15, 30):
        records = []
        for case in (case_of(kind, 1001, d, seed) for kind in KINDS[:-1] for seed in range(4)):
            options = {"solver": "neldermead", "NRandom": 10_000}
            theirs, seconds = timed(lambda: projection(case.point[None], case.cloud, **options), 2)
            ours = timed(lambda: catalog.projection(*case.arguments).solve(), 3)
            records.append([[np.ravel(theirs)[0], seconds], ours])
        means, lower = (
            np.mean(records, axis=0),
            sum(ours[0] < theirs[0] for theirs, ours in records),
        )
        cells = [f"{depth:.3f}, {1e3 * seconds:.0f}" for depth, seconds in means]
        row(f"1,001 x {d}", *cells, f"{lower} of 20", f"{means[0, 1] / means[1, 1]:.1f}")


def limited_jobs(rng):
    for n, d in ((300, 3), (100, 4), (1000, 30)):
        X = rng.normal(size=(n, d))
        yield f"scatter, {n} x {d}", lambda: catalog.scatter(0.455 * np.eye(d), X)
    X, beta = rng.normal(size=(300, 500)), 1.0 * (np.arange(500) < 3)
    y = X @ beta + rng.normal(size=300)
    yield "regression, 300 x 500, six nonzeros", lambda: catalog.regression(beta, X, y, nonzeros=6)
    for name in ("expectile", "zonoid"):
        X = rng.normal(size=(1000, 20))
        yield f"{name}, 1000 x 20", lambda: getattr(catalog, name)(X[:10].mean(axis=0), X)


def limited():
    header("depth", "value", "thorough search", "proven", "s")
    records = {}
    for seed in range(5):
        for name, declare in limited_jobs(np.random.default_rng(seed)):
            result, seconds = timed(lambda: solved(declare()), 2)
            best = declare().solve(method="alternating", effort="thorough")
            records.setdefault(name, []).append([result.value, best, result.status == "exact", seconds])
    for name, own in records.items():
        value, best, proven, seconds = np.mean(own, axis=0)
        row(name, f"{value:.3f}", f"{best:.3f}", f"{5 * proven:.0f} of 5", f"{seconds:.2f}")


def solved(problem, **options):
    problem.solve(**options)
    return problem.result


def large_jobs():
    rng = np.random.default_rng(0)
    for n, d in ((10**4, 20), (10**5, 20), (10**6, 20), (10**4, 200)):
        yield (
            f"halfspace, {n:,} x {d}",
            catalog.halfspace,
            (np.full(d, 0.3 / d**0.5), rng.normal(size=(n, d))),
            {},
        )
    X, B = rng.normal(size=(5000, 100)), rng.normal(size=(100, 5)) @ rng.normal(size=(5, 100))
    Y = X @ B + rng.normal(size=X.shape)
    for slack in ("min", "max"):
        yield (
            f'RRR, 5000 x 100 x 100, `"{slack}"`',
            catalog.reduced_rank_regression,
            (B, X, Y),
            {"slack": slack},
        )
    X, beta = rng.normal(size=(500, 5000)), 1.0 * (np.arange(5000) < 10)
    arguments = (beta, X, X @ beta + rng.normal(size=500), dm.penalties.Lasso(60))
    for slack in ("min", "max"):
        yield f'lasso, 500 x 5000, `"{slack}"`', catalog.penalized_regression, arguments, {"slack": slack}


def scale():
    header("job", "depth", "s", "data, MB", "peak beyond the data, MB")
    for name, notion, arguments, options in large_jobs():
        result, seconds = timed(lambda: solved(notion(*arguments, **options)))
        peak = peak_of(lambda: solved(notion(*arguments, **options)))
        size = sum(getattr(argument, "nbytes", 0) for argument in arguments)
        row(name, f"{result.value:.3f}", f"{seconds:.2f}", f"{size / 1e6:.0f}", f"{peak / 1e6:.0f}")


def medians():
    header(
        "n x d", "median: count", "bound", "s", "its region: vertices", "region of level 0.2: vertices", "s"
    )
    for n, d in ((1000, 2), (10**5, 2), (150, 3), (1000, 3), (100, 4), (50, 5), (500, 10)):
        cloud = np.random.default_rng(0).normal(size=(n, d))
        median, seconds = timed(lambda: dm.tukey_median(cloud, progress=False))
        count = f"{median.result.count:.0f}" + ("" if median.status == "exact" else ", unproven")
        cells = [count, round(n * median.upper_bound), f"{seconds:.1f}"]
        cells.append(len(median.region.vertices) if median.region else "out of reach")
        vertices, seconds = timed(lambda: dm.tukey_region(cloud, 0.2).vertices) if d < 5 else (None, None)
        row(f"{n:,} x {d}", *cells, *(["", ""] if vertices is None else [len(vertices), f"{seconds:.1f}"]))
    cloud = np.random.default_rng(1).normal(size=(1000, 2))
    seconds = timed(lambda: dm.tukey_region(cloud, np.arange(1, 501) / 1000))[1]
    print(f"All regions of 1,000 planar points: {seconds:.1f} s")
    for n in (5000, 50_000):
        cloud = np.random.default_rng(0).normal(size=(n, 2))
        seconds = timed(lambda: dm.bagplot_outliers(cloud))[1]
        print(f"The outliers of a bagplot of {n:,} points: {seconds:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DepthWarning)
    listed = (
        searches,
        proofs,
        small,
        whole_samples,
        many,
        boston,
        derived,
        projections,
        limited,
        medians,
        scale,
    )
    tables = {table.__name__: table for table in listed}
    for name in sys.argv[1:] or tables:
        tables[name]()
