"""Pictures of depths. Each function draws on ``ax``, or on a new figure, and returns the axes."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import Name
from depthmodel.analysis.comparison import Comparison
from depthmodel.analysis.evaluation import OWN_KEYWORDS, evaluate
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import Data
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.labels import order_of, shared_names
from depthmodel.inputs.options import optional_module, whole_number
from depthmodel.linear_algebra import unit_rows
from depthmodel.problem import Problem
from depthmodel.reports.result import Result
from depthmodel.typing import ArrayLike, Candidate, Notion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["contours", "convergence", "depth_depth", "radar", "sphere", "witness"]

_COUNTED, _NOT_COUNTED = "#d55e00", "#0072b2"  # Vermilion and blue, which differ for the colour-blind too.


@takes_notion(*OWN_KEYWORDS)
def contours(
    notion: Notion,
    *data: object,
    xlim: tuple[float, float],
    ylim: tuple[float, float],
    candidate: Callable[[float, float], Candidate] | None = None,
    resolution: int = 40,
    labels: tuple[str, str] = ("", ""),
    ax: "Axes | None" = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> "Axes":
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
    return _label(_fill(_axes(ax), x, y, depths), *labels)


@takes_notion(*OWN_KEYWORDS)
def sphere(
    notion: Notion,
    Z: ArrayLike,
    *,
    centre: ArrayLike | None = None,
    resolution: int = 24,
    ax: "Axes | None" = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> "Axes":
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
    ax = _fill(_axes(ax), x, y, depths)
    local = unit_rows(samples) @ basis.T
    flat = unit_rows(local[:, 1:]) * np.sqrt(np.maximum(2 - 2 * local[:, :1], 0))
    ax.scatter(*flat.T, s=14, color="white", edgecolor="black", linewidth=0.6)
    ax.plot(2**0.5 * np.cos(angle[:, 0]), 2**0.5 * np.sin(angle[:, 0]), "--", color="grey", linewidth=0.8)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def witness(
    solved: Problem | Result,
    points: ArrayLike | None = None,
    *,
    labels: tuple[str, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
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
    result, ax = _result(solved), _axes(ax)
    count = len(result.margins)
    if points is None:
        ranks = result.margins.argsort().argsort()
        places, names = np.column_stack([ranks, result.margins]), ("rank", "margin")
        ax.axhline(0, color="grey", linewidth=0.8)
    else:
        array = checked(points, "points", ndim=2)
        if array.shape != (count, 2):
            raise InputError(f"points has shape {array.shape}. Pass two coordinates per sample, {count, 2}.")
        rows = _order(array.labels[0], result.labels, "points and the samples", count)
        places, names = array.value[rows], ("", "") if array.labels[1] is None else array.labels[1]
    counted, others = places[result.counted], np.delete(places, result.counted, axis=0)
    ax.scatter(*others.T, s=18, facecolor="none", edgecolor=_NOT_COUNTED, label=f"{len(others)} do not count")
    ax.scatter(*counted.T, s=18, color=_COUNTED, label=f"{len(counted)} count")
    ax.legend()
    ax.set_title(f"depth {result.value:.3g} ({result.status.replace('_', ' ')})")
    return _label(ax, *(labels or names))


def convergence(solved: Problem | Result, *, ax: "Axes | None" = None) -> "Axes":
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
    result, ax = _result(solved), _axes(ax)
    steps = [step[:3] for step in result.history] + [(result.seconds, result.value, result.lower_bound)]
    seconds, upper, lower = np.nan_to_num(np.array(steps), posinf=np.nan, neginf=np.nan).T
    ax.fill_between(seconds, lower, upper, step="post", color="grey", alpha=0.15, linewidth=0)
    ax.step(seconds, upper, ".-", where="post", color=_COUNTED, label="best witness")
    ax.step(seconds, lower, where="post", color=_NOT_COUNTED, label="proven lower bound")
    ax.legend()
    return _label(ax, "seconds", "depth")


def depth_depth(
    first: ArrayLike,
    second: ArrayLike,
    *,
    groups: Iterable[Hashable] | None = None,
    labels: tuple[str, str] = ("", ""),
    ax: "Axes | None" = None,
) -> "Axes":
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
    ax, names = _axes(ax), list(dict.fromkeys(members))
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    masks = [np.array([member == name for member in members]) for name in names]
    marks = [ax.scatter(x.value[mask], y.value[mask], s=18, alpha=0.8) for mask in masks]
    if groups is not None:
        _legend(ax, marks, names)
    return _label(ax, *labels)


def radar(depths: Comparison | Mapping[Name, object], *, title: str = "", ax: "Axes | None" = None) -> "Axes":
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
    ax = _axes(ax, projection="polar")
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
        _legend(ax, lines, list(series), loc="upper left", bbox_to_anchor=(1.05, 1.1))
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
    return [members[row] for row in _order(names, depths.labels[0], "groups and the depths", len(depths))]


def _order(ours: Any, theirs: Any, owners: str, count: int) -> Any:
    """Match rows by name, or by position if the two have no name in common."""
    order = order_of(ours, theirs, owners) if shared_names(ours, theirs) else None
    return np.arange(count) if order is None else order


def _by_name(depths: Any) -> dict[Any, Any]:
    return depths.medians if isinstance(depths, Comparison) else dict(depths)


def _axes(ax: Any, **kind: Any) -> Any:
    if ax is not None:
        return ax
    return optional_module("matplotlib.pyplot", "plot").subplots(layout="constrained", subplot_kw=kind)[1]


def _fill(ax: Any, x: np.ndarray, y: np.ndarray, depths: Any) -> Any:
    filled = ax.contourf(x, y, depths.reshape(x.shape), levels=10, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="depth")
    return ax


def _label(ax: Any, x: Any, y: Any) -> Any:
    ax.set_xlabel(str(x), parse_math=False, usetex=False)
    ax.set_ylabel(str(y), parse_math=False, usetex=False)
    return ax


def _legend(ax: Any, handles: list[Any], names: list[Any], **placement: Any) -> None:
    # Set afterwards, because a legend leaves out labels that begin with an underscore.
    for text, name in zip(ax.legend(handles, ["name"] * len(names), **placement).get_texts(), names):
        text.set(text=str(name), parse_math=False, usetex=False)


def _result(solved: Problem | Result) -> Result:
    result = solved.result if isinstance(solved, Problem) else solved
    if not isinstance(result, Result):
        raise InputError(
            "There is nothing to draw. Call problem.solve() first, and pass the problem or its result."
        )
    return result
