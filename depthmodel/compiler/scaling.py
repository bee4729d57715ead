"""Restate a conic set in units in which a solver's absolute tolerances make sense.

The units are guessed, but no guess can change the set: the variables are scaled, and the rows are
changed only by maps that take each cone onto itself.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from depthmodel.compiler.conic_form import ConicSet, triangle
from depthmodel.compiler.variable_sizes import variable_sizes
from depthmodel.utilities.array_types import Array

_LINEAR_HEADROOM = 1e6  # The simplex method is exact at far vertices, so a bound may lie this far out.


def rescaled(cones: ConicSet, natural: Array) -> ConicSet:
    """Return the same set, on variables and rows of size about 1.

    `natural` has the size at which each entry of the slack rivals the influences, or 0 if it never does.
    """
    if not len(cones.target):
        return replace(cones, image=(cones.image * _or_one(_natural_sizes(cones, natural))).tocsr())
    turn = _rotation(cones)
    matrix, target = turn @ cones.matrix, turn @ cones.target
    matrix.eliminate_zeros()
    powers = _head_powers(cones)
    units = _power_of_two(variable_sizes(cones, matrix, target, powers, _natural_sizes(cones, natural)))
    matrix = (matrix * units).tocsr()
    headroom = _LINEAR_HEADROOM if cones.is_polyhedral else 1
    heads = _power_of_two(np.maximum(abs(matrix).max(axis=1).toarray().ravel(), np.abs(target) / headroom))
    sizes = np.exp2(powers @ np.log2(heads))
    # Dividing z by more than y, in y exp(x / y) <= z, is made up for by a shift of x.
    x, y, z = cones.exponential.T
    shift = scipy.sparse.csr_array((np.log(sizes[y] / sizes[z]), (x, y)), shape=turn.shape)
    back = scipy.sparse.diags_array(1 / (turn * turn).sum(axis=1)) @ turn
    change = back @ (scipy.sparse.eye_array(len(sizes)) + shift) @ scipy.sparse.diags_array(1 / sizes)
    matrix, image = (change @ matrix).tocsr(), (cones.image * units).tocsr()
    return replace(cones, matrix=matrix, target=change @ target, image=image)


def _rotation(cones: ConicSet) -> scipy.sparse.csr_array:
    """Return the map from ``t >= norm(x, rest)`` to ``(t + x) (t - x) >= norm(rest)**2``."""
    turn = scipy.sparse.eye_array(len(cones.target), format="lil")
    for rows in cones.second_order:
        first, second = rows[:, 0], rows[:, 1]
        turn[first, second], turn[second, first], turn[second, second] = 1, 1, -1
    return scipy.sparse.csr_array(turn)


def _head_powers(cones: ConicSet) -> scipy.sparse.csr_array:
    """Return, for each row, the powers of the other rows whose product limits it; or 1 for itself.

    The rows that limit others, and the linear ones, are *heads*. They can be scaled freely.
    """
    links: list[tuple[Array, Array, Array | float]] = []
    for rows in cones.second_order:
        links += [(rows[:, 2:], rows[:, :1], 0.5), (rows[:, 2:], rows[:, 1:2], 0.5)]
    for rows in cones.semidefinite:
        first, second = triangle(rows)
        diagonal, off = rows[first == second], first != second
        links += [(rows[off], diagonal[first[off]], 0.5), (rows[off], diagonal[second[off]], 0.5)]
    x, y, z = cones.power.T
    links += [(z, x, cones.exponents), (z, y, 1 - cones.exponents)]
    links.append((cones.exponential[:, 0], cones.exponential[:, 1], 1.0))
    heads = np.setdiff1d(np.arange(len(cones.target)), np.concatenate([link[0].ravel() for link in links]))
    links.append((heads, heads, 1.0))
    flat = [[part.ravel() for part in np.broadcast_arrays(*link)] for link in links]
    rows, columns, powers = map(np.concatenate, zip(*flat))
    return scipy.sparse.csr_array((powers, (rows, columns)), shape=(len(cones.target),) * 2)


def _natural_sizes(cones: ConicSet, natural: Array) -> Array:
    """Carry the natural sizes from the entries of the slack to CVXPY's variables."""
    weighted = abs(cones.image.T) * (1 / np.where(natural > 0, natural, np.inf))
    gains = weighted.max(axis=1).toarray().ravel()
    return 1 / np.where(gains > 0, gains, np.inf)


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _power_of_two(sizes: Array) -> Array:
    """Round sizes so that scaling by them is exact."""
    return np.exp2(np.round(np.log2(_or_one(sizes))))
