"""Check that a point is on its manifold, and undo the rounding of one that nearly is."""

from typing import Any

import numpy as np
from pymanopt import manifolds

from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import Array, convert
from depthmodel.isolation import private_global_generator

MANIFOLD_TOL = 1e-3

_FRAMES = (
    manifolds.Stiefel,
    manifolds.Grassmann,
    manifolds.ComplexGrassmann,
    manifolds.SpecialOrthogonalGroup,
    manifolds.UnitaryGroup,
)
_DEFINITE = (
    manifolds.SymmetricPositiveDefinite,
    manifolds.HermitianPositiveDefinite,
    manifolds.SpecialHermitianPositiveDefinite,
)
_SPHERES = (
    manifolds.Sphere,
    manifolds.SphereSubspaceIntersection,
    manifolds.SphereSubspaceComplementIntersection,
)


def checked_point(manifold: Any, at: Any, tolerance: float) -> tuple[Any, float]:
    """Return the point of `manifold` nearest to `at`, and the relative distance to it."""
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
        distance = float(np.abs(nearest - given).max() / (np.abs(nearest).max() or 1))
        if isinstance(manifold, _FRAMES + _SPHERES):
            distance = float(np.abs(nearest - given).max())
    if distance > max(tolerance, 1e-14):
        size = f" (off by {distance:.2g}, tolerance {tolerance:g})" if np.isfinite(distance) else ""
        raise DeclarationError(
            f"The point is not on the {manifold}{size}: it must have {need}. "
            "Correct it, or raise the tolerance if it is only rounded."
        )
    return (given if distance < 4e-16 and point is nearest else point), distance


def _shaped_like(at: Any, example: Array, manifold: Any) -> Array:
    point = convert(at, "the point").value
    if np.squeeze(point).shape != np.squeeze(example).shape:
        raise DeclarationError(
            f"The point has shape {point.shape}, but the points of the {manifold} have shape "
            f"{example.shape}. Change one of the two."
        )
    if np.iscomplexobj(point) and not np.iscomplexobj(example):
        raise DeclarationError(f"The point is complex, but the {manifold} is real. Use a complex manifold.")
    return point.reshape(example.shape).astype(complex if np.iscomplexobj(example) else float)


def _fixed_rank_point(manifold: Any, at: Any, example: Any) -> tuple[Array, Array | None, Any]:
    if isinstance(at, tuple | list) and [np.ndim(part) for part in at] == [2, 1, 2]:
        left, values, right = (_shaped_like(*pair, manifold) for pair in zip(at, example))
        at = (left * values) @ right
    matrix = _shaped_like(at, example[0] @ example[2], manifold)
    rank = len(example[1])
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    point = type(example)(left[:, :rank], values[:rank], right[:rank])
    has_rank = values[rank - 1] > 1e-14 * values[0]
    return matrix, (point[0] * point[1]) @ point[2] if has_rank else None, point


def _nearest(manifold: Any, point: Array) -> tuple[Array | None, str]:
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
