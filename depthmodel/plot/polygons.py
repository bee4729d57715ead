"""Pictures of the regions of halfspace depth in the plane, and the bagplot.

The Tukey region of a level holds the points whose halfspace depth is at least that level. In the plane it is
a convex polygon. `analysis/tukey/` computes those polygons exactly, along with the Tukey median and the parts
of the bagplot. This module only draws them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from depthmodel.analysis.tukey.bagplot import Bag, bags_by_group
from depthmodel.analysis.tukey.median import tukey_median
from depthmodel.analysis.tukey.region import tukey_region
from depthmodel.errors import InputError
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.groups import categories_of
from depthmodel.inputs.options import optional_module
from depthmodel.plot.canvas import BLUE, VERMILION, add_legend, axes_of, colours_of, column_names, label_axes
from depthmodel.typing import Array, ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A colour as matplotlib takes it: a name, or its red, green and blue.
_Colour: TypeAlias = str | tuple[float, ...]

# The most regions that are drawn by default. More would be hard to tell apart by their colours.
_DEFAULT_LEVELS = 8
# With more samples than this their markers shrink, so that they do not hide the regions.
_MAX_FULL_SIZE_MARKERS = 200
# A column of a legend holds at most this many entries, which fit beside a figure of the default height.
_MAX_LEGEND_ROWS = 18


def bagplot(
    X: ArrayLike,
    *,
    groups: Collection[Hashable] | None = None,
    factor: float = 3.0,
    fence: bool = False,
    annotate: bool = False,
    color: _Colour | Sequence[_Colour] | Mapping[Any, _Colour] | None = None,
    label: str | None = None,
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
    groups : sequence, optional
        One label per row. Each group gets a bagplot of its own, with a colour and an entry in the legend. The
        groups come in the order of a pandas categorical, or else in the order in which they first occur. A
        Series is matched to a frame by its index.
    factor : float
        The factor by which the bag is inflated to give the fence. It must be at least 1.
    fence : bool
        Draw the fence too.
    annotate : bool
        Write each outlier's row label beside it, or its row number if the rows have no labels.
    color : colour, list or dict, optional
        A matplotlib colour for the bag and the loop. With `groups`, pass a dict or a Series from the groups'
        labels to their colours, or a list with one colour for each group or each category of a categorical.
    label : str, optional
        A name for this bagplot, which is added to the legend of `ax`. Use it to draw several bagplots on the
        same axes, one at a time. Without a label or groups, the legend names the parts of the bagplot.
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

    >>> boston = dm.datasets.boston()
    >>> place = np.where(boston["chas"] == 1, "by the river", "elsewhere")
    >>> ax = dm.plot.bagplot(boston[["rm", "lstat"]], groups=place)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['elsewhere', 'by the river']
    """
    table, axis_names = _read_two_columns(X, labels)
    if groups is not None and label is not None:
        raise InputError(
            "Both label and groups are given. Leave label out, and write the names for the legend in groups, "
            "as in groups=series.map(names)."
        )
    bags = bags_by_group(table, factor, groups)
    if label is not None:
        bags = {label: bags[None]}

    if groups is None and label is None:
        _, parts = bags[None]
        (colour,) = colours_of(BLUE if color is None else color, [None])
        ax = axes_of(ax)
        _draw_with_named_parts(ax, table.value, parts, colour, fence)
    else:
        handles, names = _legend_entries(ax)
        # Unused categories get a colour too, so that a group has the same one in every panel. Colours that
        # are given by name are the same anyway, and need no entry for an unused category.
        names_to_colour = list(bags)
        if not hasattr(color, "keys"):
            names_to_colour = categories_of(groups) or names_to_colour
        colours = dict(zip(names_to_colour, colours_of(color, names_to_colour, n_taken=len(names))))
        ax = axes_of(ax)
        for name, (rows, parts) in bags.items():
            handles.append(_draw_in_one_colour(ax, table.value[rows], parts, colours[name], fence, name))
            names.append(name)
        add_legend(ax, handles, names, **_legend_layout(ax, len(names)))
    if annotate:
        for rows, parts in bags.values():
            _annotate(ax, table, rows[parts.is_outlier])
    return label_axes(ax, *axis_names)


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
    ax.legend(handles=[_draw_median(ax, median.estimate, label="median")], loc="upper right")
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


