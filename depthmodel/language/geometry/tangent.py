"""The tangent space of a pymanopt manifold, with its vectors as flat real arrays.

pymanopt stores some tangent vectors in a form of its own: skew-symmetric matrices for the rotations, and
triples of factors for a fixed rank. `TangentSpace` converts between that form and *ambient* coordinates,
which are the entries of an array in the space that surrounds the manifold. The compiler and the solvers work
in ambient coordinates alone.

The basis, the metric and the acceleration of a geodesic are computed from the manifold's own methods, so a
manifold that a user wrote works too. The manifolds of pymanopt that need special care are handled here.

The compiler divides each entry of a direction by a *unit*, so that data of very different sizes become
comparable. That must not take a vector out of the space, and `compatible_units` says which units are safe.
"""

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
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# The most entries that a basis may have. It then takes 200 MB.
MAX_BASIS_ENTRIES = 25 * 10**6
# A subspace of at most this dimension gets a basis, however many coordinates its vectors have.
MAX_THIN_DIMENSION = 100
# A basis that is found by projecting random vectors uses this many more than the dimension, so that their
# projections are well conditioned.
EXTRA_RANDOM_VECTORS = 8
# With at most this many coordinates, a basis is found by projecting every coordinate vector.
_MAX_PROJECTED_COORDINATES = 400
# Up to this many inner products are computed one by one. For more, it can pay to find the metric's matrix.
_MAX_PAIRWISE_PRODUCTS = 400
# Up to this many products per dimension are also computed one by one, as the metric's matrix costs more.
_MAX_PAIRWISE_PRODUCTS_PER_DIMENSION = 4
# A projection has the singular values 1 and 0. This threshold lies halfway between them, counted in digits.
_RANK_ATOL = 1e-8
# A metric that agrees with the Frobenius inner product within this relative error is taken to be equal to it.
_AMBIENT_RTOL = 1e-10
# The matrix of the metric comes from an inverse, which has this relative error at an ill-conditioned point.
_METRIC_RTOL = 1e-6


