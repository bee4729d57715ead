"""Turn a curvature function into one symmetric matrix per sample."""

import itertools
from collections.abc import Callable

import numpy as np

from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.objectives.second_order import Hessians
from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size, column_sizes
from depthmodel.inputs.data import Data, data
from depthmodel.language.curvature import MAX_CURVED_ENTRIES, MAX_HESSIAN_ENTRIES, Curvature
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT, ROUNDING

_QUADRATIC_ERRORS = 1e5  # A function that misses its form by this many rounding errors is not quadratic.


class Curvatures:
    """A user's curvature as a function of a flat direction, with one value per sample in their order."""

    def __init__(
        self, curvature: Curvature, layout: DirectionLayout, count: int, by_sample: Callable[[Data], Data]
    ) -> None:
        self.curvature, self.layout, self.count, self.by_sample = curvature, layout, count, by_sample

    def __call__(self, direction: Array) -> Array:
        """Evaluate it."""
        parts = self.layout.split(direction)
        values = self.curvature.function(*[parts[d.id] for d in self.curvature.directions])
        return self.by_sample(data(values, "The curvature", ndim=1)).value

    def sizes(self) -> Array:
        """Return the root of the typical curvature along each free coordinate, and 0 along the others."""
        sizes, size = np.zeros(self.layout.size), self.layout.size
        for where, tangent in self.layout.blocks:
            if tangent.is_full and size <= MAX_CURVED_ENTRIES:
                diagonals = [self(np.eye(1, size, j)[0]) for j in range(where.start, where.stop)]
                sizes[where] = np.sqrt(column_sizes(np.transpose(diagonals)))
        return sizes


def polarise(values: Curvatures, space: InfluenceSpace, units: Array) -> Hessians:
    """Recover the quadratic forms from their values on basis vectors and on sums of two."""
    basis, count = space.basis, values.count
    if basis is None:
        raise DeclarationError(
            f"Order 2 is limited to directions of {MAX_CURVED_ENTRIES} entries, and these have {space.size}. "
            "Use order 1, or reduce the dimension."
        )
    check_size((count, len(basis), len(basis)), "The stack of Hessians", MAX_HESSIAN_ENTRIES)
    to_coefficients = basis / space.scale / space.scale
    if space.is_whole and units.all():
        # In the curvature's own units, one error bound suits all the entries of a form.
        units = np.exp2(np.round(np.log2(units)))
        basis, to_coefficients = np.diag(1 / units), np.diag(units)
    forms = np.empty((count, len(basis), len(basis)))
    for j, vector in enumerate(basis):
        forms[:, j, j] = values(vector)
    for j, k in itertools.combinations(range(len(basis)), 2):
        forms[:, j, k] = forms[:, k, j] = (values(basis[j] + basis[k]) - forms[:, j, j] - forms[:, k, k]) / 2
    sizes = np.abs(forms).max(axis=(1, 2))
    # A form that is zero up to the rounding of the typical one is zero.
    errors = AGREEMENT * sizes + ROUNDING * np.median(sizes)
    trial = np.random.default_rng(0).normal(size=len(basis))
    misses = np.abs(values(trial @ basis) - forms @ trial @ trial)
    if (misses > _QUADRATIC_ERRORS * errors * (trial @ trial)).any():
        raise DeclarationError(
            "The curvature is not a quadratic form in the direction. Pass the second derivative."
        )
    return Hessians(forms, to_coefficients, errors)
