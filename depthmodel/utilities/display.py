"""Print results as a title over a table of two columns, in a terminal and in a notebook.

Every class that a user prints derives from `Facts` and lists its rows. The layout, and the escaping that
keeps a user's labels from being read as HTML, are then written once.
"""

import html
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

_MAX_ENTRIES = 16  # A longer array is printed without its middle.
_MAX_NOTES = 3  # Of the notes of many solves only this many are printed, since they tend to repeat.
_MAX_TABLE_ROWS = 60  # A longer table of entries is printed without its last rows.


def brief(value: object) -> str:
    """Print a value on one line, and the entries of an array to four digits."""
    if isinstance(value, np.ndarray):
        # Adding zero turns -0.0 into 0.0.
        value = np.array2string(value + 0, threshold=_MAX_ENTRIES, formatter={"float_kind": "{:.4g}".format})
    return " ".join(str(value).split())


def number_with_noun(number: int, noun: str) -> str:
    """Return a phrase such as "1 ball" or "2 balls"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def brief_with_labels(value: np.ndarray, labels: Sequence[Sequence[Hashable] | None] | None) -> str:
    """Print each entry of an array after its label. The `labels` hold a sequence, or None, for each axis.

    Of a long array only the largest entries are printed, and so these get their positions if they have no
    labels. A short array without labels is printed plainly.
    """
    value = np.asarray(value)
    labels = labels or [None] * value.ndim
    is_long = value.size > _MAX_ENTRIES
    if not is_long and all(names is None for names in labels):
        return brief(value)
    sizes = np.abs(value).ravel()
    n_shown = value.size
    if is_long:
        n_shown = max(min(_MAX_ENTRIES, int(np.count_nonzero(sizes))), 1)
    largest_first = np.argsort(-sizes, kind="stable")
    entries = []
    for place in np.sort(largest_first[:n_shown]):
        index = np.unravel_index(place, value.shape)
        parts = [str(at if names is None else names[at]) for at, names in zip(index, labels)]
        label = parts[0] if len(parts) == 1 else f"({', '.join(parts)})"
        entries.append(f"{label}: {brief(np.asarray(value[index]))}")
    if n_shown < value.size:
        rest = "no larger" if sizes[largest_first[n_shown]] else "zero"
        entries.append(f"and {value.size - n_shown} that are {rest}")
    return ", ".join(entries)


def note_rows(notes: Sequence[str]) -> list[tuple[str, str]]:
    """Return the rows for the first few notes of many solves, and a row that counts the others."""
    rows = [("note", note) for note in notes[:_MAX_NOTES]]
    if len(notes) > _MAX_NOTES:
        rows.append(("", f"and {len(notes) - _MAX_NOTES} more in .notes"))
    return rows


def names_of_entries(shape: tuple[int, ...], labels: Sequence[Any] | None) -> list[Any]:
    """Name each entry of an array, in C order. The `labels` hold a sequence, or None, for each axis.

    An entry of a vector is named by its label or its position, and one of a matrix by a text with both.
    """
    axes = [
        range(size) if names is None else names for size, names in zip(shape, labels or [None] * len(shape))
    ]
    if len(shape) <= 1:
        return list(axes[0]) if axes else [0]
    return [", ".join(str(names[at]) for names, at in zip(axes, index)) for index in np.ndindex(shape)]


class Columns(NamedTuple):
    """A table with one named row for each entry of a parameter, and columns of text under their headings."""

    names: Sequence[Any]
    texts: dict[str, list[str]]

    def rows(self) -> list[list[str]]:
        """Return the row of headings, and then the rows that are printed."""
        rows = [[str(name), *cells] for name, *cells in zip(self.names, *self.texts.values())]
        if len(rows) > _MAX_TABLE_ROWS:
            rows[_MAX_TABLE_ROWS:] = [[f"and {len(rows) - _MAX_TABLE_ROWS} more", *[""] * len(self.texts)]]
        return [["", *self.texts], *rows]


class Facts:
    """The base of a class that prints as a table. It provides ``str``, ``repr`` and a Jupyter display."""

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the title, and the name and the text of each row."""
        raise NotImplementedError

    def _columns(self) -> Columns | None:
        """Return a table of entries to print between the title and the rows, if there is one."""
        return None

    def __repr__(self) -> str:
        title, facts = self._facts()
        lines = [title]
        if columns := self._columns():
            rows = columns.rows()
            widths = [max(map(len, column)) for column in zip(*rows)]
            for name, *cells in rows:
                padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:])]
                lines.append("  ".join(["", name.ljust(widths[0]), *padded]).rstrip())
        width = max((len(name) for name, _ in facts), default=0)
        return "\n".join([*lines, *(f"  {name:<{width}}  {text}" for name, text in facts)])

    def _repr_html_(self) -> str:
        title, facts = self._facts()
        left = 'style="text-align:left"'
        rows = ""
        span = ""
        n_columns = 2
        if columns := self._columns():
            n_columns = 1 + len(columns.texts)
            span = f' colspan="{len(columns.texts)}"'
            for index, (name, *cells) in enumerate(columns.rows()):
                tag = "td" if index else "th"
                texts = "".join(
                    f'<{tag} style="text-align:right">{html.escape(cell)}</{tag}>' for cell in cells
                )
                rows += f"<tr><th {left}>{html.escape(name)}</th>{texts}</tr>"
        for name, text in facts:
            rows += f"<tr><th {left}>{html.escape(name)}</th><td{span} {left}>{html.escape(text)}</td></tr>"
        # The classes stop MathJax from reading a label's dollar signs as a formula.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><thead><tr><th colspan="{n_columns}" {left}>'
            f"{html.escape(title)}</th></tr></thead><tbody>{rows}</tbody></table>"
        )
