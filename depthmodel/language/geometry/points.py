"""Check that a point lies on its manifold, and move a rounded point onto it.

pymanopt does not check its points, and a point that was typed with a few digits lies slightly off its
manifold. `checked_point` moves such a point onto the manifold by the usual formula for each kind: it
normalises a vector for a sphere, takes the polar factor for orthonormal columns, symmetrises a definite
matrix, and truncates the singular value decomposition for a fixed rank. For ``Positive`` and the Poincare
ball it only checks the condition, and for a manifold without a formula here it retracts a zero step. A point
that would have to move by more than a tolerance is refused.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from depthmodel.errors import DeclarationError
from depthmodel.inputs import tables
from depthmodel.inputs.arrays import check_size, convert
from depthmodel.inputs.data import Data, stored_data
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.global_state import private_global_generator
from depthmodel.utilities.pymanopt_internals import stored_shape, stored_sizes
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING

# The most entries that a direction may have. A search holds many directions in memory at once.
MAX_DIRECTION_ENTRIES = 10**7
# A point within this relative distance of its manifold is not moved at all, because that could break ties.
# A point of fixed rank is the exception, since it must be converted to pymanopt's factors.
_ON_MANIFOLD_RTOL = 4e-16

# pymanopt's manifolds, grouped by the condition that their points meet.
_GROUPS = (manifolds.SpecialOrthogonalGroup, manifolds.UnitaryGroup)
_ORTHONORMAL = (manifolds.Stiefel, manifolds.Grassmann, manifolds.ComplexGrassmann, *_GROUPS)
_HERMITIAN = (manifolds.HermitianPositiveDefinite, manifolds.SpecialHermitianPositiveDefinite)
_DEFINITE = (manifolds.SymmetricPositiveDefinite, *_HERMITIAN)
_SUBSPHERES = (manifolds.SphereSubspaceIntersection, manifolds.SphereSubspaceComplementIntersection)
_SPHERES = (manifolds.Sphere, *_SUBSPHERES)


def check_point_size(manifold: Manifold) -> None:
    """Raise an error if the points of a manifold are too large, without creating one."""
    check_size((_count_entries(manifold),), f"A flattened point of the {manifold}", MAX_DIRECTION_ENTRIES)


def _count_entries(manifold: Manifold) -> int:
    """Count the entries of a point as an array. For a manifold that a user wrote, this is a lower bound."""
    if isinstance(manifold, manifolds.Product):
        return sum(map(_count_entries, manifold.manifolds))
    if not type(manifold).random_point.__module__.startswith("pymanopt"):
        return int(manifold.dim) // 2  # The entries may be complex, and then each has two dimensions.
    shape = stored_shape(manifold)
    if shape:
        return math.prod(shape)
    sizes = stored_sizes(manifold)
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        sizes.pop("k", None)  # Here k is the rank, and not the length of an axis.
    elif isinstance(manifold, _ORTHONORMAL + _DEFINITE):
        sizes.setdefault("p", sizes.get("n", 1))  # A manifold of square matrices stores only n.
    return max(math.prod(sizes.values()), int(manifold.dim) // 2)


def labelled_point(at: Any, shape: tuple[int, ...]) -> Data | None:
    """Return the user's point `at` in the given shape and with its labels, or None if it has no labels."""
    if len(shape) == 2 and _is_svd_triple(at):
        left, values, right = (stored_data(part, "the point") for part in at)
        value = (left.value * values.value) @ right.value
        point = replace(stored_data(value, "the point"), labels=(left.labels[0], right.labels[1]))
    elif isinstance(at, Data) or tables.is_table(at):
        point = stored_data(at, "the point")
    else:
        return None
    labels = point.labels
    if point.shape != shape:
        # The shapes differ only by axes of length 1, as when the point is one row of a data frame.
        remaining = iter([names for names, size in zip(labels, point.shape) if size > 1])
        labels = tuple(next(remaining) if size > 1 else None for size in shape)
    if all(names is None for names in labels):
        return None
    return replace(point.reshape(*shape), labels=labels)


def checked_point(manifold: Manifold, at: Any, tolerance: float) -> tuple[Any, float]:
    """Move `at` onto `manifold`, and return the point in pymanopt's form with the relative distance moved.

    Raise `DeclarationError` if that distance is above `tolerance`.
    """
    check_point_size(manifold)
    with private_global_generator():
        example = manifold.random_point()
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        given, nearest, point = _fixed_rank_point(manifold, at, example)
        requirement = f"rank {len(example[1])}"
    elif isinstance(example, np.ndarray):
        given = _convert_like(at, example, manifold)
        with np.errstate(all="ignore"):
            nearest, requirement = _nearest_point(manifold, given)
        point = nearest
    else:
        raise DeclarationError(
            f"The points of the {manifold} are not arrays. Use a Product of manifolds whose points are."
        )
    distance = _relative_distance(manifold, given, nearest)
    if distance > max(tolerance, PRODUCT_ROUNDING):
        detail = ""
        if np.isfinite(distance):
            detail = f" (off by {distance:.2g}, tolerance {tolerance:g})"
        raise DeclarationError(
            f"The point is not on the {manifold}{detail}: it must have {requirement}. "
            "Correct it, or raise the tolerance if it is only rounded."
        )
    if distance < _ON_MANIFOLD_RTOL and point is nearest:
        return given, distance
    return point, distance


