"""Show a titled list of facts as text and as HTML."""

import html

import numpy as np


def brief(value: object) -> str:
    """Print a value on one line."""
    if isinstance(value, np.ndarray):
        value = np.array2string(value + 0, threshold=16, formatter={"float_kind": "{:.4g}".format})
    return " ".join(str(value).split())


class Facts:
    """Gives ``str``, ``repr`` and a Jupyter display to a class that lists its facts."""

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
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
