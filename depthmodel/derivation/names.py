"""The names of atoms and constraints, as messages and ``problem.details`` show them.

A name is turned into text only when it is needed, for two reasons. Printing an expression that holds an
array is slow. And a cached model serves many estimators, so its variables are renamed for each of them.
"""

from typing import Any

from depthmodel.language.printing import cvxpy_text, describe


class LazyName:
    """A `template` for `str.format`, and the CVXPY expressions or constraints that fill its braces."""

    def __init__(self, template: str, *items: Any) -> None:
        self._template = template
        self._items = items

    def __str__(self) -> str:
        return self._template.format(*map(describe, self._items))

    @property
    def key(self) -> str:
        """A key for ``problem.details``. It is in CVXPY's own text, which tells all variables apart."""
        return self._template.format(*map(cvxpy_text, self._items))
