"""Check that a point is on its manifold, and undo the rounding of one that nearly is."""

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

MAX_DIRECTION_ENTRIES = 10**7  # A search holds many directions at once.
_KEPT_DISTANCE = 4e-16  # A point this near its manifold stays as it was given, and so keeps its ties.

_GROUPS = (manifolds.SpecialOrthogonalGroup, manifolds.UnitaryGroup)
_FRAMES = (manifolds.Stiefel, manifolds.Grassmann, manifolds.ComplexGrassmann, *_GROUPS)
_HERMITIAN = (manifolds.HermitianPositiveDefinite, manifolds.SpecialHermitianPositiveDefinite)
_DEFINITE = (manifolds.SymmetricPositiveDefinite, *_HERMITIAN)
_SUBSPHERES = (manifolds.SphereSubspaceIntersection, manifolds.SphereSubspaceComplementIntersection)
_SPHERES = (manifolds.Sphere, *_SUBSPHERES)


def check_entries(manifold: Manifold) -> None:
    """Refuse a manifold whose points are too large, without making one."""
    check_size((_entries(manifold),), f"A flattened point of the {manifold}", MAX_DIRECTION_ENTRIES)


def _entries(manifold: Manifold) -> int:
    """Count the entries of a point as an array. For a user's own manifold this is a lower bound."""
    if isinstance(manifold, manifolds.Product):
        return sum(map(_entries, manifold.manifolds))
    if not type(manifold).random_point.__module__.startswith("pymanopt"):
        return int(manifold.dim) // 2  # a complex entry has two dimensions
    if shape := stored_shape(manifold):
        return math.prod(shape)
    sizes = stored_sizes(manifold)
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        sizes.pop("k", None)
    elif isinstance(manifold, _FRAMES + _DEFINITE):
        sizes.setdefault("p", sizes.get("n", 1))
    return max(math.prod(sizes.values()), int(manifold.dim) // 2)


def labelled_point(at: Any, shape: tuple[int, ...]) -> Data | None:
    """Return a user's point in the shape of the manifold's points, if it has labels."""
    if isinstance(at, tuple | list) and len(shape) == 2 and [np.ndim(part) for part in at] == [2, 1, 2]:
        left, values, right = (stored_data(part, "the point") for part in at)
        value = (left.value * values.value) @ right.value
        point = replace(stored_data(value, "the point"), labels=(left.labels[0], right.labels[1]))
    elif isinstance(at, Data) or tables.is_table(at):
        point = stored_data(at, "the point")
    else:
        return None
    labels = point.labels
    if point.shape != shape:
        # Only axes of length 1 differ, as when the point is one row of a frame.
        long = iter([names for names, size in zip(labels, point.shape) if size > 1])
        labels = tuple(next(long) if size > 1 else None for size in shape)
    if all(names is None for names in labels):
        return None
    return replace(point.reshape(*shape), labels=labels)


def checked_point(manifold: Manifold, at: Any, tolerance: float) -> tuple[Any, float]:
    """Return the point of `manifold` nearest to `at`, and the relative distance to it."""
    check_entries(manifold)
    with private_global_generator():
        example = manifold.random_point()
    if isinstance(manifold, manifolds.FixedRankEmbedded):
        given, nearest, point = _fixed_rank_point(manifold, at, example)
        need = f"rank {len(example[1])}"
    elif isinstance(example, np.ndarray):
        given = _shaped_like(at, example, manifold)
        with np.errstate(all="ignore"):
            nearest, need = _nearest(manifold, given)
        point = nearest
    else:
        raise DeclarationError(
            f"The points of the {manifold} are not arrays. Use a Product of manifolds whose points are."
        )
    distance = np.inf
    if nearest is not None and np.isfinite(nearest).all():
        unit = 1 if isinstance(manifold, _FRAMES + _SPHERES) else np.abs(nearest).max()
        distance = float(np.abs(nearest - given).max() / (unit or 1))
    if distance > max(tolerance, PRODUCT_ROUNDING):
        size = f" (off by {distance:.2g}, tolerance {tolerance:g})" if np.isfinite(distance) else ""
        raise DeclarationError(
            f"The point is not on the {manifold}{size}: it must have {need}. "
            "Correct it, or raise the tolerance if it is only rounded."
        )
    return (given if distance < _KEPT_DISTANCE and point is nearest else point), distance


def _shaped_like(at: Any, example: Array, manifold: Manifold) -> Array:
    point = convert(at, "the point", MAX_DIRECTION_ENTRIES).value
    if np.squeeze(point).shape != np.squeeze(example).shape:
        raise DeclarationError(
            f"The point has shape {point.shape}, but the points of the {manifold} have shape "
            f"{example.shape}. Change one of the two."
        )
    if np.iscomplexobj(point) and not np.iscomplexobj(example):
        raise DeclarationError(f"The point is complex, but the {manifold} is real. Use a complex manifold.")
    return point.reshape(example.shape).astype(complex if np.iscomplexobj(example) else float)


def _fixed_rank_point(manifold: Manifold, at: Any, example: Any) -> tuple[Array, Array | None, Any]:
    if isinstance(at, tuple | list) and [np.ndim(part) for part in at] == [2, 1, 2]:
        left, values, right = (_shaped_like(*pair, manifold) for pair in zip(at, example))
        at = (left * values) @ right
    matrix = _shaped_like(at, example[0] @ example[2], manifold)
    rank = len(example[1])
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    point = type(example)(left[:, :rank], values[:rank], right[:rank])
    has_rank = values[rank - 1] > PRODUCT_ROUNDING * values[0]
    return matrix, (point[0] * point[1]) @ point[2] if has_rank else None, point


def _nearest(manifold: Manifold, point: Array) -> tuple[Array | None, str]:
    """Return the nearest point, or None if none is near, and what the manifold asks of a point."""
    if isinstance(manifold, _SPHERES):
        # Of a subspace's sphere, `projection` at the origin is the projection onto the subspace.
        inside = manifold.projection(0 * point, point)
        return inside / np.linalg.norm(inside), "unit norm, within the sphere's own subspace"
    if isinstance(manifold, _FRAMES):
        left, _, right = np.linalg.svd(point, full_matrices=False)
        if isinstance(manifold, manifolds.SpecialOrthogonalGroup) and (np.linalg.det(point) <= 0).any():
            return None, "determinant 1"
        return left @ right, "orthonormal columns"
    if isinstance(manifold, _DEFINITE):
        nearest = (point + point.conj().swapaxes(-1, -2)) / 2
        need = "symmetry and positive eigenvalues"
        if np.linalg.eigvalsh(nearest).min() <= 0:
            return None, need
        if isinstance(manifold, manifolds.SpecialHermitianPositiveDefinite):
            root = np.asarray(np.linalg.det(nearest).real ** (1 / point.shape[-1]))
            return nearest / root[..., None, None], need + ", and determinant 1"
        return nearest, need
    if isinstance(manifold, manifolds.Positive):
        return (point if point.min() > 0 else None), "positive entries"
    if isinstance(manifold, manifolds.PoincareBall):
        return (point if np.linalg.norm(point, axis=-1).max() < 1 else None), "a norm below 1"
    if isinstance(manifold, manifolds.Symmetric | manifolds.SkewSymmetric):
        return manifold.projection(point, point), "the manifold's symmetry"
    factors = manifolds.PSDFixedRank | manifolds.PSDFixedRankComplex | manifolds.Elliptope
    if isinstance(manifold, factors) and np.linalg.matrix_rank(point) < point.shape[1]:
        return None, "full column rank"
    need = "the property that retracting a zero step leaves it in place"
    try:
        return np.asarray(manifold.retraction(point, manifold.zero_vector(point))), need
    except NotImplementedError:
        return point, need
