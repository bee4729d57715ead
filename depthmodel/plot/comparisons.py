"""Pictures that set depths side by side. They draw depths that have already been computed.

`depth_depth` is the DD-plot, which compares two depths of the same candidates, such as their depths in two
samples. `radar` compares the depths of several estimators.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import Name
from depthmodel.analysis.inference.comparison import Comparison
from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.options import optional_module
from depthmodel.plot.canvas import add_legend, axes_of, label_axes, row_order
from depthmodel.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def depth_depth(
    first: ArrayLike,
    second: ArrayLike,
    *,
    groups: Iterable[Hashable] | None = None,
    labels: tuple[str, str] = ("", ""),
    ax: Axes | None = None,
) -> Axes:
    """Draw one depth of some candidates against another, in a DD-plot.

    Parameters
    ----------
    first, second : array_like of shape (k,)
        The two depths of each candidate, for the x-axis and the y-axis.
    groups : sequence, optional
        A label for each candidate, shown by colour. A Series or a dict is matched by name.
    labels : pair of str
        The labels of the two axes.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    References
    ----------
    Liu, R. Y., Parelius, J. M. and Singh, K. (1999). Multivariate analysis by data depth: descriptive
    statistics, graphics and inference. *The Annals of Statistics*, 27(3), 783-858.

    Examples
    --------
    The depths of two points in each of two samples:

    >>> samples = [1, 2, 3, 4], [2, 4, 6, 8]
    >>> first, second = (dm.evaluate(dm.catalog.halfspace, [2, 5], sample) for sample in samples)
    >>> dm.plot.depth_depth(first, second).collections[0].get_offsets().tolist()
    [[0.5, 0.25], [0.0, 0.5]]
    """
    x = data(first, "first", ndim=1)
    y = data(second, "second", ndim=1).match(0, x, 0)
    if groups is None:
        group_of_point = [None] * len(x)
    else:
        with_row_labels = y if x.labels[0] is None else x
        group_of_point = _group_of_each(groups, with_row_labels)
    ax = axes_of(ax)
    names = list(dict.fromkeys(group_of_point))
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    handles = []
    for name in names:
        is_member = np.array([group == name for group in group_of_point])
        handles.append(ax.scatter(x.value[is_member], y.value[is_member], s=18, alpha=0.8))
    if groups is not None:
        add_legend(ax, handles, names)
    return label_axes(ax, *labels)


def radar(depths: Comparison | Mapping[Name, object], *, title: str = "", ax: Axes | None = None) -> Axes:
    """Draw the depths of several estimators on the spokes of a wheel.

    Parameters
    ----------
    depths : Comparison or mapping
        A mapping from each estimator's name to its depth, or a comparison, whose median depths are drawn.
        A mapping whose values are such mappings or comparisons draws one outline for each value.
    title : str
    ax : matplotlib axes, optional
        They must be polar axes.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> ax = dm.plot.radar({"lasso": 0.21, "SCAD": 0.24, "PIQ": 0.28})
    >>> ax.lines[0].get_ydata().tolist()
    [0.21, 0.24, 0.28, 0.21]
    """
    given = _depths_by_name(depths)
    is_nested = all(isinstance(value, Comparison | Mapping) for value in given.values())
    if is_nested:
        outlines = {key: _depths_by_name(value) for key, value in given.items()}
    else:
        outlines = {"": given}
    names = list(next(iter(outlines.values()), ()))
    if not names or any(set(outline) != set(names) for outline in outlines.values()):
        raise InputError(
            "radar needs one depth per estimator. Give every outline the same, nonempty, set of names."
        )
    ax = axes_of(ax, projection="polar")
    if ax.name != "polar":
        raise InputError('radar needs polar axes. Make them with subplot_kw={"projection": "polar"}.')
    angles = np.linspace(0, 2 * np.pi, len(names) + 1)
    lines = []
    for outline in outlines.values():
        # The first depth is repeated, to close the outline.
        values = [outline[name] for name in [*names, names[0]]]
        lines += ax.plot(angles, values, "o-", markersize=3)
        ax.fill(angles, values, color=lines[-1].get_color(), alpha=0.15)
    ax.set_theta_zero_location("N")
    ax.set_xticks(angles[:-1], list(map(str, names)), parse_math=False, usetex=False)
    ax.set_rlim(0, None)
    ax.set_rlabel_position(180 / len(names))
    ax.yaxis.set_major_locator(optional_module("matplotlib.ticker", "plot").MaxNLocator(3))
    ax.tick_params(axis="y", labelsize="small", labelcolor="grey")
    ax.tick_params(axis="x", pad=9)
    ax.set_title(title, parse_math=False, usetex=False, pad=14)
    if is_nested:
        add_legend(ax, lines, list(outlines), loc="upper left", bbox_to_anchor=(1.05, 1.1))
    return ax


def _group_of_each(groups: Any, depths: Data) -> list[Any]:
    """Return the group of each depth, matched by name if both have row labels."""
    if tables.is_table(groups):
        row_labels = tables.labels_of(groups)[0]
        values = tables.as_list(groups)
    elif isinstance(groups, Mapping):
        row_labels = tuple(groups)
        values = list(groups.values())
    else:
        row_labels = None
        values = list(groups)
    if len(values) != len(depths):
        raise InputError(f"groups has {len(values)} labels. Pass one per candidate, {len(depths)}.")
    order = row_order(row_labels, depths.labels[0], "groups and the depths", len(depths))
    return [values[row] for row in order]


def _depths_by_name(depths: Any) -> dict[Any, Any]:
    if isinstance(depths, Comparison):
        return depths.medians
    return dict(depths)
