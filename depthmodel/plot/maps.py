"""Maps of the depth over a plane of candidates, or over the sphere.

Both functions evaluate a notion on a grid of candidates, with `depthmodel.evaluate`, and draw filled contours
of the result. So they work for any notion, but only interpolate between the points of the grid. For the exact
contours of halfspace depth in the plane, see `regions`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.evaluation.evaluate import EVALUATE_KEYWORDS, evaluate
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import InputError
from depthmodel.inputs.data import data
from depthmodel.inputs.options import whole_number
from depthmodel.plot.canvas import axes_of, label_axes
from depthmodel.typing import ArrayLike, Candidate, Notion
from depthmodel.utilities.linear_algebra import unit_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@takes_notion(*EVALUATE_KEYWORDS)
def contours(
    notion: Notion,
    *data: object,
    xlim: tuple[float, float],
    ylim: tuple[float, float],
    candidate: Callable[[float, float], Candidate] | None = None,
    resolution: int = 40,
    labels: tuple[str, str] = ("", ""),
    ax: Axes | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Axes:
    """Draw the depth over a slice of two parameters.

    Parameters
    ----------
    notion, *data, solve_options, **options
        As for `depthmodel.evaluate`.
    xlim, ylim : pair of float
        The range of each parameter.
    candidate : callable, optional
        Maps ``(x, y)`` to a candidate. By default the candidate is the vector ``[x, y]``.
    resolution : int
        The number of grid points along each axis.
    labels : pair of str
        The labels of the two axes.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> ax = dm.plot.contours(dm.catalog.halfspace, stars, xlim=(4, 4.7), ylim=(4, 6), resolution=10)
    >>> round(47 * ax.collections[0].zmax)
    17
    """
    count = whole_number(resolution, "resolution", 2)
    x, y = np.meshgrid(np.linspace(*xlim, count), np.linspace(*ylim, count))
    points = np.column_stack([x.ravel(), y.ravel()])
    candidates: Any = points
    if candidate is not None:
        candidates = [candidate(*point) for point in points]
    # This function's decorator has dealt with the keywords, so the decorator of `evaluate` is skipped.
    depths = inspect.unwrap(evaluate)(notion, candidates, *data, solve_options=solve_options, **options)
    return label_axes(_draw_filled_contours(axes_of(ax), x, y, depths), *labels)


@takes_notion(*EVALUATE_KEYWORDS)
def sphere(
    notion: Notion,
    Z: ArrayLike,
    *,
    centre: ArrayLike | None = None,
    resolution: int = 24,
    ax: Axes | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Axes:
    """Draw the depth of every direction in three dimensions, with the samples on top.

    The map is Lambert's azimuthal equal-area projection about `centre`. The dashed circle shows the
    directions at a right angle to `centre`, and the rim shows the opposite direction.

    Parameters
    ----------
    notion, solve_options, **options
        As for `depthmodel.evaluate`.
    Z : array_like of shape (n, 3)
        The samples, as unit vectors.
    centre : array_like of shape (3,), optional
        The direction in the middle of the map. By default it is the mean of `Z`.
    resolution : int
        The number of rings in the polar grid. It has twice as many spokes.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> ax = dm.plot.sphere(dm.catalog.von_mises_fisher, Z, resolution=3, progress=False)
    >>> round(50 * ax.collections[0].zmax)
    19
    """
    table = data(Z, "Z", ndim=2)
    samples = table.value
    columns = table.shape[1]
    if columns != 3:
        raise InputError(f"Z has {columns} columns. A sphere can be drawn for 3; use contours on a slice.")
    pole = samples.mean(axis=0)
    if centre is not None:
        pole = data(centre, "centre", ndim=1).match(0, table, 1).value
    # The rows of the basis are the direction of the pole, and then the two axes of the map.
    basis = np.linalg.svd(pole[None]).Vh
    basis[0] *= np.sign(basis[0] @ pole) or 1
    rings = whole_number(resolution, "resolution", 2)
    radius, angle = np.meshgrid(np.linspace(0, 2, rings), np.linspace(0, 2 * np.pi, 2 * rings + 1))
    x = radius * np.cos(angle)
    y = radius * np.sin(angle)
    # The projection puts a direction at a radius r that equals its straight-line distance from the pole. Its
    # component along the pole is then 1 - r**2 / 2, and the rest has the length r * sqrt(1 - r**2 / 4).
    along_pole = 1 - radius**2 / 2
    factor = np.sqrt(1 - radius**2 / 4)
    directions = (np.stack([along_pole, factor * x, factor * y], axis=2) @ basis).reshape(-1, 3)
    # This function's decorator has dealt with the keywords, so the decorator of `evaluate` is skipped.
    depths = inspect.unwrap(evaluate)(notion, directions, Z, solve_options=solve_options, **options)
    ax = _draw_filled_contours(axes_of(ax), x, y, depths)

    coordinates = unit_rows(samples) @ basis.T
    sample_radii = np.sqrt(np.maximum(2 - 2 * coordinates[:, :1], 0))
    on_map = unit_rows(coordinates[:, 1:]) * sample_radii
    ax.scatter(*on_map.T, s=14, color="white", edgecolor="black", linewidth=0.6)
    equator_radius = 2**0.5
    equator = equator_radius * np.cos(angle[:, 0]), equator_radius * np.sin(angle[:, 0])
    ax.plot(*equator, "--", color="grey", linewidth=0.8)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _draw_filled_contours(ax: Any, x: np.ndarray, y: np.ndarray, depths: Any) -> Any:
    """Draw the depths over the grid `x`, `y` with a colour bar, and return `ax`."""
    filled = ax.contourf(x, y, depths.reshape(x.shape), levels=10, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="depth")
    return ax
