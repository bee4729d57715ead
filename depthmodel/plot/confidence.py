"""Pictures of uncertainty: a confidence region, and the intervals of a bootstrap.

`depthmodel.confidence_region` tests a finite list of candidates, so the picture is a scatter plot of them. It
shows one or two of their entries. With more entries than that, it shows the region's projection.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import flattened, names_and_candidates, unlabelled
from depthmodel.analysis.inference.bootstrap_result import Bootstrap
from depthmodel.analysis.inference.confidence_region import ConfidenceRegion
from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import data
from depthmodel.inputs.options import one_of
from depthmodel.plot.canvas import BLUE, VERMILION, add_legend, axes_of, label_axes
from depthmodel.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The area of all markers together, in square points. The markers shrink as their number grows.
_TOTAL_MARKER_AREA = 15_000
# The largest area of one marker, in square points.
_MAX_MARKER_AREA = 60


def confidence_region(
    region: ConfidenceRegion,
    *,
    entries: tuple[int, ...] | None = None,
    labels: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the candidates of a confidence region: their p-values over one entry, or a map of two.

    Where several candidates share the entries that are drawn, the largest p-value is shown. The picture
    is then the region's projection onto those entries.

    Parameters
    ----------
    region : ConfidenceRegion
    entries : tuple of int, optional
        The positions of one or two of a candidate's numbers. They are needed if it has more than two.
    labels : pair of str, optional
        The labels of the two axes. By default they are the names of a frame's columns.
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
    numbers, all_names = _candidates_as_rows(region.candidates)
    chosen = _entries_to_draw(entries, numbers.shape[1])
    names = [all_names[entry] for entry in chosen]
    points, point_of_candidate = np.unique(numbers[:, chosen], axis=0, return_inverse=True)
    p_values = np.zeros(len(points))
    np.maximum.at(p_values, point_of_candidate.ravel(), unlabelled(region.p_values))
    is_inside = np.zeros(len(points), dtype=bool)
    np.logical_or.at(is_inside, point_of_candidate.ravel(), unlabelled(region.inside))

    ax = axes_of(ax)
    colour: dict[str, Any]
    if len(chosen) == 1:
        # With one entry, the p-value is shown on the y-axis and not by colour.
        ax.plot(points[:, 0], p_values, color="lightgrey", zorder=0)
        ax.axhline(1 - region.level, color=VERMILION, linestyle="--", linewidth=0.8)
        points = np.c_[points, p_values]
        names.append("p-value")
        colour = {"color": BLUE}
    else:
        colour = {"c": p_values[is_inside], "cmap": "viridis", "vmin": 0, "vmax": 1}
    area = min(_TOTAL_MARKER_AREA / len(points), _MAX_MARKER_AREA)
    rejected = ax.scatter(*points[~is_inside].T, s=area / 3, color="grey", marker="x", linewidth=0.7)
    inside = ax.scatter(*points[is_inside].T, s=area, **colour)
    if len(chosen) == 2:
        ax.figure.colorbar(inside, ax=ax, label="p-value")
    texts = [f"inside at {100 * region.level:g} %", "rejected"]
    add_legend(ax, [inside, rejected], texts, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return label_axes(ax, *(labels or names))


def intervals(
    draws: Bootstrap,
    *,
    level: float = 0.95,
    entries: Sequence[Hashable] | None = None,
    standardise: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each entry of an estimate as a dot, on a line that is its percentile interval.

    Parameters
    ----------
    draws : Bootstrap
    level : float
    entries : sequence, optional
        The entries to draw, from the top down, by their names in ``draws.names``. By default all are drawn.
    standardise : bool
        Divide each entry by its standard error, so that entries in different units can share the axis.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> stars = dm.datasets.stars()
    >>> draws = dm.bootstrap(dm.catalog.halfspace, dm.tukey_median(stars).estimate, stars, progress=False)
    >>> len(dm.plot.intervals(draws).get_yticklabels())
    2
    """
    if not isinstance(draws, Bootstrap):
        raise InputError(f"draws is {draws!r:.60}. Pass what dm.bootstrap returned.")
    columns = draws.columns(level)
    if np.iscomplexobj(columns["estimate"]):
        raise InputError(
            "The estimate is complex. Draw the intervals of its parts from draws.interval(of=...)."
        )
    rows = list(range(len(draws.names)))
    if entries is not None:
        names = [entries] if isinstance(entries, str) or not np.iterable(entries) else entries
        rows = [draws.names.index(one_of(name, "entries", draws.names)) for name in names]
    units = np.ones(len(rows))
    axis_name = f"estimate, with its {100 * level:g} % interval"
    if standardise:
        errors = columns["standard_error"][rows]
        units = np.where(errors > 0, errors, 1)
        axis_name += ", in standard errors"
    estimates, lows, highs = (columns[name][rows] / units for name in ("estimate", "low", "high"))

    ax = axes_of(ax)
    places = np.arange(len(rows))
    ax.hlines(places, lows, highs, color=BLUE, linewidth=2)
    ax.plot(estimates, places, "o", color=VERMILION)
    # Zero is marked only if it is in view, since the line would otherwise squeeze the intervals together.
    if lows.min(initial=np.inf) <= 0 <= highs.max(initial=-np.inf):
        ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(places, [str(draws.names[row]) for row in rows], parse_math=False, usetex=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return label_axes(ax, axis_name, "")


def _entries_to_draw(entries: tuple[int, ...] | None, size: int) -> list[int]:
    """Check the user's choice of one or two of a candidate's `size` numbers. By default all are chosen."""
    if entries is None:
        chosen = list(range(size))
    else:
        chosen = np.atleast_1d(entries).tolist()
    if len(chosen) not in (1, 2):
        raise InputError(f"A candidate has {size} numbers. Choose one or two to draw, as in entries=(0, 1).")
    return [one_of(entry, "entries", range(size)) for entry in chosen]


def _candidates_as_rows(candidates: Any) -> tuple[Array, list[Any]]:
    """Return a row of numbers for each candidate, and the name of each column, which may be empty."""
    names = None
    if tables.is_table(candidates):
        table = data(candidates, "candidates")
        rows = table.value.reshape(len(table), -1)
        if table.ndim == 2:
            names = table.labels[1]
    else:
        vectors = [flattened(candidate) for candidate in names_and_candidates(candidates)[1]]
        rows = data(vectors, "candidates", ndim=2).value
    if names is None:
        return rows, [""] * rows.shape[1]
    return rows, list(names)
