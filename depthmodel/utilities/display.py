"""Print results as a title over a table of two columns, in a terminal and in a notebook.

Every class that a user prints derives from `Facts` and lists its rows. The layout, and the escaping that
keeps a user's labels from being read as HTML, are then written once.
"""

import html
from collections.abc import Hashable, Sequence

import numpy as np

_MAX_ENTRIES = 16  # A longer array is printed without its middle.


def brief(value: object) -> str:
    """Print a value on one line, and the entries of an array to four digits."""
    if isinstance(value, np.ndarray):
        # Adding zero turns -0.0 into 0.0.
        value = np.array2string(value + 0, threshold=_MAX_ENTRIES, formatter={"float_kind": "{:.4g}".format})
    return " ".join(str(value).split())


def counted(number: int, noun: str) -> str:
    """Return a phrase such as "1 ball" or "2 balls"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def brief_with_labels(value: np.ndarray, labels: Sequence[Hashable]) -> str:
    """Print each entry of a vector, or each row of a matrix, after its label.

    Of a long array only the entries of the largest size are printed.
    """
    sizes = np.abs(value).reshape(len(value), -1).max(axis=1)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MAX_ENTRIES])
    text = ", ".join(f"{labels[row]}: {brief(np.asarray(value[row]))}" for row in shown)
    if len(shown) < len(value):
        text += f", and {len(value) - len(shown)} that are no larger"
    return text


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
