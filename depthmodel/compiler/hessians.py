"""Turn a curvature function into one symmetric matrix per sample."""

import itertools

import numpy as np

from depthmodel.compiler.canonical import Hessians
from depthmodel.compiler.directions import DirectionLayout
from depthmodel.compiler.space import MAX_BASIS_SIZE, InfluenceSpace
from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import Array, check_size
from depthmodel.inputs.data import data
from depthmodel.language.curvature import Curvature

CURVATURE_RTOL = 1e-12
MAX_HESSIAN_ENTRIES = 2 * 10**8


def polarise(curvature: Curvature, layout: DirectionLayout, space: InfluenceSpace, count: int) -> Hessians:
    """Recover the quadratic forms from their values on basis vectors and on sums of two."""
    basis = space.basis
    if basis is None:
        raise DeclarationError(
            f"Order 2 is limited to directions of {MAX_BASIS_SIZE} entries, and these have {space.size}. "
            "Use order 1, or reduce the dimension."
        )
    check_size((count, len(basis), len(basis)), "The stack of Hessians", MAX_HESSIAN_ENTRIES)

    def values(direction: Array) -> Array:
        parts = layout.split(direction)
        result = data(
            curvature.function(*[parts[d.id] for d in curvature.directions]), "The curvature", ndim=1
        )
        if len(result) != count:
            raise DeclarationError(f"The curvature has {len(result)} values. Return one per sample, {count}.")
        return result.value

    forms = np.empty((count, len(basis), len(basis)))
    for j, vector in enumerate(basis):
        forms[:, j, j] = values(vector)
    for j, k in itertools.combinations(range(len(basis)), 2):
        forms[:, j, k] = forms[:, k, j] = (values(basis[j] + basis[k]) - forms[:, j, j] - forms[:, k, k]) / 2
    sizes = np.abs(forms).max(axis=(1, 2))
    # A form that is zero up to the rounding of the typical one is zero.
    errors = CURVATURE_RTOL * sizes + 1e-15 * np.median(sizes)
    trial = np.random.default_rng(0).normal(size=len(basis))
    if (np.abs(values(trial @ basis) - forms @ trial @ trial) > 1e5 * errors * (trial @ trial)).any():
        raise DeclarationError(
            "The curvature is not a quadratic form in the direction. Pass the second derivative."
        )
    return Hessians(forms, basis / space.scale / space.scale, errors)
