"""Atoms that are sums of maxima of their inputs, such as ``abs``, ``maximum`` and ``norm1``.

The subgradients of a maximum are the mixtures of the slopes of its greatest pieces. So these atoms need
neither a search for their kinks nor a linear program.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import apply, arguments, entries_by_output, sums
from depthmodel.derivation.faces import Face, Inputs, relative_gaps
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT, PRODUCT_ROUNDING


class Pieces(NamedTuple):
    """The convex function ``(signs * numbers[places]).max(axis=2).sum(axis=1)``.

    Its numbers are the atom's inputs, followed by the `constants`. The three axes of `places` are the
    outputs, the maxima that each of them adds up, and the pieces of each maximum. A concave atom is the
    negative of this function.
    """

    places: Array
    signs: Array
    constants: Array

    def heights(self, inputs: Array) -> Array:
        """Return the value of each piece."""
        return self.signs * np.concatenate([inputs, self.constants])[self.places]


def pieces_of(node: cp.Expression, fixed: list, width: int, sign: int) -> Pieces | None:
    """Return the pieces of an atom with `width` inputs, if they are known and give its own values."""
    pieces = _read(node, fixed, width, sign)
    if pieces is None or not np.isfinite(pieces.constants).all():
        return None
    inputs = np.random.default_rng(0).normal(size=width)
    values = sign * pieces.heights(inputs).max(axis=2).sum(axis=1)
    expected = apply(node, fixed, inputs)
    is_faithful = values.shape == expected.shape and np.allclose(values, expected, AGREEMENT, 0)
    return pieces if is_faithful else None


def _read(node: cp.Expression, fixed: list, width: int, sign: int) -> Pieces | None:
    if type(node) in (cp.maximum, cp.minimum):
        return _entrywise_extremum(node, fixed, width, sign)
    if type(node) is cp.abs:
        places = np.arange(width)[:, None, None]
    elif type(node) is cp.norm1:
        places = entries_by_output(node)[:, :, None]
    elif type(node) in (cp.max, cp.min, cp.norm_inf):
        places = entries_by_output(node)[:, None, :]
    else:
        return None
    count = places.shape[2]
    if type(node) in (cp.max, cp.min):
        return Pieces(places, np.full(count, float(sign)), np.zeros(0))
    return Pieces(np.tile(places, 2), np.repeat([1.0, -1.0], count), np.zeros(0))


def _entrywise_extremum(node: cp.Expression, fixed: list, width: int, sign: int) -> Pieces:
    """Make one piece of each argument with variables, and one of all the others together."""
    places = []
    constants = []
    for part, value in zip(arguments(node, fixed, np.arange(width)), fixed):
        entries = np.broadcast_to(part, node.shape).ravel()
        if value is None:
            places.append(entries)
        else:
            constants.append(sign * entries)
    extreme = np.zeros(0)
    if constants:
        extreme = sign * np.max(constants, axis=0)
        places.append(width + np.arange(node.size))
    return Pieces(np.stack(places, axis=1)[:, None], np.full(len(places), float(sign)), extreme)


class PiecePosition:
    """Which piece of each maximum is the greatest at some inputs, and how near the others are to it.

    Attributes
    ----------
    shortfalls : ndarray
        How far each piece is below the greatest. There is one row per maximum, in which the greatest
        itself has infinity.
    gaps : ndarray
        The same, relative to the sizes of the inputs, and 0 where it is only rounding.
    """

    def __init__(self, pieces: Pieces, inputs: Inputs) -> None:
        self._outputs, self._terms, count = pieces.places.shape
        self._width = len(inputs.values)
        self._signs = pieces.signs
        self._places = pieces.places.reshape(-1, count)
        heights = pieces.heights(inputs.values).reshape(-1, count)
        self._greatest = heights.argmax(axis=1)
        greatest = (np.arange(len(heights)), self._greatest)
        self._maxima = heights[greatest]
        self.shortfalls = self._maxima[:, None] - heights
        self.shortfalls[greatest] = np.inf

        padding = np.zeros(len(pieces.constants))
        errors = np.concatenate([inputs.errors, padding])[self._places] + PRODUCT_ROUNDING * np.abs(heights)
        errors += errors[greatest][:, None]
        sizes = np.concatenate([inputs.sizes, padding])[self._places]
        self.gaps = relative_gaps(self.shortfalls, errors, _without_zeros(sizes, heights))

    def slopes(self) -> csr_array:
        """Return the gradient of each output along its greatest pieces."""
        entries, columns = self._slopes_of(np.arange(len(self._greatest)), self._greatest)
        shape = (self._outputs, self._terms)
        return sums(columns.reshape(shape), self._width, entries.reshape(shape))

    def _slopes_of(self, maxima: Array, pieces: Array) -> tuple[Array, Array]:
        """Return the slope of some pieces, and the input that each acts on. A constant has the slope 0."""
        places = self._places[maxima, pieces]
        is_input = places < self._width
        return self._signs[pieces] * is_input, places * is_input

    def face(self, threshold: float) -> Face | None:
        """Return the subgradients with every gap up to `threshold` taken as zero, or None off all kinks.

        Each piece that ties with the greatest has a free weight, and the greatest has the rest of its head's.
        """
        maxima, pieces = np.nonzero(self.gaps <= threshold)
        count = len(maxima)
        if not count:
            return None
        own_slopes, own_columns = self._slopes_of(maxima, pieces)
        top_slopes, top_columns = self._slopes_of(maxima, self._greatest[maxima])
        columns = np.column_stack([own_columns, top_columns])
        spread = sums(columns, self._width, np.column_stack([own_slopes, -top_slopes]))

        # The multipliers are the free weights, and then what each maximum on a kink has left.
        free = np.arange(count)
        kinked, owners = np.unique(maxima, return_inverse=True)
        rows = np.concatenate([free, count + owners, count + np.arange(len(kinked))])
        columns = np.concatenate([self._outputs + free, self._outputs + free, kinked // self._terms])
        entries = np.repeat([1.0, -1.0, 1.0], [count, count, len(kinked)])
        shape = (count + len(kinked), self._outputs + count)
        return Face(
            slopes=self.slopes(),
            spread=spread,
            multipliers=csr_array((entries, (rows, columns)), shape=shape),
            nonnegative=np.arange(shape[0]),
            cones=[],
            misses=self.shortfalls[maxima, pieces],
            heights=self._maxima.reshape(self._outputs, self._terms).sum(axis=1),
        )


def _without_zeros(sizes: Array, heights: Array) -> Array:
    """Give a piece that has no size the least one in its row, or else the row's largest height."""
    if sizes.all():
        return sizes
    least = np.where(sizes > 0, sizes, np.inf).min(axis=1, keepdims=True)
    least = np.where(np.isfinite(least), least, np.abs(heights).max(axis=1, keepdims=True))
    return np.where(sizes > 0, sizes, least)
