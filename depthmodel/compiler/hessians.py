"""Turn a curvature function into one symmetric matrix per sample.

A user gives the curvatures of order 2 as a function of the direction, but the solvers need matrices. A
quadratic form ``q`` determines its matrix through the polarisation identity: entry ``(j, k)`` is
``(q(b_j + b_k) - q(b_j) - q(b_k)) / 2`` for basis vectors ``b_j`` and ``b_k``. `recover_hessians` applies
that identity in a basis of the influence space. It then checks, at a random direction, that the function
really is quadratic.
"""

import itertools
from collections.abc import Callable

import numpy as np

from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.objectives.second_order import Hessians
from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size, column_sizes
from depthmodel.inputs.data import Data, data
from depthmodel.language.curvature import MAX_HESSIAN_ENTRIES, MAX_ORDER_TWO_ENTRIES, Curvature
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, ROUNDING

# A function is not quadratic if it differs from its recovered form by more than this many error bounds.
_MAX_MISFIT = 1e5


class CurvatureFunction:
    """A user's curvature as a function of the flat direction.

    Attributes
    ----------
    count : int
        The number of samples.
    in_sample_order : callable
        Puts the rows of a labelled array in the order that the samples have in the margin.
    """

    def __init__(
        self,
        curvature: Curvature,
        layout: DirectionLayout,
        count: int,
        in_sample_order: Callable[[Data], Data],
    ) -> None:
        self.curvature = curvature
        self.layout = layout
        self.count = count
        self.in_sample_order = in_sample_order

    def __call__(self, direction: Array) -> Array:
        """Return the curvature of each sample along a flat direction."""
        parts = self.layout.split(direction)
        values = self.curvature.function(*[parts[d.id] for d in self.curvature.directions])
        return self.in_sample_order(data(values, "The curvature", ndim=1)).value

    def sizes(self) -> Array:
        """Return the square root of the typical curvature along each coordinate.

        The result is 0 in a block of the `layout` whose coordinate vectors are not tangent, and everywhere if
        the direction has too many entries.
        """
        size = self.layout.size
        sizes = np.zeros(size)
        for where, tangent in self.layout.blocks:
            if tangent.is_full and size <= MAX_ORDER_TWO_ENTRIES:
                diagonals = [self(np.eye(1, size, j)[0]) for j in range(where.start, where.stop)]
                sizes[where] = np.sqrt(column_sizes(np.transpose(diagonals)))
        return sizes


def recover_hessians(curvatures: CurvatureFunction, space: InfluenceSpace, sizes: Array) -> Hessians:
    """Return the matrices of the curvatures on the influence space. `sizes` is ``curvatures.sizes()``."""
    basis = space.basis
    if basis is None:
        raise DeclarationError(
            f"Order 2 is limited to directions of {MAX_ORDER_TWO_ENTRIES} entries, and these have "
            f"{space.size}. Use order 1, or reduce the dimension."
        )
    shape = (curvatures.count, len(basis), len(basis))
    check_size(shape, "The stack of Hessians", MAX_HESSIAN_ENTRIES)
    # The rows of ``basis / scale`` are orthonormal, so a direction z has the coefficients
    # ``(basis / scale) @ (z / scale)``.
    to_coefficients = basis / space.scale / space.scale
    if space.is_whole and sizes.all():
        # All vectors are admissible, so the basis can be the coordinate vectors in the curvature's own units.
        # In those units, one error bound suits all the entries of a matrix.
        units = np.exp2(np.round(np.log2(sizes)))
        basis = np.diag(1 / units)
        to_coefficients = np.diag(units)

    forms = np.empty(shape)
    for j, vector in enumerate(basis):
        forms[:, j, j] = curvatures(vector)
    for j, k in itertools.combinations(range(len(basis)), 2):
        along_sum = curvatures(basis[j] + basis[k])
        forms[:, j, k] = forms[:, k, j] = (along_sum - forms[:, j, j] - forms[:, k, k]) / 2

    # The second term lets a matrix count as zero if it is within the rounding error of a typical matrix.
    largest_entries = np.abs(forms).max(axis=(1, 2))
    errors = AGREEMENT_RTOL * largest_entries + ROUNDING * np.median(largest_entries)
    trial = np.random.default_rng(0).normal(size=len(basis))
    misfits = np.abs(curvatures(trial @ basis) - forms @ trial @ trial)
    if (misfits > _MAX_MISFIT * errors * (trial @ trial)).any():
        raise DeclarationError(
            "The curvature is not a quadratic form in the direction. Pass the second derivative."
        )
    return Hessians(forms, to_coefficients, errors)
