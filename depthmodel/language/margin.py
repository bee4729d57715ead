"""Margins: sums of inner products between directions and influences, and of offsets.

`inner` and `outer` compute nothing. They record what the user wrote, so that the compiler can store an
outer product as its two factors, and read CVXPY parameters at each solve. The record has these levels:

- A `Margin` is a sum of `Term` and `Offset` objects. A term is the inner product of a direction with one
  `Summand`. An offset is a summand that is added as it stands.
- An `Influence` is a sum of `Summand` objects that has not been paired with a direction yet.
- A `Summand` is one `Operand`, or the outer product of two, times any multipliers.
- An `Operand` is an array or a CVXPY expression.

`depthmodel.compiler.margin_terms` and `depthmodel.verifier.witness` each evaluate this record.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import cvxpy as cp
import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import Data, data
from depthmodel.language.direction import Direction, as_directions
from depthmodel.language.printing import describe, readable_names
from depthmodel.utilities.array_types import ArrayLike
from depthmodel.utilities.display import brief

# The message for a user who compares a margin in order to constrain a direction.
_NOT_A_CONSTRAINT = (
    "A margin cannot be compared, and is no constraint or CVXPY expression. In place of dm.inner(v, a) >= 0, "
    "write a @ v >= 0, or cp.sum(cp.multiply(A, V)) >= 0 for a matrix. To add a CVXPY expression "
    "to a margin, write the margin first."
)
# The message for a user who adds an influence to a margin, and not to the influences inside it.
_NOT_AN_OFFSET = (
    "An array or an expression of shape {shape} cannot be added to a margin, which is linear in the "
    "direction. Put it inside dm.inner(direction, ...). An offset is one number, or one number per sample; "
    "pass it as a column if there are as many samples as the direction has entries."
)


@dataclass(frozen=True, eq=False)
class Operand:
    """An array or a CVXPY expression in an influence.

    Attributes
    ----------
    content : Data or cp.Expression
    has_known_error : bool
        Whether the array came with a bound on its rounding error. If not, the compiler estimates one.
    """

    content: Data | cp.Expression
    has_known_error: bool

    @classmethod
    def of(cls, source: Any, name: str) -> Operand:
        """Check and wrap what a user passed. Messages call it `name`."""
        if isinstance(source, cp.Expression):
            return cls(source, has_known_error=False)
        if isinstance(source, Data):
            return cls(source, has_known_error=True)
        return cls(data(source, name), has_known_error=False)


@dataclass(frozen=True, eq=False)
class Summand:
    """One operand, or the two factors of an outer product, times scalar or per-sample multipliers."""

    factors: tuple[Operand, ...]
    multipliers: tuple[Data | cp.Expression, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the summand would have if its factors were multiplied out."""
        shape = self.factors[0].content.shape
        for factor in self.factors[1:]:
            shape += factor.content.shape[1:]
        return shape

    def times(self, multiplier: Data | cp.Expression) -> Summand:
        """Return a copy with one more multiplier."""
        return replace(self, multipliers=(*self.multipliers, multiplier))

    @property
    def expressions(self) -> list[cp.Expression]:
        """The CVXPY expressions among the factors and the multipliers."""
        contents = [*(factor.content for factor in self.factors), *self.multipliers]
        return [content for content in contents if isinstance(content, cp.Expression)]

    @property
    def leaves(self) -> list[cp.Variable | cp.Parameter]:
        """The variables and the parameters in those expressions."""
        return [leaf for item in self.expressions for leaf in (*item.variables(), *item.parameters())]

    def describe(self, template: str, printed_names: Mapping[str, str]) -> str:
        """Print the factors in place of the ``{}`` in a template, and then the multipliers."""

        def text_of(content: Data | cp.Expression) -> str:
            if not isinstance(content, Data):
                return describe(content, printed_names)
            if content.ndim == 0:
                return brief(content.value)
            return f"array{content.shape}"

        factors = ", ".join(text_of(factor.content) for factor in self.factors)
        if len(self.factors) > 1:
            factors = f"outer({factors})"
        return " * ".join([template.replace("{}", factors), *map(text_of, self.multipliers)])


class _LinearCombination:
    """The arithmetic that `Influence` and `Margin` share. Each defines its own addition and subtraction."""

    # These make NumPy and pandas leave ``array * margin`` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 6000

    def __init__(self, summands: tuple) -> None:
        self.summands = summands

    def __add__(self, other: Any) -> Self:
        raise NotImplementedError

    def __radd__(self, other: ArrayLike) -> Self:
        return self + other

    def __mul__(self, other: ArrayLike | cp.Expression) -> Self:
        multiplier = _read_multiplier(other)
        return type(self)(tuple(summand.times(multiplier) for summand in self.summands))

    __rmul__ = __mul__

    def __neg__(self) -> Self:
        return self * -1

    def __rsub__(self, other: ArrayLike) -> Self:
        return -self + other

    def __truediv__(self, other: ArrayLike | cp.Expression) -> Self:
        if isinstance(other, cp.Expression):
            return self * (1 / other)
        return self * (data(1) / other)

    def __ge__(self, other: object) -> NoReturn:
        raise DeclarationError(_NOT_A_CONSTRAINT)

    __le__ = __gt__ = __lt__ = __rshift__ = __lshift__ = __ge__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Number | np.ndarray):
            raise DeclarationError(_NOT_A_CONSTRAINT)
        return self is other

    __hash__ = object.__hash__

    def __float__(self) -> NoReturn:
        # A CVXPY expression tries this conversion on whatever it is compared with.
        raise DeclarationError(_NOT_A_CONSTRAINT)


