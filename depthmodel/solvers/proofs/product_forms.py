"""Forms that are a product of two linear factors, such as a regression's ``(x @ u) * (r @ w)``.

Samples that share a factor tie along its whole plane, which their controls do not show. But where one
factor keeps its sign, the other decides alone, and such samples then have parallel controls. Where
neither does, the signs of the two are tests of their own.
"""

from typing import NamedTuple

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import TINY, WIDEST_TIE

_MAX_SPLIT = 20  # Products with neither factor decided. With more, the cone is still too wide.
_ERROR_FACTOR = 4  # From the error of a form to that of its factors.


class Products(NamedTuple):
    """Unit factors and their error. Both factors are zero for a form that is no product."""

    left: Array
    right: Array
    errors: Array
    is_symmetric: bool

    @classmethod
    def of(cls, forms: Array, errors: Array, is_symmetric: bool) -> "Products":
        """Factorise each form that is a product up to its error. A negative error excludes one."""
        if is_symmetric:
            values, axes = np.linalg.eigh(forms)
            rising, falling = np.maximum(values[:, -1:], 0), np.maximum(-values[:, :1], 0)
            along, across = np.sqrt(rising) * axes[..., -1], np.sqrt(falling) * axes[..., 0]
            length = np.sqrt(rising + falling + TINY)
            left, right = (along + across) / length, (along - across) / length
            size, rest = np.minimum(rising, falling), np.abs(values[:, 1:-1]).max(axis=1, initial=0)
        else:
            columns, values, rows = np.linalg.svd(forms)
            left, right, size, rest = columns[..., 0], rows[:, 0], values[:, :1], values[:, 1:].sum(axis=1)
        own = _ERROR_FACTOR * errors[:, None] / (size + TINY)
        is_product = (rest <= errors)[:, None] & (own <= WIDEST_TIE)
        return cls(left * is_product, right * is_product, own * is_product, is_symmetric)

    def tests(self, controls: Array, generators: tuple[Array, Array], pairs: Array, sign: float) -> "Tests":
        """Restate the controls of the forms, times `sign`, on a cone."""
        factors = [sign * self.left @ generators[0].T, self.right @ generators[1].T]
        # A linear factor is the form that it makes with the sum of the generators' weights.
        linear = [
            factor[:, pairs].mean(axis=1) if self.is_symmetric else factor[:, own]
            for factor, own in zip(factors, pairs)
        ]
        is_open = self.left.any(axis=1)
        for factor, other in zip(factors, linear[::-1]):
            sides = np.sign(factor) * (np.abs(factor) > self.errors)
            signs = np.where(np.ptp(sides, axis=1) == 0, sides[:, 0], 0)[:, None]
            controls = np.where(signs != 0, signs * other + self.errors, controls)
            is_open &= signs[:, 0] == 0
        split = np.flatnonzero(is_open)[:_MAX_SPLIT]
        rows = np.vstack([way * part[split] for way in (1, -1) for part in linear])
        errors = np.tile(self.errors[split], (4, 1))
        # Samples that share a factor share its tests.
        is_same = (np.abs(rows[:, None] - rows) <= errors).all(axis=2) | np.eye(len(rows), dtype=bool)
        firsts, places = np.unique(is_same.argmax(axis=1) if len(rows) else split, return_inverse=True)
        stacked = np.vstack([controls, (rows + errors)[firsts]])
        return Tests(stacked, split, places.reshape(2, 2, len(split)), len(controls))


class Tests(NamedTuple):
    """The controls of some `forms`, and then those of both signs of both factors of the `split` ones.

    Those are the products of which neither factor keeps its sign. `places` finds their four tests.
    """

    controls: Array
    split: Array
    places: Array
    forms: int

    def counted(self, holds: Array) -> Array:
        """Tell which forms are not negative, given the tests that hold."""
        is_counted = holds[: self.forms].copy()
        is_counted[self.split] |= holds[self.forms :][self.places].all(axis=1).any(axis=0)
        return is_counted
