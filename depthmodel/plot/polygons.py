"""The regions of halfspace depth in the plane, and the bagplot."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.tukey.bagplot import bag_of
from depthmodel.analysis.tukey.median import tukey_median
from depthmodel.analysis.tukey.region import tukey_region
from depthmodel.errors import InputError
from depthmodel.inputs.data import Data
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import optional_module
from depthmodel.plot.canvas import BLUE, VERMILION, axes_of, labelled
from depthmodel.typing import Array, ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 8  # By default: few enough to tell apart by colour.
_CROWD = 200  # With more samples than this, their marks shrink.


def bagplot(
    X: ArrayLike,
    *,
    factor: float = 3.0,
    fence: bool = False,
    annotate: bool = False,
    labels: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the boxplot of two variables: the Tukey median, a bag of half the samples, a loop, and outliers.

    Two neighbouring Tukey regions hold at most half the samples and more than half. The bag is interpolated
    between them along the rays from the median, and made convex. The fence is the bag inflated about the
    median. The loop is the convex hull of the bag and of the samples within the fence, and the other
    samples are outliers. `depthmodel.bagplot_outliers` returns those.

    Parameters
    ----------
    X : array_like of shape (n, 2)
    factor : float
        How much larger than the bag the fence is. At least 1.
    fence : bool
        Draw the fence too.
    annotate : bool
        Write each outlier's row label beside it, or else its position.
    labels : pair of str, optional
        By default the columns of a DataFrame.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Warns
    -----
    DepthWarning
        If ties make the bag so narrow that ordinary samples are marked, as with small counts.

    References
    ----------
    Rousseeuw, P. J., Ruts, I. and Tukey, J. W. (1999). The bagplot: a bivariate boxplot. *The American
    Statistician*, 53(4).

    Examples
    --------
    >>> ax = dm.plot.bagplot(dm.datasets.stars().values, annotate=True)
    >>> [text.get_text() for text in ax.texts]
    ['10', '19', '29', '33']
    """
    table, names = _planar(X, labels)
    parts, ax = bag_of(table, factor), axes_of(ax)
    _polygon(ax, parts.loop, facecolor=(BLUE, 0.15), edgecolor=(BLUE, 0.5), label="loop")
    _polygon(ax, parts.bag, facecolor=(BLUE, 0.45), edgecolor=BLUE, label="bag")
    if fence:
        _polygon(ax, parts.fence, facecolor="none", edgecolor="grey", linestyle="--", label="fence")
    _samples(ax, table.value[~parts.is_outlier])
    outliers = np.flatnonzero(parts.is_outlier)
    name = "1 outlier" if len(outliers) == 1 else f"{len(outliers)} outliers"
    ax.scatter(*table.value[outliers].T, s=28, marker="x", color=VERMILION, label=name, zorder=3)
    _median(ax, parts.median)
    if annotate:
        _annotate(ax, table, outliers)
    # Beside the axes, which a loop can fill.
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return labelled(ax, *names)


def regions(
    X: ArrayLike,
    levels: float | Sequence[float] | Array | None = None,
    *,
    labels: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the exact regions of halfspace depth, with the samples and the median.

    Parameters
    ----------
    X : array_like of shape (n, 2)
    levels : float or sequence of float, optional
        Fractions of n. By default eight, from the convex hull to the deepest region. Above that a region
        is empty, and so draws nothing.
    labels : pair of str, optional
        By default the columns of a DataFrame.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> ax = dm.plot.regions(dm.datasets.stars().values, [0.1, 0.25])
    >>> [patch.get_label() for patch in ax.patches]
    ['count 5', 'count 12']
    """
    table, names = _planar(X, labels)
    median = tukey_median(table, progress=False)
    if levels is None:
        levels = np.linspace(1, median.result.count, _LEVELS).round() / len(table)
    found = {one.count: one for one in tukey_region(table, checked(levels, "levels", ndim=1).value)}
    ax, scale = axes_of(ax), optional_module("matplotlib.cm", "plot").ScalarMappable(cmap="YlGnBu")
    scale.set_clim(0, median.depth)
    for count, region in sorted(found.items()):
        colour = scale.to_rgba(region.level)
        edge = 0.7 * np.array(colour[:3])  # A shade darker.
        _polygon(ax, region.vertices, facecolor=colour, edgecolor=edge, label=f"count {count}")
    _samples(ax, table.value)
    ax.legend(handles=[_median(ax, median.estimate)], loc="upper right")
    ax.figure.colorbar(scale, ax=ax, label="depth")
    return labelled(ax, *names)


def _planar(X: ArrayLike, labels: Any) -> tuple[Data, Any]:
    """Return the two columns, and their names."""
    table = checked(X, "X", ndim=2)
    if table.shape[1] != 2:
        raise InputError(f"X has shape {table.shape}. Pass two columns; dm.tukey_region takes any number.")
    if labels is None:
        return table, ("", "") if table.labels[1] is None else table.labels[1]
    if np.shape(labels) != (2,):
        raise InputError(f"labels is {labels!r:.60}. Pass two names, one for each axis.")
    return table, labels


def _polygon(ax: Any, vertices: Array, **style: Any) -> None:
    """Draw a region. One that is a segment or a point has no inside to show, so its edge is bold."""
    if len(vertices):
        ax.fill(*vertices.T, linewidth=1 if len(vertices) > 2 else 4, joinstyle="round", **style)


def _samples(ax: Any, points: Array) -> None:
    size = max(10 * _CROWD / max(len(points), _CROWD), 0.5)
    ax.scatter(*points.T, s=size, color="black", linewidth=0)


def _annotate(ax: Any, table: Data, rows: Array) -> None:
    """Write the rows' names beside them, with those at one place together."""
    names, places = range(len(table)) if table.labels[0] is None else table.labels[0], defaultdict(list)
    for row in rows:
        places[tuple(table.value[row])].append(str(names[row]))
    style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False, "usetex": False}
    for place, own in places.items():
        ax.annotate(", ".join(own), place, (4, 3), **style)


def _median(ax: Any, point: Array) -> Any:
    style = {"marker": "*", "color": "white", "edgecolor": "black", "linewidth": 0.8, "zorder": 4}
    return ax.scatter(*point, s=140, label="median", **style)