def _read_multiplier(value: Any) -> Any:
    """Return a constant scalar CVXPY expression as it is, and a number or a vector as `Data`."""
    if isinstance(value, cp.Expression) and value.is_constant() and value.size == 1:
        return value
    if not isinstance(value, cp.Expression | _LinearCombination):
        array = data(value, "the multiplier")
        if array.ndim <= 1:
            return data(array, ndim=array.ndim)
    raise DeclarationError(
        f"A margin cannot be multiplied by {value!r:.80}. Use a number, a scalar cp.Parameter, "
        "or one number per sample."
    )


class Influence(_LinearCombination):
    """A sum of influences in which each outer product is kept as its two factors. Made by `outer`."""

    summands: tuple[Summand, ...]

    @classmethod
    def of(cls, source: Any) -> Influence:
        """Wrap an array or a CVXPY expression. An `Influence` is returned as it is."""
        if isinstance(source, cls):
            return source
        summand = Summand(factors=(Operand.of(source, "the influence"),))
        return cls((summand,))

    def __add__(self, other: Influence | ArrayLike | cp.Expression) -> Influence:
        return Influence(self.summands + Influence.of(other).summands)

    def __sub__(self, other: Influence | ArrayLike | cp.Expression) -> Influence:
        return self + -Influence.of(other)


@dataclass(frozen=True, eq=False)
class Term:
    """The inner product of a direction with one summand.

    On a ``Product`` manifold, `part` numbers the factor to which the summand belongs. Otherwise it is 0.
    """

    direction: Direction
    part: int
    summand: Summand

    @property
    def is_shared(self) -> bool:
        """Whether the summand has no sample axis, and so is the same for all samples."""
        return len(self.summand.shape) == len(self.direction.tangent_spaces[self.part].layout.shape)

    def times(self, multiplier: Data | cp.Expression) -> Term:
        """Return a copy with one more multiplier."""
        return replace(self, summand=self.summand.times(multiplier))

    def __str__(self) -> str:
        return self.describe(readable_names([self.direction, *self.summand.leaves]))

    def describe(self, printed_names: Mapping[str, str]) -> str:
        """Print the term, with these names for the variables that the user has not named."""
        return self.summand.describe(f"inner({describe(self.direction, printed_names)}, {{}})", printed_names)


@dataclass(frozen=True, eq=False)
class Offset:
    """A summand that is added to the margins whatever the direction: one number, or one per sample."""

    summand: Summand

    @property
    def is_shared(self) -> bool:
        """Whether the summand is the same for all samples."""
        return not self.summand.shape

    def times(self, multiplier: Data | cp.Expression) -> Offset:
        """Return a copy with one more multiplier."""
        return Offset(self.summand.times(multiplier))

    def __str__(self) -> str:
        return self.describe(readable_names(self.summand.leaves))

    def describe(self, printed_names: Mapping[str, str]) -> str:
        """Print the offset, with these names for the variables that the user has not named."""
        return self.summand.describe("offset({})", printed_names)


class Margin(_LinearCombination):
    """One number per sample, affine in the directions. Made by `inner`.

    Margins can be added and subtracted, and multiplied by a number, a scalar ``cp.Parameter``
    (written on the right), or one number per sample. They also take an *offset*: a number, one number per
    sample, or an affine CVXPY expression of either shape (written on the right).

    Parameters
    ----------
    summands : tuple
        The terms of the margin. A margin without terms is zero, and can start a sum.

    Examples
    --------
    >>> v, T = dm.Direction(2, name="v"), np.ones((5, 2))
    >>> dm.inner(v, T) - dm.inner(v, [1, 0]) / 5
    Margin(inner(v, array(5, 2)), inner(v, array(2,)) * 0.2 * -1)
    >>> dm.inner(v, T) + 0.5
    Margin(inner(v, array(5, 2)), offset(0.5))
    """

    summands: tuple[Term | Offset, ...]

    @property
    def terms(self) -> list[Term]:
        """The inner products among the summands.

        :meta private:
        """
        return [summand for summand in self.summands if isinstance(summand, Term)]

    @property
    def offsets(self) -> list[Offset]:
        """The offsets among the summands.

        :meta private:
        """
        return [summand for summand in self.summands if isinstance(summand, Offset)]

    def __add__(self, other: Margin | ArrayLike | cp.Expression) -> Margin:
        return Margin(self.summands + self._as_margin(other).summands)

    def __sub__(self, other: Margin | ArrayLike | cp.Expression) -> Margin:
        return self + -self._as_margin(other)

    def _as_margin(self, other: Any) -> Margin:
        """Return a margin as it is, and anything else as a margin with one offset."""
        if isinstance(other, Margin):
            return other
        if isinstance(other, int) and other == 0:  # Python's sum() starts from 0.
            return Margin(())
        if isinstance(other, Influence):
            raise DeclarationError(_NOT_AN_OFFSET.format(shape=other.summands[0].shape))
        operand = Operand.of(other, "the offset")
        content = operand.content
        shape = content.shape
        direction_shapes = {part.shape for term in self.terms for part in term.direction.parts}
        is_one_column = shape[1:] in ((), (1,))
        if shape and (shape in direction_shapes or not is_one_column):
            raise DeclarationError(_NOT_AN_OFFSET.format(shape=shape))
        if isinstance(content, Data):
            is_complex = np.iscomplexobj(content.value)
        else:
            is_complex = content.is_complex()
        if is_complex:
            raise DeclarationError("The offset is complex, and a margin is real. Pass its real part.")
        if isinstance(content, cp.Expression) and shape and content.size == 1:
            content = cp.sum(content)
        elif len(shape) == 2:
            content = content[:, 0]
        return Margin((Offset(Summand((replace(operand, content=content),))),))

    def __repr__(self) -> str:
        return f"Margin({', '.join(map(str, self.summands))})"


