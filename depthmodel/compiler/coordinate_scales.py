"""Choose a unit for each coordinate of the direction.

The columns of the data can differ in size by many orders of magnitude. A direction needs a large entry where
the influences are small, or else that coordinate adds nothing to any margin. So the unit of a coordinate is
about the reciprocal of the size of its influences. Units are powers of two, which makes scaling exact. They
become the `scale` of the influence space.

Constraints can keep a coordinate far below that unit. Such coordinates are found by bound propagation, as in
the presolve of a linear program, and get a smaller unit. For example, if both coordinates have the unit 1,
then ``abs(z[0]) <= 1e-6 * z[1]`` gives ``z[0]`` a unit of about 1e-6.
"""

import numpy as np

from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.utilities.array_types import Array

# A bound on a coordinate is passed along a chain of at most this many constraints.
_MAX_PROPAGATION_ROUNDS = 8
# A coordinate gets a smaller unit only if the constraints keep it more than this many times below its unit.
_MIN_CONFINEMENT = 1e3
# The binary exponent of a unit is at most this in absolute value, so that its reciprocal is finite too.
_MAX_EXPONENT = 1000


def coordinate_scales(
    influence_sizes: Array, curvature_sizes: Array, layout: DirectionLayout, inequalities: Array
) -> Array:
    """Return a power of two for each coordinate, which brings the influences there to about size 1.

    Where the influences are zero, the sizes of the curvatures stand in for them, converted by the median
    ratio of the two. The constraints on the direction are given as ``inequalities @ z >= 0``.
    """
    sizes = influence_sizes.copy()
    if curvature_sizes.any():
        has_both = (sizes > 0) & (curvature_sizes > 0)
        ratio = 1.0
        if has_both.any():
            ratio = np.median(sizes[has_both] / curvature_sizes[has_both])
        sizes = np.where(sizes > 0, sizes, ratio * curvature_sizes)
    if len(inequalities):
        sizes = _adjust_to_constraints(sizes, inequalities)
    # Scaling must keep a direction in its space. On a sphere, for example, all entries must share one unit.
    for where, tangent in layout.blocks:
        sizes[where] = tangent.compatible_units(sizes[where])
    sizes[sizes == 0] = sizes.max() or 1.0
    exponents = np.frexp(sizes)[1]
    return np.ldexp(1.0, -np.minimum(np.maximum(exponents, -_MAX_EXPONENT), _MAX_EXPONENT))


def _adjust_to_constraints(sizes: Array, inequalities: Array) -> Array:
    """Raise the size of each coordinate that ``inequalities @ z >= 0`` keeps far below ``1 / size``.

    Such a coordinate can never grow enough for its influences to matter. In the units of the influences the
    cone would be extremely thin, however wide it is as the user wrote it.
    """
    units = 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)
    # Start from the box ``-down <= z <= up`` in which every coordinate is within its unit, and shrink it.
    up = units
    down = units
    positive = np.maximum(inequalities, 0)
    negative = np.maximum(-inequalities, 0)
    for _ in range(_MAX_PROPAGATION_ROUNDS):
        # A coordinate can lower the left side of an inequality only as far as the others can raise it.
        largest_terms = positive * up + negative * down
        others = _sums_of_others(largest_terms)
        with np.errstate(all="ignore"):
            new_up = np.minimum(up, np.where(negative > 0, others / negative, np.inf).min(axis=0))
            new_down = np.minimum(down, np.where(positive > 0, others / positive, np.inf).min(axis=0))
        if (2 * new_up >= up).all() and (2 * new_down >= down).all():
            break  # No bound has shrunk by more than half.
        up = new_up
        down = new_down
    extents = np.maximum(up, down)
    is_confined = (extents > 0) & (extents * _MIN_CONFINEMENT < units)
    return np.where(is_confined, 1 / np.where(is_confined, extents, 1), sizes)


def _sums_of_others(terms: Array) -> Array:
    """Return, for each entry, the sum of the other entries in its row.

    It adds the entries before and the entries after. Subtracting from the row's sum would lose small terms.
    """
    padded = np.pad(terms, [(0, 0), (1, 1)])
    return padded.cumsum(axis=1)[:, :-2] + padded[:, ::-1].cumsum(axis=1)[:, -3::-1]