def _draw_with_named_parts(ax: Any, points: Array, parts: Bag, colour: Any, fence: bool) -> None:
    """Draw a bagplot that stands alone, with a legend of its parts."""
    _draw_polygon(ax, parts.loop, facecolor=(colour, 0.15), edgecolor=(colour, 0.5), label="loop")
    _draw_polygon(ax, parts.bag, facecolor=(colour, 0.45), edgecolor=colour, label="bag")
    if fence:
        _draw_polygon(ax, parts.fence, facecolor="none", edgecolor="grey", linestyle="--", label="fence")
    _draw_samples(ax, points[~parts.is_outlier])
    outliers = points[parts.is_outlier]
    name = "1 outlier" if len(outliers) == 1 else f"{len(outliers)} outliers"
    ax.scatter(*outliers.T, s=28, marker="x", color=VERMILION, label=name, zorder=3)
    _draw_median(ax, parts.median, label="median")
    ax.legend(**_legend_layout(ax, len(ax.get_legend_handles_labels()[1])))


def _draw_in_one_colour(ax: Any, points: Array, parts: Bag, colour: Any, fence: bool, name: Any) -> Any:
    """Draw one of several bagplots, and return its bag, which stands for it in the legend."""
    _draw_polygon(ax, parts.loop, facecolor=(colour, 0.1), edgecolor=(colour, 0.5))
    bag = _draw_polygon(ax, parts.bag, facecolor=(colour, 0.4), edgecolor=colour, label=str(name))
    if fence:
        _draw_polygon(ax, parts.fence, facecolor="none", edgecolor=colour, linestyle="--")
    _draw_samples(ax, points[~parts.is_outlier], colour)
    ax.scatter(*points[parts.is_outlier].T, s=28, marker="x", color=colour, zorder=3)
    _draw_median(ax, parts.median, colour)
    return bag


def _legend_entries(ax: Any) -> tuple[list[Any], list[Any]]:
    """Return the handles and names in the legend of some axes, and those of any other labelled artists."""
    if ax is None:
        return [], []
    handles = []
    names = []
    legend = ax.get_legend()
    if legend is not None:
        handles = list(legend.legend_handles)
        names = [text.get_text() for text in legend.get_texts()]
    for handle, name in zip(*ax.get_legend_handles_labels()):
        if name not in names:
            handles.append(handle)
            names.append(name)
    return handles, names


def _legend_layout(ax: Any, n_entries: int) -> dict[str, Any]:
    """Return the options of a bagplot's legend, which keeps the title of any legend that it replaces."""
    layout: dict[str, Any] = {"ncols": math.ceil(n_entries / _MAX_LEGEND_ROWS)}
    if ax.get_legend() is not None:
        layout["title"] = ax.get_legend().get_title().get_text()
    # The loop can fill the axes. But only a constrained layout makes room for a legend beside them.
    if ax.figure.get_constrained_layout():
        layout.update(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return layout


def _draw_polygon(ax: Any, vertices: Array, **style: Any) -> Any:
    """Draw a region and return its patch, or None if it is empty."""
    if not len(vertices):
        return None
    # A segment or a point has no inside to show, so its edge is drawn bold.
    width = 1 if len(vertices) > 2 else 4
    (patch,) = ax.fill(*vertices.T, linewidth=width, joinstyle="round", **style)
    return patch


def _draw_samples(ax: Any, points: Array, colour: Any = "black") -> None:
    size = max(10 * _MAX_FULL_SIZE_MARKERS / max(len(points), _MAX_FULL_SIZE_MARKERS), 0.5)
    ax.scatter(*points.T, s=size, color=colour, linewidth=0, zorder=2)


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


def _draw_median(ax: Any, point: Array, colour: Any = "white", label: str | None = None) -> Any:
    style = {"marker": "*", "color": colour, "edgecolor": "black", "linewidth": 0.8, "zorder": 4}
    return ax.scatter(*point, s=140, label=label, **style)
