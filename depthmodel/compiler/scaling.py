"""Restate a conic set in units in which a solver's absolute tolerances make sense.

A conic solver stops at fixed tolerances, so it can go wrong on a slack set whose entries are very small, very
large, or in mixed units. `rescale_conic_set` divides each variable of a `ConicSet` by its estimated size,
from `depthmodel.compiler.variable_sizes`, and then scales its *rows* ``target - matrix @ z`` to about 1. The
sizes are only estimates, but a poor estimate cannot change the set, because the rows are changed only by maps
that take each cone onto itself.

To find those maps, every cone is read as a bound on some rows, the *tails*, by a product of powers of other
rows, the *heads*:

- A second-order cone ``t >= norm(x, rest)`` is first rotated to ``(t + x) * (t - x) >= norm(rest)**2``. Its
  heads are ``t + x`` and ``t - x``.
- In a semidefinite cone ``abs(S[i, j]) <= sqrt(S[i, i] * S[j, j])``, so the diagonal entries are the heads.
- In a power cone ``abs(z) <= x**a * y**(1 - a)``, the heads are ``x`` and ``y``.
- In an exponential cone ``y * exp(x / y) <= z``, the heads are ``y`` and ``z``, and ``x`` is scaled as ``y``.

A linear row is a head without tails. Each head can be scaled freely, if its tails are scaled by the same
product of powers. For example, ``a * b >= c**2`` is unchanged if the head ``a`` is divided by 100 and the
tail ``c`` by 10. This construction is the package's own.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from depthmodel.compiler.conic_form import ConicSet, triangle_indices
from depthmodel.compiler.variable_sizes import variable_sizes
from depthmodel.utilities.array_types import Array

# In a polyhedron, a row's constant may be this many times its coefficients before it sets the row's unit. The
# simplex method is exact even at distant vertices.
_MAX_LINEAR_CONSTANT = 1e6


def rescale_conic_set(cones: ConicSet, natural_sizes: Array) -> ConicSet:
    """Return the same set of slacks, stated with variables and rows of size about 1.

    `natural_sizes` has the size at which each entry of the slack has as much effect on the margins as the
    influences do, or 0 if it has no effect.
    """
    variable_natural_sizes = _natural_sizes_of_variables(cones, natural_sizes)
    if not len(cones.target):
        return replace(cones, image=(cones.image * _one_where_zero(variable_natural_sizes)).tocsr())
    rotation = _rotation(cones)
    matrix = rotation @ cones.matrix
    matrix.eliminate_zeros()
    target = rotation @ cones.target
    powers = _head_powers(cones)

    sizes = variable_sizes(cones, matrix, target, powers, variable_natural_sizes)
    variable_units = _nearest_power_of_two(sizes)
    matrix = (matrix * variable_units).tocsr()

    constants = np.abs(target)
    if cones.is_polyhedral:
        constants = constants / _MAX_LINEAR_CONSTANT
    head_units = _nearest_power_of_two(np.maximum(abs(matrix).max(axis=1).toarray().ravel(), constants))
    row_units = np.exp2(powers @ np.log2(head_units))

    # If y and z have different units in ``y * exp(x / y) <= z``, adding a multiple of y to x makes up for it:
    # the multiple ``log(unit of y / unit of z)`` multiplies the left side by that ratio of the units.
    x, y, z = cones.exponential.T
    shear = scipy.sparse.csr_array((np.log(row_units[y] / row_units[z]), (x, y)), shape=rotation.shape)
    # The rows of the rotation are orthogonal and it is symmetric, so it is its own inverse up to their norms.
    inverse_rotation = scipy.sparse.diags_array(1 / (rotation * rotation).sum(axis=1)) @ rotation
    identity = scipy.sparse.eye_array(len(row_units))
    row_map = inverse_rotation @ (identity + shear) @ scipy.sparse.diags_array(1 / row_units)
    return replace(
        cones,
        matrix=(row_map @ matrix).tocsr(),
        target=row_map @ target,
        image=(cones.image * variable_units).tocsr(),
    )


def _rotation(cones: ConicSet) -> scipy.sparse.csr_array:
    """Return the matrix that maps the rows ``(t, x)`` of each second-order cone to ``(t + x, t - x)``."""
    rotation = scipy.sparse.eye_array(len(cones.target), format="lil")
    for rows in cones.second_order:
        t = rows[:, 0]
        x = rows[:, 1]
        rotation[t, x] = 1
        rotation[x, t] = 1
        rotation[x, x] = -1
    return scipy.sparse.csr_array(rotation)


def _head_powers(cones: ConicSet) -> scipy.sparse.csr_array:
    """Return the square matrix whose entry ``(i, j)`` is the power of head ``j`` in the bound on row ``i``.

    A row that is itself a head has only a 1 on the diagonal.
    """
    # Each link holds some tails, their heads, and the powers, as arrays that broadcast against each other.
    links: list[tuple[Array, Array, Array | float]] = []
    for rows in cones.second_order:
        links.append((rows[:, 2:], rows[:, :1], 0.5))
        links.append((rows[:, 2:], rows[:, 1:2], 0.5))
    for rows in cones.semidefinite:
        i, j = triangle_indices(rows)
        diagonal = rows[i == j]
        is_off_diagonal = i != j
        links.append((rows[is_off_diagonal], diagonal[i[is_off_diagonal]], 0.5))
        links.append((rows[is_off_diagonal], diagonal[j[is_off_diagonal]], 0.5))
    x, y, z = cones.power.T
    links.append((z, x, cones.exponents))
    links.append((z, y, 1 - cones.exponents))
    links.append((cones.exponential[:, 0], cones.exponential[:, 1], 1.0))
    tails = np.concatenate([link[0].ravel() for link in links])
    heads = np.setdiff1d(np.arange(len(cones.target)), tails)
    links.append((heads, heads, 1.0))

    flat_links = [[part.ravel() for part in np.broadcast_arrays(*link)] for link in links]
    rows, columns, powers = map(np.concatenate, zip(*flat_links))
    return scipy.sparse.csr_array((powers, (rows, columns)), shape=(len(cones.target),) * 2)


def _natural_sizes_of_variables(cones: ConicSet, natural_sizes: Array) -> Array:
    """Return the size at which each conic variable brings some entry of the slack to its natural size.

    The result is 0 for a variable that never does, such as an auxiliary variable.
    """
    relative_effects = abs(cones.image.T) * (1 / np.where(natural_sizes > 0, natural_sizes, np.inf))
    largest_effects = relative_effects.max(axis=1).toarray().ravel()
    return 1 / np.where(largest_effects > 0, largest_effects, np.inf)


def _one_where_zero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _nearest_power_of_two(sizes: Array) -> Array:
    """Round sizes to powers of two, so that scaling by them is exact. A size of zero becomes 1."""
    return np.exp2(np.round(np.log2(_one_where_zero(sizes))))