def inner(direction: Direction, influence: Influence | ArrayLike | cp.Expression | Sequence) -> Margin:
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

    Examples
    --------
    For Tukey depth, the influences are the differences between the samples and the point.

    >>> stars = dm.datasets.stars().values
    >>> margin = dm.inner(dm.Direction(2), stars - np.median(stars, axis=0))
    >>> round(47 * dm.Problem(dm.Depth(margin)).solve())
    17
    """
    (direction,) = as_directions([direction], "inner")
    influences = influence if direction.is_product else [influence]
    if not isinstance(influences, tuple | list) or len(influences) != len(direction.tangent_spaces):
        raise DeclarationError(
            f"{describe(direction)} is on a Product. Pass a list of {len(direction.tangent_spaces)} "
            "influences, one per factor."
        )
    terms = [
        _match_direction_shape(Term(direction, part, summand))
        for part, source in enumerate(influences)
        for summand in Influence.of(source).summands
    ]
    return Margin(tuple(terms))


def _match_direction_shape(term: Term) -> Term:
    """Return a term whose influence has the shape of its direction, with or without a sample axis.

    For a direction of shape ``(1,)``, a vector with one number per sample becomes a column. Any other
    mismatch raises an error.
    """
    wanted = term.direction.tangent_spaces[term.part].layout.shape
    summand = term.summand
    has_sample_axis = len(summand.shape) > 0 and summand.shape[1:] == wanted
    if has_sample_axis or (summand.shape == wanted and len(summand.factors) == 1):
        return term
    first = summand.factors[0]
    is_vector = len(summand.shape) == len(summand.factors) == 1
    if wanted == (1,) and is_vector and isinstance(first.content, Data):
        column = replace(first, content=first.content.reshape(-1, 1))
        return replace(term, summand=replace(summand, factors=(column,)))
    raise DeclarationError(
        f"In {term}, the influence has shape {summand.shape} and the direction has shape {wanted}. "
        f"Pass shape {('n', *wanted)} with samples along the first axis, or {wanted} for a shared term."
    )


def outer(left: ArrayLike | cp.Expression, right: ArrayLike | cp.Expression) -> Influence:
    """Form the influences ``left[i] right[i]^T`` without storing the products.

    Parameters
    ----------
    left, right : array_like or Data
        Of shapes ``(n, p)`` and ``(n, m)``. If one is a vector, it scales the rows of the other.

    Returns
    -------
    Influence
        For use in `inner`. Arrays and slack expressions can be added on its right.

    Examples
    --------
    For regression depth, the influences are the predictors times the residuals.

    >>> x, y = dm.datasets.stars().values.T
    >>> X = np.column_stack([np.ones(47), x])
    >>> margin = dm.inner(dm.Direction(2), dm.outer(X, dm.data(X) @ [-8.2, 3.0] - y))
    >>> round(47 * dm.Problem(dm.Depth(margin)).solve())
    17
    """
    for side, factor in (("left", left), ("right", right)):
        if isinstance(factor, cp.Expression) and factor.variables():
            raise DeclarationError(
                f"The {side} factor of dm.outer holds a variable, {describe(factor.variables()[0])}, and "
                "both must be data. Add a shared slack as a term of its own, dm.inner(V, slack). For a slack "
                "in each residual, write the product out: dm.inner(v, cp.multiply(X, slack[:, None]))."
            )
    factors = Operand.of(left, "the left factor of outer"), Operand.of(right, "the right factor of outer")
    shapes = [factor.content.shape for factor in factors]
    if not all(len(shape) in (1, 2) for shape in shapes) or shapes[0][0] != shapes[1][0]:
        raise DeclarationError(
            f"dm.outer got shapes {shapes[0]} and {shapes[1]}. Pass two arrays with one row per sample."
        )
    return Influence((Summand(factors),))
