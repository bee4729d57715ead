"""Draw the pictures of the README and the manual into docs/figures. The benchmarks draw their own."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import Sphere
from scipy.special import expit
from sklearn.datasets import load_iris

import depthmodel as dm

STARS, POLES = dm.datasets.stars().values, dm.datasets.polar()[["x", "y", "z"]]
NAMES = ("log temperature", "log light")
VERMILION, BLUE = "#d55e00", "#0072b2"


def panels():
    """Return two axes side by side."""
    return plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]


def solved(margin, constraints=(), **options):
    """Return the result of a declaration."""
    problem = dm.Problem(dm.Depth(margin, **options), constraints)
    problem.solve()
    return problem.result


def scatter(ax, points, result):
    """Draw the samples, those that count in colour."""
    ax.scatter(*points.T, s=14, color="grey")
    ax.scatter(*points[result.counted].T, s=18, color=VERMILION)


def halfplane(ax, through, normal):
    """Shade the side of a line to which a normal points, within the present view."""
    view, normal = ax.axis(), 1e3 * normal / np.linalg.norm(normal)
    along = normal[::-1] * [1, -1]
    corners = through + np.array([-along, along, along + normal, normal - along])
    ax.fill(*corners.T, color=VERMILION, alpha=0.1)
    ax.plot(*corners[:2].T, color=VERMILION, linewidth=1)
    ax.axis(view)


def depths():
    """Map two depths."""
    left, right = panels()
    view = {"xlim": (3.4, 4.7), "ylim": (3.8, 6.4), "labels": NAMES}
    dm.plot.contours(dm.catalog.halfspace, STARS, resolution=150, ax=left, **view)
    left.scatter(*STARS.T, s=14, color="white", edgecolor="black", linewidth=0.6)
    left.set_title("Halfspace depth of 47 stars")
    dm.plot.sphere(dm.catalog.watson, POLES, order=2, resolution=40, ax=right, progress=False)
    right.set_title("Watson depth, order 2")


def halfspaces():
    """Show the emptiest halfplane through a shallow point and through a deep one."""
    for ax, name, point in zip(panels(), ("The mean", "The point (4.4, 5)"), (STARS.mean(axis=0), [4.4, 5])):
        result = solved(dm.inner(dm.Direction(2), dm.data(STARS) - point))
        scatter(ax, STARS, result)
        halfplane(ax, point, result.direction)
        ax.plot(*point, "+", color="black", markersize=14)
        ax.set(title=f"{name}: {result.count:.0f} of 47", xlabel=NAMES[0], ylabel=NAMES[1])


def influences():
    """Show a regression among its samples, and among their influences."""
    left, right = panels()
    x, y = STARS.T
    slope, intercept = np.polyfit(x, y, 1)
    pulls = np.c_[np.ones(47), x - x.mean()] * (intercept + slope * x - y)[:, None]
    result = solved(dm.inner(dm.Direction(2), pulls))
    scatter(left, STARS, result)
    left.axline((4, intercept + 4 * slope), slope=slope, color=BLUE)
    left.set(title="The least-squares line", xlabel=NAMES[0], ylabel=NAMES[1])
    scatter(right, pulls, result)
    halfplane(right, [0, 0], result.direction)
    right.plot(0, 0, "+", color="black", markersize=14)
    right.set(title=f"Its influences: {result.count:.0f} of 47")
    right.set(xlabel="gradient in the height", ylabel="gradient in the slope", xticks=[-1, 0, 1])


def tangents():
    """Show directions on the sphere, and their shadows on the tangent plane at a candidate."""
    figure = plt.figure(figsize=(9, 3.6), layout="constrained")
    globe, plane = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
    south = np.array([0, 0, -1.0])
    result = solved(dm.inner(dm.Direction(Sphere(3), at=south), POLES))
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    mesh = np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)
    globe.plot_wireframe(*mesh, color="lightgrey", linewidth=0.4)
    globe.plot_surface(*np.meshgrid([-1, 1], [-1, 1]), -np.ones((2, 2)), color=BLUE, alpha=0.15)
    is_counted = np.isin(np.arange(50), result.counted)
    globe.scatter(*POLES.T, s=14, color=np.where(is_counted, VERMILION, "grey"), depthshade=False)
    globe.plot(*south, "+", color="black", markersize=14)
    globe.set_box_aspect((1, 1, 1), zoom=1.35)
    globe.view_init(elev=15)
    globe.set_axis_off()
    globe.set_title("The plane that touches at the south pole")
    scatter(plane, POLES[:, :2], result)
    halfplane(plane, [0, 0], result.direction[:2])
    plane.plot(0, 0, "+", color="black", markersize=14)
    plane.set(title=f"Within that plane: {result.count:.0f} of 50", xlabel="x", ylabel="y", aspect="equal")


def slacks():
    """Show a round slack set, which moves the halfplane away from the candidate or across it."""
    points, radius = np.random.default_rng(3).normal(size=(40, 2)), 0.4
    for ax, sense, side in zip(panels(), ("min", "max"), (1, -1)):
        s = cp.Variable(2)
        result = solved(dm.inner(dm.Direction(2), points + s), [cp.norm(s) <= radius], slack=sense)
        scatter(ax, points, result)
        ax.add_patch(plt.Circle((0, 0), radius, color=BLUE, alpha=0.25))
        halfplane(ax, side * radius * result.direction, result.direction)
        ax.plot(0, 0, "+", color="black", markersize=14)
        ax.set(title=f'slack="{sense}": {result.count:.0f} of 40', aspect="equal", xticks=[], yticks=[])


def bagplot():
    """Draw the bagplot and some regions."""
    left, right = panels()
    dm.plot.bagplot(STARS, annotate=True, labels=NAMES, ax=left)
    dm.plot.regions(STARS, [0.1, 0.2, 0.3], labels=NAMES, ax=right)


def groups():
    """Draw one bagplot for each species of iris."""
    iris = load_iris(as_frame=True)
    _, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    dm.plot.bagplot(iris.data.iloc[:, :2], groups=iris.target_names[iris.target], ax=ax)


def logistic():
    """Show the plain and the score-weighted depth of a logistic fit, as its slope varies."""
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(2000), rng.normal(size=2000)]
    y = rng.random(2000) < expit(X @ [0, 2])
    slopes = np.linspace(-3, 6, 181)
    fits = np.c_[np.zeros(181), slopes]
    _, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for name, is_weighted, colour in (("score-weighted", True, BLUE), ("plain", False, VERMILION)):
        values = dm.evaluate(dm.catalog.regression, fits, X, y, "logistic", score_weighted=is_weighted)
        ax.plot(slopes, values, color=colour, label=name)
    ax.axvline(2, color="grey", linestyle="--", linewidth=0.8, label="true slope")
    ax.set(title="A logistic model with 2,000 samples", xlabel="slope", ylabel="depth", ylim=(0, 0.52))
    ax.legend(frameon=False)


def confidence():
    """Draw a confidence region, and its shadow on one axis."""
    left, right = panels()
    grid = [(x, y) for x in np.linspace(4.26, 4.5, 25) for y in np.linspace(4.5, 5.4, 25)]
    region = dm.confidence_region(dm.catalog.halfspace, grid, STARS, progress=False)
    dm.plot.confidence_region(region, labels=NAMES, ax=left)
    dm.plot.confidence_region(region, entries=(1,), labels=(NAMES[1], "p-value"), ax=right)


def intervals():
    """Draw the bootstrap intervals of two slopes."""
    boston = dm.datasets.boston()
    X = np.c_[np.ones(506), boston[["rm", "lstat"]]]
    y = np.log(boston["medv"])
    fit = dm.deepest(dm.catalog.regression, np.linalg.lstsq(X, y)[0], X, y, effort="fast", progress=False)
    draws = dm.bootstrap(dm.catalog.regression, fit.estimate, X, y, progress=False)
    _, ax = plt.subplots(figsize=(6, 1.8), layout="constrained")
    dm.plot.intervals(draws, entries=[1, 2], ax=ax).set_yticklabels(["rooms", "lstat"])


for draw in (
    depths,
    halfspaces,
    influences,
    tangents,
    slacks,
    logistic,
    bagplot,
    groups,
    confidence,
    intervals,
):
    draw()
    plt.savefig(Path(__file__).with_name("figures") / f"{draw.__name__}.png", dpi=100)
    plt.close()
