"""Pictures that set depths side by side."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import Name
from depthmodel.analysis.inference.comparison import Comparison
from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import Data
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import optional_module
from depthmodel.plot.canvas import add_legend, axes_of, labelled, row_order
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
    """Draw one depth of some candidates against another.

    Parameters
    ----------
    first, second : array_like of shape (k,)
    groups : sequence, optional
        A label for each candidate, shown by colour. A Series or a dict is matched by name.
    labels : pair of str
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
    x = checked(first, "first", ndim=1)
    y = checked(second, "second", ndim=1).match(0, x, 0)
    members = [None] * len(x) if groups is None else _groups(groups, x if x.labels[0] is not None else y)
    ax, names = axes_of(ax), list(dict.fromkeys(members))
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    masks = [np.array([member == name for member in members]) for name in names]
    marks = [ax.scatter(x.value[mask], y.value[mask], s=18, alpha=0.8) for mask in masks]
    if groups is not None:
        add_legend(ax, marks, names)
    return labelled(ax, *labels)


def radar(depths: Comparison | Mapping[Name, object], *, title: str = "", ax: Axes | None = None) -> Axes:
    """Draw the depths of several estimators on the spokes of a wheel.

    Parameters
    ----------
    depths : Comparison or mapping
        A depth for each estimator, or the medians of a comparison. A mapping of several of those
        draws one outline each.
    title : str
    ax : matplotlib axes, optional
        Must be polar.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> ax = dm.plot.radar({"lasso": 0.21, "SCAD": 0.24, "PIQ": 0.28})
    >>> ax.lines[0].get_ydata().tolist()
    [0.21, 0.24, 0.28, 0.21]
    """
    given = _by_name(depths)
    is_nested = all(isinstance(one, Comparison | Mapping) for one in given.values())
    series = {key: _by_name(one) for key, one in given.items()} if is_nested else {"": given}
    names = list(next(iter(series.values()), ()))
    if not names or any(set(one) != set(names) for one in series.values()):
        raise InputError(
            "radar needs one depth per estimator. Give every outline the same, nonempty, set of names."
        )
    ax = axes_of(ax, projection="polar")
    if ax.name != "polar":
        raise InputError('radar needs polar axes. Make them with subplot_kw={"projection": "polar"}.')
    angles, lines = np.linspace(0, 2 * np.pi, len(names) + 1), []
    for one in series.values():
        values = [one[name] for name in [*names, names[0]]]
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
        add_legend(ax, lines, list(series), loc="upper left", bbox_to_anchor=(1.05, 1.1))
    return ax


def _groups(groups: Any, depths: Data) -> list[Any]:
    """Return the group of each depth."""
    if tables.is_table(groups):
        names, members = tables.labels_of(groups)[0], tables.as_list(groups)
    elif isinstance(groups, Mapping):
        names, members = tuple(groups), list(groups.values())
    else:
        names, members = None, list(groups)
    if len(members) != len(depths):
        raise InputError(f"groups has {len(members)} labels. Pass one per candidate, {len(depths)}.")
    return [members[row] for row in row_order(names, depths.labels[0], "groups and the depths", len(depths))]


def _by_name(depths: Any) -> dict[Any, Any]:
    return depths.medians if isinstance(depths, Comparison) else dict(depths)
