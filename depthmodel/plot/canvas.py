"""What all pictures share: their axes, their colours, and the handling of a user's labels.

Names from a user's data are always drawn as plain text. Matplotlib would otherwise read a name with two
dollar signs as a formula, or pass it to LaTeX.
"""

from typing import Any

import numpy as np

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
