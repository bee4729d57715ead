"""Pictures of one solve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.data import data as checked
from depthmodel.plot.canvas import BLUE, VERMILION, axes_of, labelled, row_order
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.typing import ArrayLike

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
        Where to draw each sample. By default its margin is drawn against its rank.
    labels : pair of str, optional
        By default the columns of a DataFrame.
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
    result, ax = _result(solved), axes_of(ax)
    count = len(result.margins)
    if points is None:
        ranks = result.margins.argsort().argsort()
        places, names = np.column_stack([ranks, result.margins]), ("rank", "margin")
        ax.axhline(0, color="grey", linewidth=0.8)
    else:
        array = checked(points, "points", ndim=2)
        if array.shape != (count, 2):
            raise InputError(f"points has shape {array.shape}. Pass two coordinates per sample, {count, 2}.")
        rows = row_order(array.labels[0], result.labels, "points and the samples", count)
        places, names = array.value[rows], ("", "") if array.labels[1] is None else array.labels[1]
    counted, others = places[result.counted], np.delete(places, result.counted, axis=0)
    ax.scatter(*others.T, s=18, facecolor="none", edgecolor=BLUE, label=f"{len(others)} do not count")
    ax.scatter(*counted.T, s=18, color=VERMILION, label=f"{len(counted)} count")
    ax.legend()
    ax.set_title(f"depth {result.value:.3g} ({result.status.replace('_', ' ')})")
    return labelled(ax, *(labels or names))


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
    result, ax = _result(solved), axes_of(ax)
    steps = [step[:3] for step in result.history] + [(result.seconds, result.value, result.lower_bound)]
    seconds, upper, lower = np.nan_to_num(np.array(steps), posinf=np.nan, neginf=np.nan).T
    ax.fill_between(seconds, lower, upper, step="post", color="grey", alpha=0.15, linewidth=0)
    ax.step(seconds, upper, ".-", where="post", color=VERMILION, label="best witness")
    ax.step(seconds, lower, where="post", color=BLUE, label="proven lower bound")
    ax.legend()
    return labelled(ax, "seconds", "depth")


def _result(solved: Problem | Result) -> Result:
    result = solved.result if isinstance(solved, Problem) else solved
    if not isinstance(result, Result):
        raise InputError(
            "There is nothing to draw. Call problem.solve() first, and pass the problem or its result."
        )
    return result
