"""Print results as a title over a table of two columns, in a terminal and in a notebook.

Every class that a user prints derives from `Facts` and lists its rows. The layout, and the escaping that
keeps a user's labels from being read as HTML, are then written once.
"""

import html
from collections.abc import Hashable, Sequence

import numpy as np

_MAX_ENTRIES = 16  # A longer array is printed without its middle.
_MAX_NOTES = 3  # Of the notes of many solves only this many are printed, since they tend to repeat.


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


class Facts:
    """The base of a class that prints as a table. It provides ``str``, ``repr`` and a Jupyter display."""

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the title, and the name and the text of each row."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, facts = self._facts()
        width = max(len(name) for name, _ in facts)
        return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in facts)])

    def _repr_html_(self) -> str:
        title, facts = self._facts()
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in facts
        )
        # The classes stop MathJax from reading a label's dollar signs as a formula.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><thead><tr><th colspan="2" {left}>'
            f"{html.escape(title)}</th></tr></thead><tbody>{rows}</tbody></table>"
        )