class TangentSpace:
    """The tangent space of a manifold at a point, or all arrays of one shape if there is no manifold.

    A vector is flat, real and ambient. Several vectors are stacked as rows.

    Attributes
    ----------
    layout : ArrayLayout
        Converts between ambient arrays and flat real vectors.
    manifold, point
        The pymanopt manifold, and the point in pymanopt's form. Both can be None.
    distance_moved : float
        The relative distance by which the user's point was moved to put it on the manifold.
    given_point
        On a Stiefel manifold, the user's point before that move, with which the compiler tests whether the
        influences were computed there. Otherwise it is `point`.
    labelled_point : Data or None
        An array whose labels fix the order of the entries. It is the user's point if that has labels. Without
        a manifold, a curvature may set it.
    dimension : int
        The real dimension.
    is_full : bool
        Whether every ambient vector is tangent.
    limit : Limit or None
        Confines a direction to the sparse or the low-rank members of the space. `apply_structure` sets it.
    """

    limit: Limit | None = None

    def __init__(self, layout: ArrayLayout, manifold: Manifold = None, point: Any = None) -> None:
        self.layout = layout
        self.manifold = manifold
        self.point = point
        self.given_point = point
        self.distance_moved = 0.0
        self.labelled_point: Data | None = None
        self.dimension = _real_dimension(manifold, layout)
        self.is_full = self.dimension == layout.size

    @classmethod
    def at(cls, manifold: Manifold, given: Any, tolerance: float) -> "TangentSpace":
        """Check that a user's point is within `tolerance` of the manifold, and return its tangent space."""
        point, distance = checked_point(manifold, given, tolerance)
        ambient = as_array(point)
        space = cls(ArrayLayout(ambient.shape, np.iscomplexobj(ambient)), manifold, point)
        space.distance_moved = distance
        space.labelled_point = labelled_point(given, ambient.shape)
        if distance and isinstance(manifold, manifolds.Stiefel):
            space.given_point = convert(given, "the point").value.reshape(ambient.shape)
        return space

    @property
    def has_exact_projection(self) -> bool:
        """Whether the result of `project` lies exactly in the space, in spite of rounding.

        Otherwise the projection mixes the entries, which must then share one unit.
        """
        return self.is_full

    def compatible_units(self, sizes: Array) -> Array:
        """Return a unit near `sizes` for each entry, such that dividing by the units preserves the space."""
        if self.limit:
            return self.limit.compatible_units(sizes)
        if self.has_exact_projection:
            return sizes
        return np.full(len(sizes), sizes.max())

    def to_manifold(self, vector: Array) -> Any:
        """Project a vector onto the tangent space, and return it in pymanopt's form."""
        manifold = self.manifold
        point = self.point
        array = self.layout.restore(vector)
        if manifold is None:
            return array
        if isinstance(manifold, manifolds.UnitaryGroup):
            # pymanopt's `projection` takes the skew-symmetric part here, and should take the skew-Hermitian.
            return manifold.to_tangent_space(point, point.conj().swapaxes(-1, -2) @ array)
        if isinstance(manifold, manifolds.Elliptope):
            # pymanopt's `projection` is not idempotent here. Make each row orthogonal to the point's row, and
            # then remove the component that only rotates the point.
            array = array - point * (point * array).sum(axis=1, keepdims=True)
            skew = scipy.linalg.solve_continuous_lyapunov(point.T @ point, point.T @ array - array.T @ point)
            return array - point @ skew
        return manifold.projection(point, array)

    def from_manifold(self, tangent_vector: Any) -> Array:
        """Return the flat ambient coordinates of a tangent vector in pymanopt's form."""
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
        if size <= _MAX_PROJECTED_COORDINATES:
            trials = np.eye(size)
        else:
            trials = np.random.default_rng(0).normal(size=(self.dimension + EXTRA_RANDOM_VECTORS, size))
        _, values, vectors = np.linalg.svd(self.project(trials), full_matrices=False)
        rank = int((values > _RANK_ATOL).sum())
        if rank != self.dimension:
            raise DeclarationError(
                f"The projection of the {self.manifold} has rank {rank} at this point, but its dim is "
                f"{self.dimension}. Check that the point is on the manifold, and its `projection` and `dim`."
            )
        return vectors[:rank]

    @cached_property
    def has_ambient_metric(self) -> bool:
        """Whether the manifold's metric is the Frobenius inner product, as tested at two random vectors."""
        if self.manifold is None or not self.dimension:
            return True
        trials = self.project(np.random.default_rng(0).normal(size=(2, self.layout.size)))
        return bool(
            np.allclose(self.gram(trials), trials @ trials.T, rtol=_AMBIENT_RTOL, atol=AGREEMENT_RTOL)
        )

    @cached_property
    def projects_orthogonally(self) -> bool:
        """Whether `project` gives the nearest tangent vector in the ambient inner product.

        A projection is orthogonal exactly if it is symmetric, which is tested at two random vectors.
        """
        trials = np.random.default_rng(0).normal(size=(2, self.layout.size))
        products = self.project(trials) @ trials.T
        return bool(abs(products[0, 1] - products[1, 0]) <= AGREEMENT_RTOL * np.abs(products).max())

    def gram(self, vectors: Array) -> Array:
        """Return the matrix of inner products between tangent vectors, in the manifold's metric."""
        max_pairwise = max(_MAX_PAIRWISE_PRODUCTS_PER_DIMENSION * self.dimension, _MAX_PAIRWISE_PRODUCTS)
        if len(vectors) ** 2 > max_pairwise and self._metric is not None:
            coefficients = vectors @ self.basis.T
            return coefficients @ self._metric @ coefficients.T
        return self._pairwise_gram(vectors)

    @cached_property
    def _metric(self) -> Array | None:
        """The Gram matrix of `basis` in the manifold's metric, or None if this shortcut fails its check.

        A Riemannian gradient is the Euclidean gradient times the inverse of this matrix. So the matrix takes
        one gradient for each basis vector, in place of one inner product for each pair.
        """
        try:
            gradients = [
                self.manifold.euclidean_to_riemannian_gradient(self.point, self.layout.restore(row))
                for row in self.basis
            ]
            metric = np.linalg.inv(self.basis @ np.transpose([self.from_manifold(g) for g in gradients]))
        except (NotImplementedError, np.linalg.LinAlgError):
            return None
        trials = np.random.default_rng(0).normal(size=(2, self.dimension))
        expected = self._pairwise_gram(trials @ self.basis)
        if np.abs(trials @ metric @ trials.T - expected).max() <= _METRIC_RTOL * expected.max():
            return (metric + metric.T) / 2
        return None

    def _pairwise_gram(self, vectors: Array) -> Array:
        tangents = [self.to_manifold(vector) for vector in vectors]
        return np.array([[self._inner(a, b) for b in tangents] for a in tangents])

    def acceleration(self, vector: Array) -> Array:
        """Return the ambient second derivative, at time 0, of the geodesic whose velocity is `vector`."""
        manifold = self.manifold
        point = self.point
        if manifold is None or isinstance(manifold, manifolds.Euclidean):
            return 0 * vector
        velocity = self.to_manifold(vector)
        # These two manifolds need a formula of their own in place of pymanopt's Hessian.
        if isinstance(manifold, manifolds.FixedRankEmbedded):
            # At the point ``U diag(s) V^T`` the velocity is ``U M V^T + Up V^T + U Vp^T``, and point[1] is s.
            return self.layout.flatten(2 * (velocity.Up / point[1]) @ velocity.Vp.T)
        if isinstance(manifold, manifolds.Elliptope):
            return self.layout.flatten(-point * (velocity**2).sum(axis=1, keepdims=True))
        # Each ambient coordinate is a linear function. Its Riemannian Hessian, applied twice to the velocity,
        # is that coordinate of the acceleration.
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
        """Return the point, in pymanopt's form, that the manifold's retraction reaches along a vector."""
        return self.manifold.retraction(self.point, self.to_manifold(vector))

    def _inner(self, a: Any, b: Any) -> float:
        return float(np.real(self.manifold.inner_product(self.point, a, b)))


def as_array(point: Any) -> Array:
    """Return a point as one array, multiplying out the factors of a fixed-rank matrix."""
    return point if isinstance(point, np.ndarray) else (point[0] * point[1]) @ point[2]


def _real_dimension(manifold: Manifold, layout: ArrayLayout) -> int:
    """Return the real dimension of a manifold, or the number of coordinates if there is no manifold."""
    if manifold is None:
        return layout.size
    # pymanopt's `dim` of the two Hermitian manifolds is not their real dimension.
    if isinstance(manifold, manifolds.SpecialHermitianPositiveDefinite):
        return layout.size // 2 - int(np.prod(layout.shape[:-2]))
    if isinstance(manifold, manifolds.HermitianPositiveDefinite):
        return layout.size // 2
    return int(manifold.dim)
