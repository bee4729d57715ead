"""Maps of the depth over a plane of candidates, or over the sphere."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.evaluation.evaluate import OWN_KEYWORDS, evaluate
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import InputError
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import whole_number
from depthmodel.plot.canvas import axes_of, labelled
from depthmodel.typing import ArrayLike, Candidate, Notion
from depthmodel.utilities.linear_algebra import unit_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@takes_notion(*OWN_KEYWORDS)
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
    candidate : callable, optional
        Maps ``(x, y)`` to a candidate. By default that is the vector of the two.
    resolution : int
        Grid points along each axis.
    labels : pair of str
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
    candidates = points if candidate is None else [candidate(*point) for point in points]
    depths = inspect.unwrap(evaluate)(notion, candidates, *data, solve_options=solve_options, **options)
    return labelled(_fill(axes_of(ax), x, y, depths), *labels)


@takes_notion(*OWN_KEYWORDS)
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

    The map is Lambert's, which keeps areas. The dashed circle is the equator of `centre`, and the rim
    is its antipode.

    Parameters
    ----------
    notion, solve_options, **options
        As for `depthmodel.evaluate`.
    Z : array_like of shape (n, 3)
    centre : array_like of shape (3,), optional
        The direction in the middle. By default the mean of `Z`.
    resolution : int
        The number of rings. There are twice as many spokes.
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
    table = checked(Z, "Z", ndim=2)
    samples, columns = table.value, table.shape[1]
    if columns != 3:
        raise InputError(f"Z has {columns} columns. A sphere can be drawn for 3; use contours on a slice.")
    pole = samples.mean(axis=0)
    if centre is not None:
        pole = checked(centre, "centre", ndim=1).match(0, table, 1).value
    basis = np.linalg.svd(pole[None]).Vh
    basis[0] *= np.sign(basis[0] @ pole) or 1
    rings = whole_number(resolution, "resolution", 2)
    radius, angle = np.meshgrid(np.linspace(0, 2, rings), np.linspace(0, 2 * np.pi, 2 * rings + 1))
    x, y, shrink = radius * np.cos(angle), radius * np.sin(angle), np.sqrt(1 - radius**2 / 4)
    directions = (np.stack([1 - radius**2 / 2, shrink * x, shrink * y], axis=2) @ basis).reshape(-1, 3)
    depths = inspect.unwrap(evaluate)(notion, directions, Z, solve_options=solve_options, **options)
    ax = _fill(axes_of(ax), x, y, depths)
    local = unit_rows(samples) @ basis.T
    flat = unit_rows(local[:, 1:]) * np.sqrt(np.maximum(2 - 2 * local[:, :1], 0))
    ax.scatter(*flat.T, s=14, color="white", edgecolor="black", linewidth=0.6)
    ax.plot(2**0.5 * np.cos(angle[:, 0]), 2**0.5 * np.sin(angle[:, 0]), "--", color="grey", linewidth=0.8)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _fill(ax: Any, x: np.ndarray, y: np.ndarray, depths: Any) -> Any:
    filled = ax.contourf(x, y, depths.reshape(x.shape), levels=10, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="depth")
    return ax
