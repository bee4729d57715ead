"""The candidates that a test keeps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import flattened, listed, unlabelled
from depthmodel.analysis.inference.confidence_region import ConfidenceRegion
from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import one_of
from depthmodel.plot.canvas import BLUE, VERMILION, add_legend, axes_of, labelled
from depthmodel.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKER_AREA, _LARGEST_MARKER = 15_000, 60  # In square points: of all candidates together, and of one.


def confidence_region(
    region: ConfidenceRegion,
    *,
    entries: tuple[int, ...] | None = None,
    labels: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the candidates of a confidence region: their p-values over one entry, or a map of two.

    Where several candidates share the entries that are drawn, the largest p-value is shown. The picture
    is then the region's shadow on those entries.

    Parameters
    ----------
    region : ConfidenceRegion
    entries : tuple of int, optional
        The positions of one or two of a candidate's numbers. It is needed if there are more than two.
    labels : pair of str, optional
        By default the names of a frame's columns.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> grid = [(x, y) for x in np.linspace(4.3, 4.5, 5) for y in np.linspace(4.6, 5.4, 5)]
    >>> region = dm.confidence_region(dm.catalog.halfspace, grid, stars)
    >>> ax = dm.plot.confidence_region(region, labels=("log temperature", "log light"))
    >>> len(ax.collections[1].get_offsets()) == int(region.inside.sum())
    True
    """
    if not isinstance(region, ConfidenceRegion):
        raise InputError(f"region is {region!r:.60}. Pass what dm.confidence_region returned.")
    numbers, names = _numbers(region.candidates)
    size = numbers.shape[1]
    entries = tuple(range(size)) if entries is None else tuple(np.atleast_1d(entries).tolist())
    if len(entries) not in (1, 2):
        raise InputError(f"A candidate has {size} numbers. Choose one or two to draw, as in entries=(0, 1).")
    chosen = [one_of(entry, "entries", range(size)) for entry in entries]
    points, place = np.unique(numbers[:, chosen], axis=0, return_inverse=True)
    p_values, inside = np.zeros(len(points)), np.zeros(len(points), dtype=bool)
    np.maximum.at(p_values, place.ravel(), unlabelled(region.p_values))
    np.logical_or.at(inside, place.ravel(), unlabelled(region.inside))
    ax, names = axes_of(ax), [names[entry] for entry in chosen]
    colour: dict[str, Any] = {"c": p_values[inside], "cmap": "viridis", "vmin": 0, "vmax": 1}
    if len(chosen) == 1:
        ax.plot(points[:, 0], p_values, color="lightgrey", zorder=0)
        ax.axhline(1 - region.level, color=VERMILION, linestyle="--", linewidth=0.8)
        points, names, colour = np.c_[points, p_values], [*names, "p-value"], {"color": BLUE}
    area = min(_MARKER_AREA / len(points), _LARGEST_MARKER)
    rejected = ax.scatter(*points[~inside].T, s=area / 3, color="grey", marker="x", linewidth=0.7)
    kept = ax.scatter(*points[inside].T, s=area, **colour)
    if len(chosen) == 2:
        ax.figure.colorbar(kept, ax=ax, label="p-value")
    words = [f"inside at {100 * region.level:g} %", "rejected"]
    add_legend(ax, [kept, rejected], words, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return labelled(ax, *(labels or names))


def _numbers(candidates: Any) -> tuple[Array, list[Any]]:
    """Return a row of numbers for each candidate, and the name of each column."""
    if tables.is_table(candidates):
        table = checked(candidates, "candidates")
        rows, names = table.value.reshape(len(table), -1), table.labels[1] if table.ndim == 2 else None
    else:
        members = [flattened(member) for member in listed(candidates)[1]]
        rows, names = checked(members, "candidates", ndim=2).value, None
    return rows, [""] * rows.shape[1] if names is None else list(names)
