"""What all pictures share: their axes, their colours, and the handling of a user's labels.

Names from a user's data are always drawn as plain text. Matplotlib would otherwise read a name with two
dollar signs as a formula, or pass it to LaTeX.
"""

from typing import Any

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.data import Data
from depthmodel.inputs.labels import order_of, shared_names
from depthmodel.inputs.options import optional_module

# The warm colour of the pictures. Colour-blind readers can tell it from `BLUE`.
VERMILION = "#d55e00"
# The cool colour of the pictures.
BLUE = "#0072b2"


def axes_of(ax: Any, **subplot_options: Any) -> Any:
    """Return the user's axes. If `ax` is None, return the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = optional_module("matplotlib.pyplot", "plot")
    _, new_axes = pyplot.subplots(layout="constrained", subplot_kw=subplot_options)
    return new_axes


def label_axes(ax: Any, x: Any, y: Any) -> Any:
    """Label the x-axis and the y-axis, and return `ax`."""
    ax.set_xlabel(str(x), parse_math=False, usetex=False)
    ax.set_ylabel(str(y), parse_math=False, usetex=False)
    return ax


def add_legend(ax: Any, handles: list[Any], names: list[Any], **placement: Any) -> None:
    """Add a legend with the user's names."""
    # The names are set afterwards, because a legend leaves out labels that begin with an underscore.
    legend = ax.legend(handles, ["name"] * len(names), **placement)
    for text, name in zip(legend.get_texts(), names):
        text.set(text=str(name), parse_math=False, usetex=False)


def colours_of(color: Any, names: list[Any], n_taken: int = 0) -> list[Any]:
    """Return a colour for each name, as red, green and blue, given the user's ``color=``.

    By default they are the colours of matplotlib's cycle that follow the first `n_taken`.
    """
    matplotlib = optional_module("matplotlib", "plot")
    colors = optional_module("matplotlib.colors", "plot")
    if color is None:
        palette = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
        n_needed = n_taken + len(names)
        if len(palette) < n_needed:  # The cycle would give two groups the same colour.
            palette = matplotlib.colormaps["turbo"](np.linspace(0, 1, n_needed + 2)[1:-1])
        chosen = list(palette[n_taken:n_needed])
    elif hasattr(color, "keys"):  # A dict or a Series is matched by name.
        missing = ", ".join(f'"{name}"' for name in names if name not in color)
        if missing:
            raise InputError(f"color has no entry for {missing}. Give each group a colour.")
        chosen = [color[name] for name in names]
    elif colors.is_color_like(color):
        chosen = [color] * len(names)
    elif isinstance(color, str) or not np.iterable(color):
        chosen = [color]
    else:
        chosen = list(color)
    for colour in chosen:
        if not colors.is_color_like(colour):
            raise InputError(f'color holds {colour!r:.60}. Pass matplotlib colours, such as "tab:red".')
    if len(chosen) != len(names):
        raise InputError(f"color has {len(chosen)} colours. Pass {len(names)} in all, or a dict by group.")
    return [colors.to_rgb(colour) for colour in chosen]


def column_names(table: Data) -> Any:
    """Return the names of the two columns of a table, which are empty if it has none."""
    if table.labels[1] is None:
        return "", ""
    return table.labels[1]


def row_order(ours: Any, theirs: Any, owners: str, count: int) -> Any:
    """Return the indices that put `count` rows with the labels `ours` in the order of the labels `theirs`.

    If the two have no label in common, the rows are matched by position. If they have only some in common,
    that is an error, whose message calls the two tables `owners`.
    """
    if shared_names(ours, theirs):
        order = order_of(ours, theirs, owners)
        if order is not None:
            return order
    return np.arange(count)
