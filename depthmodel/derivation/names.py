"""The names of atoms and constraints in messages and details."""

from typing import Any

from depthmodel.language.printing import describe


class Name:
    """A text with a pair of braces for each of some CVXPY objects, which are printed only on demand.

    Printing an array is slow, and a model that is reused takes the names of each new user's variables.
    """

    def __init__(self, template: str, *items: Any) -> None:
        self._template = template
        self._items = items

    def __str__(self) -> str:
        return self._template.format(*map(describe, self._items))
