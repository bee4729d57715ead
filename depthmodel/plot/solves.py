"""Pictures of one solve, drawn from its `Result`.

`witness` shows why the depth has its value, by marking the samples that count along the best direction.
`convergence` shows how the upper and the lower bound approached each other during the solve.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.data import Data, data
from depthmodel.plot.canvas import BLUE, VERMILION, axes_of, column_names, label_axes, row_order
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.typing import Array, ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def witness(
    solved: Problem | Result,
    points: ArrayLike | None = None,
    *,
    labels: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show which samples count at the witness.

    Parameters
    ----------
    solved : Problem or Result
    points : array_like of shape (n, 2), optional
        Where to draw each sample. By default its margin is drawn against its rank. For a minimum of depths
        the points show its least part, and for a mean how often each sample counts.
    labels : pair of str, optional
        The labels of the two axes. By default they are the names of a frame's columns.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> problem = dm.catalog.halfspace(stars.mean(axis=0), stars)
    >>> depth = problem.solve()
    >>> dm.plot.witness(problem, stars).get_legend_handles_labels()[1]
    ['38 do not count', '9 count']
    """
    result = _result_of(solved)
    ax = axes_of(ax)
    if hasattr(result, "parts") and points is not None:
        return _shares_counted(result, points, labels, ax)
    if points is None:
        ranks = result.margins.argsort().argsort()
        positions = np.column_stack([ranks, result.margins])
        names = ("rank", "margin")
        ax.axhline(0, color="grey", linewidth=0.8)
    else:
        array = data(points, "points", ndim=2)
        positions = array.value[_rows_of_samples(array, result)]
        names = column_names(array)
    counted = positions[result.counted]
    others = np.delete(positions, result.counted, axis=0)
    ax.scatter(*others.T, s=18, facecolor="none", edgecolor=BLUE, label=f"{len(others)} do not count")
    ax.scatter(*counted.T, s=18, color=VERMILION, label=f"{len(counted)} count")
    ax.legend()
    return label_axes(_with_title(ax, result), *(labels or names))


def _rows_of_samples(points: Data, result: Result) -> Array:
    """Return the row of the points that belongs to each of a result's samples."""
    count = len(result.margins)
    if points.shape != (count, 2):
        raise InputError(f"points has shape {points.shape}. Pass two coordinates per sample, {count, 2}.")
    return row_order(points.labels[0], result.labels, "points and the samples", count)


def _with_title(ax: Axes, result: Result) -> Axes:
    ax.set_title(f"depth {result.depth:.3g} ({result.status.replace('_', ' ')})")
    return ax


def _shares_counted(result: Any, points: ArrayLike, labels: tuple[str, str] | None, ax: Axes) -> Axes:
    """Draw the one part that gives the depth, or else colour each sample by the parts in which it counts."""
    parts = [(part, share) for part, share in zip(result.parts, result.shares) if share]
    if len(parts) == 1:
        return _with_title(witness(parts[0][0], points, labels=labels, ax=ax), result)
    array = data(points, "points", ndim=2)
    shares = np.zeros(len(array))
    for part, share in parts:
        shares[_rows_of_samples(array, part)[part.counted]] += share
    dots = ax.scatter(array.value[:, 0], array.value[:, 1], s=18, c=shares, vmin=0, vmax=1)
    ax.figure.colorbar(dots, ax=ax, label="share of the parts in which the sample counts")
    return label_axes(_with_title(ax, result), *(labels or column_names(array)))


def convergence(solved: Problem | Result, *, ax: Axes | None = None) -> Axes:
    """Draw the two bounds on the depth against time.

    Parameters
    ----------
    solved : Problem or Result
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> problem = dm.catalog.halfspace(stars.mean(axis=0), stars)
    >>> depth = problem.solve()
    >>> {line.get_label(): round(47 * line.get_ydata()[-1]) for line in dm.plot.convergence(problem).lines}
    {'best witness': 9, 'proven lower bound': 9}
    """
    result = _result_of(solved)
    ax = axes_of(ax)
    # Each step has a time, an upper bound and a lower bound. An infinite bound is left out of the picture.
    steps = [step[:3] for step in result.history] + [(result.seconds, result.depth, result.lower_bound)]
    seconds, upper, lower = np.nan_to_num(np.array(steps), posinf=np.nan, neginf=np.nan).T
    ax.fill_between(seconds, lower, upper, step="post", color="grey", alpha=0.15, linewidth=0)
    ax.step(seconds, upper, ".-", where="post", color=VERMILION, label="best witness")
    ax.step(seconds, lower, where="post", color=BLUE, label="proven lower bound")
    ax.legend()
    return label_axes(ax, "seconds", "depth")


def _result_of(solved: Problem | Result) -> Result:
    """Return a result, or that of a solved problem. Anything else raises `InputError`."""
    result = solved.result if isinstance(solved, Problem) else solved
    if not isinstance(result, Result):
        raise InputError(
            "There is nothing to draw. Call problem.solve() first, and pass the problem or its result."
        )
    return result