def _relative_distance(manifold: Manifold, given: Array, nearest: Array | None) -> float:
    """Return the largest change of an entry, relative to the point. Without a nearest point it is inf."""
    if nearest is None or not np.isfinite(nearest).all():
        return np.inf
    if isinstance(manifold, _ORTHONORMAL + _SPHERES):
        unit = 1
    else:
        unit = np.abs(nearest).max() or 1
    return float(np.abs(nearest - given).max() / unit)


def _is_svd_triple(at: Any) -> bool:
    """Tell whether a point is given as ``(left, singular_values, right)``, as pymanopt's fixed ranks are."""
    return isinstance(at, tuple | list) and [np.ndim(part) for part in at] == [2, 1, 2]


def _convert_like(at: Any, example: Array, manifold: Manifold) -> Array:
    """Convert the user's point to a real or complex array like `example`, and of the same shape."""
    point = convert(at, "the point", MAX_DIRECTION_ENTRIES).value
    if np.squeeze(point).shape != np.squeeze(example).shape:
        raise DeclarationError(
            f"The point has shape {point.shape}, but the points of the {manifold} have shape "
            f"{example.shape}. Change one of the two."
        )
    if np.iscomplexobj(point) and not np.iscomplexobj(example):
        raise DeclarationError(f"The point is complex, but the {manifold} is real. Use a complex manifold.")
    if np.iscomplexobj(example):
        return point.reshape(example.shape).astype(complex)
    return point.reshape(example.shape).astype(float)


def _fixed_rank_point(manifold: Manifold, at: Any, example: Any) -> tuple[Array, Array | None, Any]:
    """Return the given matrix, its truncation to the manifold's rank, and that as pymanopt's triple.

    The second value is None if the rank of the given matrix is too low.
    """
    if _is_svd_triple(at):
        left, values, right = (_convert_like(*pair, manifold) for pair in zip(at, example))
        at = (left * values) @ right
    matrix = _convert_like(at, example[0] @ example[2], manifold)
    rank = len(example[1])
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    point = type(example)(left[:, :rank], values[:rank], right[:rank])
    truncated = None
    if values[rank - 1] > PRODUCT_ROUNDING * values[0]:
        truncated = (point[0] * point[1]) @ point[2]
    return matrix, truncated, point


def _nearest_point(manifold: Manifold, point: Array) -> tuple[Array | None, str]:
    """Return a nearby point of the manifold, or None if there is none, and its requirement in words."""
    if isinstance(manifold, _SPHERES):
        # For a sphere within a subspace, `projection` at the origin projects onto that subspace.
        inside = manifold.projection(0 * point, point)
        return inside / np.linalg.norm(inside), "unit norm, within the sphere's own subspace"
    if isinstance(manifold, _ORTHONORMAL):
        left, _, right = np.linalg.svd(point, full_matrices=False)
        if isinstance(manifold, manifolds.SpecialOrthogonalGroup) and (np.linalg.det(point) <= 0).any():
            return None, "determinant 1"
        return left @ right, "orthonormal columns"
    if isinstance(manifold, _DEFINITE):
        nearest = (point + point.conj().swapaxes(-1, -2)) / 2
        requirement = "symmetry and positive eigenvalues"
        if np.linalg.eigvalsh(nearest).min() <= 0:
            return None, requirement
        if isinstance(manifold, manifolds.SpecialHermitianPositiveDefinite):
            root = np.asarray(np.linalg.det(nearest).real ** (1 / point.shape[-1]))
            return nearest / root[..., None, None], requirement + ", and determinant 1"
        return nearest, requirement
    if isinstance(manifold, manifolds.Positive):
        if point.min() > 0:
            return point, "positive entries"
        return None, "positive entries"
    if isinstance(manifold, manifolds.PoincareBall):
        if np.linalg.norm(point, axis=-1).max() < 1:
            return point, "a norm below 1"
        return None, "a norm below 1"
    if isinstance(manifold, manifolds.Symmetric | manifolds.SkewSymmetric):
        return manifold.projection(point, point), "the manifold's symmetry"
    factor_manifolds = manifolds.PSDFixedRank | manifolds.PSDFixedRankComplex | manifolds.Elliptope
    if isinstance(manifold, factor_manifolds) and np.linalg.matrix_rank(point) < point.shape[1]:
        return None, "full column rank"
    requirement = "the property that retracting a zero step leaves it in place"
    try:
        return np.asarray(manifold.retraction(point, manifold.zero_vector(point))), requirement
    except NotImplementedError:
        return point, requirement
