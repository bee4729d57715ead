"""Pictures of the regions of halfspace depth in the plane, and the bagplot.

The Tukey region of a level holds the points whose halfspace depth is at least that level. In the plane it is
a convex polygon. `analysis/tukey/` computes those polygons exactly, along with the Tukey median and the parts
of the bagplot. This module only draws them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.tukey.bagplot import bag_of
from depthmodel.analysis.tukey.median import tukey_median
from depthmodel.analysis.tukey.region import tukey_region
from depthmodel.errors import InputError
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.options import optional_module
from depthmodel.plot.canvas import BLUE, VERMILION, axes_of, column_names, label_axes
from depthmodel.typing import Array, ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most regions that are drawn by default. More would be hard to tell apart by their colours.
_DEFAULT_LEVELS = 8
# With more samples than this their markers shrink, so that they do not hide the regions.
_MAX_FULL_SIZE_MARKERS = 200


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

    Of two neighbouring Tukey regions, one holds at most half the samples and the other more than half. The
    bag is interpolated between them along the rays from the median, and made convex. The fence is the bag
    inflated about the median. The loop is the convex hull of the bag and of the samples within the fence.
    The other samples are outliers, which `depthmodel.bagplot_outliers` returns.

    Parameters
    ----------
    X : array_like of shape (n, 2)
    factor : float
        The factor by which the bag is inflated to give the fence. It must be at least 1.
    fence : bool
        Draw the fence too.
    annotate : bool
        Write each outlier's row label beside it, or its row number if the rows have no labels.
    labels : pair of str, optional
        The labels of the two axes. By default they are the names of a frame's columns.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Warns
    -----
    DepthWarning
        If ties make the bag so narrow that ordinary samples are marked, as when the data are small counts.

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
    table, names = _read_two_columns(X, labels)
    parts = bag_of(table, factor)
    ax = axes_of(ax)
    _draw_polygon(ax, parts.loop, facecolor=(BLUE, 0.15), edgecolor=(BLUE, 0.5), label="loop")
    _draw_polygon(ax, parts.bag, facecolor=(BLUE, 0.45), edgecolor=BLUE, label="bag")
    if fence:
        _draw_polygon(ax, parts.fence, facecolor="none", edgecolor="grey", linestyle="--", label="fence")
    _draw_samples(ax, table.value[~parts.is_outlier])
    outliers = np.flatnonzero(parts.is_outlier)
    name = "1 outlier" if len(outliers) == 1 else f"{len(outliers)} outliers"
    ax.scatter(*table.value[outliers].T, s=28, marker="x", color=VERMILION, label=name, zorder=3)
    _draw_median(ax, parts.median)
    if annotate:
        _annotate(ax, table, outliers)
    # The legend goes beside the axes, since the loop can fill them.
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return label_axes(ax, *names)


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
        The depths of the regions, as fractions of n. By default there are up to eight, from the convex hull
        to the deepest region. A level above the deepest has an empty region, and so draws nothing.
    labels : pair of str, optional
        The labels of the two axes. By default they are the names of a frame's columns.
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
    table, names = _read_two_columns(X, labels)
    median = tukey_median(table, progress=False)
    if levels is None:
        levels = np.linspace(1, median.result.count, _DEFAULT_LEVELS).round() / len(table)
    levels = data(levels, "levels", ndim=1).value
    regions_by_count = {region.count: region for region in tukey_region(table, levels)}
    ax = axes_of(ax)
    scale = optional_module("matplotlib.cm", "plot").ScalarMappable(cmap="YlGnBu")
    scale.set_clim(0, median.depth)
    for count, region in sorted(regions_by_count.items()):
        colour = scale.to_rgba(region.level)
        darker = 0.7 * np.array(colour[:3])
        _draw_polygon(ax, region.vertices, facecolor=colour, edgecolor=darker, label=f"count {count}")
    _draw_samples(ax, table.value)
    ax.legend(handles=[_draw_median(ax, median.estimate)], loc="upper right")
    ax.figure.colorbar(scale, ax=ax, label="depth")
    return label_axes(ax, *names)


def _read_two_columns(X: ArrayLike, labels: Any) -> tuple[Data, Any]:
    """Check that `X` has two columns, and return it with the labels of the two axes."""
    table = data(X, "X", ndim=2)
    if table.shape[1] != 2:
        raise InputError(f"X has shape {table.shape}. Pass two columns; dm.tukey_region takes any number.")
    if labels is None:
        return table, column_names(table)
    if np.shape(labels) != (2,):
        raise InputError(f"labels is {labels!r:.60}. Pass two names, one for each axis.")
    return table, labels


def _draw_polygon(ax: Any, vertices: Array, **style: Any) -> None:
    """Draw a region. A segment or a point has no inside to show, so its edge is drawn bold."""
    if len(vertices):
        ax.fill(*vertices.T, linewidth=1 if len(vertices) > 2 else 4, joinstyle="round", **style)


def _draw_samples(ax: Any, points: Array) -> None:
    size = max(10 * _MAX_FULL_SIZE_MARKERS / max(len(points), _MAX_FULL_SIZE_MARKERS), 0.5)
    ax.scatter(*points.T, s=size, color="black", linewidth=0)


def _annotate(ax: Any, table: Data, rows: Array) -> None:
    """Write the names of some rows beside their points. Rows at the same point share one text."""
    names = table.labels[0]
    if names is None:
        names = range(len(table))
    names_by_point = defaultdict(list)
    for row in rows:
        names_by_point[tuple(table.value[row])].append(str(names[row]))
    style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False, "usetex": False}
    for point, names_at_point in names_by_point.items():
        ax.annotate(", ".join(names_at_point), point, (4, 3), **style)


def _draw_median(ax: Any, point: Array) -> Any:
    style = {"marker": "*", "color": "white", "edgecolor": "black", "linewidth": 0.8, "zorder": 4}
    return ax.scatter(*point, s=140, label="median", **style)
