"""Margins: sums of inner products between directions and influences."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import Data, data
from depthmodel.language.direction import Direction, as_directions
from depthmodel.language.printing import describe


@dataclass(frozen=True, eq=False)
class Operand:
    """An array or a CVXPY expression. `tracked` says that its error bound is known, not guessed."""

    content: Data | cp.Expression
    tracked: bool

    @classmethod
    def of(cls, source: Any, name: str) -> Operand:
        """Check what a user passed."""
        if isinstance(source, cp.Expression):
            return cls(source, False)
        return cls(source, True) if isinstance(source, Data) else cls(data(source, name), False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the content."""
        return tuple(self.content.shape)


@dataclass(frozen=True, eq=False)
class Summand:
    """One operand, or the two factors of an outer product, times scalar or per-sample multipliers."""

    factors: tuple[Operand, ...]
    multipliers: tuple[Any, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape as if it were written out."""
        return self.factors[0].shape + tuple(size for f in self.factors[1:] for size in f.shape[1:])

    def times(self, multiplier: Any) -> Summand:
        """Append a multiplier."""
        return replace(self, multipliers=(*self.multipliers, multiplier))


class _Linear:
    """Differences and quotients, given sums and multiples."""

    __array_ufunc__ = None
    __pandas_priority__ = 6000

    def __add__(self, other: Any) -> Any:
        raise NotImplementedError

    def __mul__(self, other: Any) -> Any:
        raise NotImplementedError

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -(other if isinstance(other, _Linear) else Influence.of(other))

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other if isinstance(other, cp.Expression) else data(1) / other)


def _multiplier(value: Any) -> Any:
    if isinstance(value, cp.Expression) and value.is_constant() and value.size == 1:
        return value
    if not isinstance(value, cp.Expression | _Linear) and (array := data(value, "the multiplier")).ndim <= 1:
        return data(array, ndim=array.ndim)
    raise DeclarationError(
        f"A margin cannot be multiplied by {value!r:.80}. Use a number, a scalar cp.Parameter, "
        "or one number per sample."
    )


class Influence(_Linear):
    """A sum of influences whose outer products stay factored. Made by `outer`."""

    def __init__(self, summands: tuple[Summand, ...]) -> None:
        self.summands = summands

    @classmethod
    def of(cls, source: Any) -> Influence:
        """Wrap an array or an expression."""
        return source if isinstance(source, cls) else cls((Summand((Operand.of(source, "the influence"),)),))

    def __add__(self, other: Any) -> Influence:
        return Influence(self.summands + Influence.of(other).summands)

    def __mul__(self, other: Any) -> Influence:
        multiplier = _multiplier(other)
        return Influence(tuple(summand.times(multiplier) for summand in self.summands))


@dataclass(frozen=True, eq=False)
class Term:
    """The inner product of one factor of a direction with one summand."""

    direction: Direction
    part: int
    summand: Summand

    @property
    def is_shared(self) -> bool:
        """Whether the term has no sample axis."""
        return len(self.summand.shape) == len(self.direction.tangent_spaces[self.part].layout.shape)

    def __str__(self) -> str:
        names = [
            f"array{factor.shape}" if isinstance(factor.content, Data) else describe(factor.content)
            for factor in self.summand.factors
        ]
        influence = names[0] if len(names) == 1 else f"outer({', '.join(names)})"
        return f"inner({self.direction.name()}, {influence})"


class Margin(_Linear):
    """One number per sample, linear in the directions. Made by `inner`.

    Margins can be added and subtracted, and multiplied by a number, a scalar ``cp.Parameter``
    (written on the right), or one number per sample.
    """

    def __init__(self, summands: tuple[Term, ...]) -> None:
        self.summands = summands

    def __add__(self, other: Any) -> Margin:
        if isinstance(other, int) and other == 0:  # the start of Python's sum()
            return self
        if not isinstance(other, Margin):
            raise DeclarationError(
                "A number, an array or an expression cannot be added to a margin, which is linear in "
                "the direction. Put it inside dm.inner(direction, ...)."
            )
        return Margin(self.summands + other.summands)

    def __mul__(self, other: Any) -> Margin:
        multiplier = _multiplier(other)
        return Margin(tuple(replace(term, summand=term.summand.times(multiplier)) for term in self.summands))

    def __repr__(self) -> str:
        return f"Margin({', '.join(map(str, self.summands))})"


def inner(direction: Direction, influence: Any) -> Margin:
    """Project influences onto a direction.

    Parameters
    ----------
    direction : Direction
    influence : array_like, Data, CVXPY expression or result of `outer`
        Of shape ``(n, *direction.shape)``, or ``direction.shape`` if all samples share it. On a
        ``Product``, a list with one influence per factor. For complex arrays the result is the real
        part of the Hermitian inner product.

    Returns
    -------
    Margin
    """
    (direction,) = as_directions([direction], "inner")
    influences = influence if direction.is_product else [influence]
    if not isinstance(influences, tuple | list) or len(influences) != len(direction.tangent_spaces):
        raise DeclarationError(
            f"{direction.name()} is on a Product. Pass a list of {len(direction.tangent_spaces)} influences, "
            "one per factor."
        )
    terms = [
        _fitted(Term(direction, part, summand))
        for part, source in enumerate(influences)
        for summand in Influence.of(source).summands
    ]
    return Margin(tuple(terms))


def _fitted(term: Term) -> Term:
    wanted, summand = term.direction.tangent_spaces[term.part].layout.shape, term.summand
    if summand.shape[1:] == wanted and summand.shape or summand.shape == wanted and len(summand.factors) == 1:
        return term
    first = summand.factors[0]
    if wanted == (1,) and len(summand.shape) == len(summand.factors) == 1 and isinstance(first.content, Data):
        column = replace(first, content=first.content.reshape(-1, 1))
        return replace(term, summand=replace(summand, factors=(column,)))
    raise DeclarationError(
        f"In {term}, the influence has shape {summand.shape} and the direction has shape {wanted}. "
        f"Pass shape {('n', *wanted)} with samples along the first axis, or {wanted} for a shared term."
    )


def outer(left: Any, right: Any) -> Influence:
    """Form the influences ``left[i] right[i]^T`` without writing them out.

    Parameters
    ----------
    left, right : array_like or Data
        Of shapes ``(n, p)`` and ``(n, m)``. If one is a vector, it scales the rows of the other.

    Returns
    -------
    Influence
        For use in `inner`. Arrays and slack expressions can be added on its right.
    """
    for side, factor in (("left", left), ("right", right)):
        if isinstance(factor, cp.Expression) and factor.variables():
            raise DeclarationError(
                f"The {side} factor of dm.outer holds a variable, {factor.variables()[0].name()}, and both "
                "must be data. Add a shared slack as a term of its own, dm.inner(V, slack). For a slack in "
                "each residual, write the product out: dm.inner(v, cp.multiply(X, slack[:, None]))."
            )
    factors = Operand.of(left, "the left factor of outer"), Operand.of(right, "the right factor of outer")
    shapes = [factor.shape for factor in factors]
    if not all(len(shape) in (1, 2) for shape in shapes) or shapes[0][0] != shapes[1][0]:
        raise DeclarationError(
            f"dm.outer got shapes {shapes[0]} and {shapes[1]}. Pass two arrays with one row per sample."
        )
    return Influence((Summand(factors),))


def multiplier_value(multiplier: Any) -> Data:
    """Return a multiplier's current value."""
    return multiplier if isinstance(multiplier, Data) else data(np.reshape(multiplier.value, ()))
