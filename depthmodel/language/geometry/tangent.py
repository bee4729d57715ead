"""Tangent spaces in ambient coordinates, with pymanopt's special cases in one place."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size, convert
from depthmodel.inputs.data import Data
from depthmodel.language.geometry.limits import Limit
from depthmodel.language.geometry.points import checked_point, labelled_point
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import ArrayLayout
from depthmodel.utilities.tolerances import AGREEMENT

MAX_BASIS_ENTRIES = 25 * 10**6  # 200 MB.
_FEW_COORDINATES = 400  # Up to this many, every coordinate is projected to find a basis.
MAX_THIN_DIMENSION = 100  # A subspace of this few dimensions gets a basis among any number of coordinates.
SPARE_PROBES = 8  # Random probes beyond the dimension keep their projections well conditioned.
_RANK_ATOL = 1e-8  # Halfway, in digits, between the singular values 1 and 0 of a projection.
_AMBIENT_RTOL = 1e-10  # A metric this near the Frobenius norm is that norm.
_METRIC_RTOL = 1e-6  # Inverting the Gram matrix loses this much at an ill-conditioned point.


class TangentSpace:
    """The tangent space of a manifold at a point. Vectors are flat, real and ambient.

    Without a manifold it is all arrays of the given shape.

    Attributes
    ----------
    limit : Limit or None
        Confines a direction to the sparse or the low-rank members of the space.
    """

    limit: Limit | None = None

    def __init__(self, layout: ArrayLayout, manifold: Manifold = None, point: Any = None) -> None:
        self.layout, self.manifold, self.point = layout, manifold, point
        self.given, self.repair = point, 0.0  # The user's point, and how far it was moved.
        self.labelled_point: Data | None = None
        self.dimension = layout.size if manifold is None else _dimension(manifold, layout)
        self.is_full = self.dimension == layout.size

    @classmethod
    def at(cls, manifold: Manifold, given: Any, tolerance: float) -> "TangentSpace":
        """Check the point and build its tangent space."""
        point, repair = checked_point(manifold, given, tolerance)
        ambient = as_array(point)
        space = cls(ArrayLayout(ambient.shape, np.iscomplexobj(ambient)), manifold, point)
        space.repair = repair
        space.labelled_point = labelled_point(given, ambient.shape)
        if repair and isinstance(manifold, manifolds.Stiefel):
            space.given = convert(given, "the point").value.reshape(ambient.shape)
        return space

    @property
    def is_exact(self) -> bool:
        """Whether `project` leaves no rounding outside the space, so that entries may differ in unit."""
        return self.is_full

    def units(self, sizes: Array) -> Array:
        """Return sizes near the given ones, such that dividing the entries by them keeps the space."""
        if self.limit:
            return self.limit.units(sizes)
        return sizes if self.is_exact else np.full(len(sizes), sizes.max())

    def to_manifold(self, vector: Array) -> Any:
        """Project a vector, and return it in pymanopt's own representation."""
        manifold, point, array = self.manifold, self.point, self.layout.restore(vector)
        if manifold is None:
            return array
        if isinstance(manifold, manifolds.UnitaryGroup):
            # Its `projection` takes the skew-symmetric part, where the skew-Hermitian one is due.
            return manifold.to_tangent_space(point, point.conj().swapaxes(-1, -2) @ array)
        if isinstance(manifold, manifolds.Elliptope):
            # Its `projection` is not idempotent.
            array = array - point * (point * array).sum(axis=1, keepdims=True)
            turn = scipy.linalg.solve_continuous_lyapunov(point.T @ point, point.T @ array - array.T @ point)
            return array - point @ turn
        return manifold.projection(point, array)

    def from_manifold(self, tangent_vector: Any) -> Array:
        """Invert `to_manifold`."""
        ambient = self.manifold.embedding(self.point, tangent_vector)
        if isinstance(self.manifold, manifolds.FixedRankEmbedded):
            ambient = ambient[0] @ ambient[1] @ ambient[2].T
        return self.layout.flatten(ambient)

    def project(self, vectors: Array) -> Array:
        """Project each row onto the tangent space."""
        if self.is_full:
            return vectors
        return np.array([self.from_manifold(self.to_manifold(vector)) for vector in vectors])

    @cached_property
    def basis(self) -> Array:
        """Rows that span the tangent space, orthonormal in the ambient inner product."""
        size = self.layout.size
        check_size((self.dimension, size), f"A basis of the {self.manifold}", MAX_BASIS_ENTRIES)
        if self.is_full:
            return np.eye(size)
        if size <= _FEW_COORDINATES:
            probes = np.eye(size)
        else:
            probes = np.random.default_rng(0).normal(size=(self.dimension + SPARE_PROBES, size))
        _, values, vectors = np.linalg.svd(self.project(probes), full_matrices=False)
        rank = int((values > _RANK_ATOL).sum())
        if rank != self.dimension:
            raise DeclarationError(
                f"The projection of the {self.manifold} has rank {rank} at this point, but its dim is "
                f"{self.dimension}. Check that the point is on the manifold, and its `projection` and `dim`."
            )
        return vectors[:rank]

    @cached_property
    def has_ambient_metric(self) -> bool:
        """Whether the manifold measures tangent vectors by their Frobenius norm."""
        if self.manifold is None or not self.dimension:
            return True
        probes = self.project(np.random.default_rng(0).normal(size=(2, self.layout.size)))
        return bool(np.allclose(self.gram(probes), probes @ probes.T, rtol=_AMBIENT_RTOL, atol=AGREEMENT))

    @cached_property
    def projects_orthogonally(self) -> bool:
        """Whether `project` gives the nearest tangent vector in the ambient inner product."""
        probes = np.random.default_rng(0).normal(size=(2, self.layout.size))
        products = self.project(probes) @ probes.T
        return bool(abs(products[0, 1] - products[1, 0]) <= AGREEMENT * np.abs(products).max())

    def gram(self, vectors: Array) -> Array:
        """Return the inner products of tangent rows in the manifold's own metric."""
        if len(vectors) ** 2 > max(4 * self.dimension, _FEW_COORDINATES) and self._metric is not None:
            coefficients = vectors @ self.basis.T
            return coefficients @ self._metric @ coefficients.T
        return self._pairwise_gram(vectors)

    @cached_property
    def _metric(self) -> Array | None:
        """The Gram matrix of `basis`, from one Riemannian gradient per row and not one product per pair."""
        try:
            gradients = [
                self.manifold.euclidean_to_riemannian_gradient(self.point, self.layout.restore(row))
                for row in self.basis
            ]
            metric = np.linalg.inv(self.basis @ np.transpose([self.from_manifold(g) for g in gradients]))
        except (NotImplementedError, np.linalg.LinAlgError):
            return None
        probes = np.random.default_rng(0).normal(size=(2, self.dimension))
        expected = self._pairwise_gram(probes @ self.basis)
        agrees = np.abs(probes @ metric @ probes.T - expected).max() <= _METRIC_RTOL * expected.max()
        return (metric + metric.T) / 2 if agrees else None

    def _pairwise_gram(self, vectors: Array) -> Array:
        tangents = [self.to_manifold(vector) for vector in vectors]
        return np.array([[self._inner(a, b) for b in tangents] for a in tangents])

    def acceleration(self, vector: Array) -> Array:
        """Return the second derivative at time 0 of the geodesic with this velocity."""
        manifold, point = self.manifold, self.point
        if manifold is None or isinstance(manifold, manifolds.Euclidean):
            return 0 * vector
        velocity = self.to_manifold(vector)
        if isinstance(manifold, manifolds.FixedRankEmbedded):
            return self.layout.flatten(2 * (velocity.Up / point[1]) @ velocity.Vp.T)
        if isinstance(manifold, manifolds.Elliptope):
            return self.layout.flatten(-point * (velocity**2).sum(axis=1, keepdims=True))
        # The Riemannian Hessian of a linear function is its inner product with the acceleration.
        gradients = self.layout.restore(np.eye(self.layout.size))
        try:
            images = [manifold.euclidean_to_riemannian_hessian(point, g, 0 * g, velocity) for g in gradients]
        except NotImplementedError as error:
            raise DeclarationError(
                f"Order 2 needs a Riemannian Hessian, which the {manifold} lacks. Implement its "
                "`euclidean_to_riemannian_hessian`, or give the curvature with `dm.quadratic`."
            ) from error
        return np.array([self._inner(image, velocity) for image in images])

    def retract(self, vector: Array) -> Any:
        """Move from the point along a tangent vector."""
        return self.manifold.retraction(self.point, self.to_manifold(vector))

    def _inner(self, a: Any, b: Any) -> float:
        return float(np.real(self.manifold.inner_product(self.point, a, b)))


def as_array(point: Any) -> Array:
    """Return a point as one array, multiplying out the factors of a fixed-rank matrix."""
    return point if isinstance(point, np.ndarray) else (point[0] * point[1]) @ point[2]


def _dimension(manifold: Manifold, layout: ArrayLayout) -> int:
    # The `dim` of the two Hermitian manifolds is not their real dimension.
    if isinstance(manifold, manifolds.SpecialHermitianPositiveDefinite):
        return layout.size // 2 - int(np.prod(layout.shape[:-2]))
    if isinstance(manifold, manifolds.HermitianPositiveDefinite):
        return layout.size // 2
    return int(manifold.dim)
