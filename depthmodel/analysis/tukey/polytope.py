"""The intersection of cuts, which may be flat or a single point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.spatial

from depthmodel.analysis.tukey.cuts import Cuts, blocks, no_cuts
from depthmodel.errors import SolverError
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import chebyshev_centre, row_norms
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE

_ZOOM, _ZOOMS = 1e-5, 4  # HiGHS is good to 1e-7, so it looks again at a radius below this share of its unit.
_FARTHEST = 1e7  # In that unit. A cut further off is moved in to here, for the sake of HiGHS's scaling.
_LEAST_SHARE = 1e-6  # A cut with a smaller multiplier may have much room in a flat polytope.
_PARALLEL = 100  # Times its tolerance: a cut whose slope along a flat is less is constant on it.
_BLUR = 1e-6  # Of the room at the centre: the most that a vertex may be off a wall, for being acute.
_WELL_INSIDE = 1e-2  # Of the median room: a point with this much at every cut serves as the centre.
_TOO_LONG = (
    "The region reaches an outlier that is over 1e7 times the data's spread away, and float64 cannot hold "
    "its shape. Use a higher level, or drop the row if it stands for a missing value."
)


@dataclass(frozen=True, eq=False)
class Polytope:
    """A bounded polytope that is not empty.

    Attributes
    ----------
    centre : ndarray
        A point well inside it.
    basis : ndarray
        Orthonormal rows that span its directions.
    walls, equalities : Cuts
        Those that may bound it within that span, and those on whose planes all of it lies.
    """

    centre: Array
    basis: Array
    walls: Cuts
    equalities: Cuts

    @property
    def dimension(self) -> int:
        """Its dimension."""
        return len(self.basis)

    @cached_property
    def corners(self) -> tuple[Array, Array]:
        """The vertices, and `dimension` walls through each. One on more walls is listed several times."""
        if not self.dimension:
            return self.centre[None], np.zeros((1, 0), dtype=int)
        room = self.walls.offsets - self.walls.normals @ self.centre
        if len(room) <= self.dimension:
            raise SolverError(_TOO_LONG)
        # The facets of the polar polytope are our vertices. It is whitened, since ours can be very thin.
        polar, values, axes = np.linalg.svd(self.walls.normals @ self.basis.T / room[:, None], False)
        if self.dimension == 1:
            walls = np.array([[polar.argmin()], [polar.argmax()]])
            steps = 1 / polar[walls[:, 0]]
        else:
            hull = _hull(polar)
            if not (hull.equations[:, -1] < 0).all():
                raise SolverError(_TOO_LONG)
            walls, steps = hull.simplices, hull.equations[:, :-1] / -hull.equations[:, -1:]
        return self.centre + steps / values @ axes @ self.basis, np.sort(walls, axis=1)

    def check_length(self) -> None:
        """Refuse a polytope that reaches so far out that its end near the data is lost in the rounding."""
        if not row_norms(self.corners[0]).max() <= _FARTHEST:
            raise SolverError(_TOO_LONG)

    @cached_property
    def faces(self) -> tuple[Array, Cuts, scipy.sparse.csr_array]:
        """The distinct vertices, the facets, and which vertex is on which facet."""
        vertices, walls = self.corners[0], self.walls.taken(np.unique(self.corners[1]))
        parts, widths = [], walls.offsets - walls.normals @ self.centre
        for part in blocks(len(vertices), len(walls.offsets)):
            room = walls.offsets - vertices[part] @ walls.normals.T
            # An acute vertex is less accurate than its walls.
            blur = np.minimum(NEGLIGIBLE * (1 + row_norms(vertices[part]))[:, None], _BLUR * widths)
            allowed = walls.tolerances + blur + AGREEMENT * row_norms(vertices[part])[:, None]
            parts.append(scipy.sparse.csr_array(room <= allowed, dtype=int))
        touches = scipy.sparse.vstack(parts, format="csr")
        extreme = _maximal(touches) if self.dimension else np.zeros(1, dtype=int)
        facets = _maximal(touches[extreme].T.tocsr())
        return vertices[extreme], walls.taken(facets), touches[extreme][:, facets]

    @cached_property
    def mass(self) -> tuple[float, Array]:
        """The volume within its span, and the centroid."""
        vertices = self.faces[0] if len(self.faces[0]) > self.dimension else self.corners[0]  # A sliver.
        middle = vertices.mean(axis=0)
        if not self.dimension:
            return 1.0, middle
        round_, values, _ = np.linalg.svd((vertices - middle) @ self.basis.T, full_matrices=False)
        if len(vertices) <= self.dimension + 1:
            pieces = np.array([np.delete(np.arange(len(vertices)), index) for index in range(len(vertices))])
        else:
            # Only a joggled hull is sure to triangulate its facets without overlap. The points stay exact.
            pieces = scipy.spatial.ConvexHull(round_, qhull_options="QJ").simplices
        sizes = np.abs(np.linalg.det(round_[pieces]))
        shares = np.bincount(pieces.ravel(), np.repeat(sizes, self.dimension), len(vertices)) / sizes.sum()
        volume = sizes.sum() * np.prod(values / np.arange(1, self.dimension + 1))
        return float(volume), middle + shares @ (vertices - middle) / (self.dimension + 1)


def intersection(cuts: Cuts, guess: Array | None = None) -> Polytope | None:
    """Return what the cuts enclose, or None if that is proven to be empty. `guess` may lie inside."""
    size = cuts.normals.shape[1]
    centre, basis, equalities = np.zeros(size) if guess is None else guess, np.eye(size), no_cuts(size)
    while True:
        slopes, room = cuts.normals @ basis.T, cuts.offsets - cuts.normals @ centre
        is_constant = row_norms(slopes) <= np.maximum(NEGLIGIBLE, _PARALLEL * cuts.tolerances.min(initial=1))
        if (room < -_PARALLEL * cuts.tolerances)[is_constant].any():
            return None
        equalities = equalities.joined(cuts.taken(is_constant & (room <= cuts.tolerances)))
        cuts, slopes, room = cuts.taken(~is_constant), slopes[~is_constant], room[~is_constant]
        if not len(basis):
            return Polytope(centre, basis, cuts, equalities)
        if guess is not None and (room > np.maximum(_WELL_INSIDE * np.median(room), cuts.tolerances)).all():
            return Polytope(centre, basis, cuts, equalities)
        step, shares = _chebyshev(slopes, room)
        centre, room, guess = centre + step @ basis, room - slopes @ step, None
        # The shares mix the cuts into one that is constant, so no point has more room than this at them all.
        radius, tolerance = shares @ room, shares @ cuts.tolerances
        if radius < -tolerance:
            return None
        if radius > tolerance and room.min() > 0:
            return Polytope(centre, basis, cuts, equalities)
        is_tight = shares > _LEAST_SHARE
        _, values, axes = np.linalg.svd(slopes[is_tight])
        rank = min(is_tight.sum() - 1, (values > NEGLIGIBLE).sum())
        basis, equalities = axes[rank:] @ basis, equalities.joined(cuts.taken(is_tight))
        cuts = cuts.taken(~is_tight)


def _chebyshev(slopes: Array, room: Array) -> tuple[Array, Array]:
    """Return the step with the most room at its nearest cut, and the cuts' multipliers, which sum to 1."""
    step = np.zeros(slopes.shape[1])
    unit = 1.0
    for _ in range(_ZOOMS):
        limits = np.minimum((room - slopes @ step) / unit, _FARTHEST)
        try:
            centre, radius, shares = chebyshev_centre(slopes, limits)
        except SolverError as error:
            raise SolverError(f"{error} Drop the far outliers.") from None
        step = step + unit * centre
        least = (room - slopes @ step).min()
        is_exact = shares @ (room - slopes @ step) - least <= AGREEMENT / _PARALLEL
        if abs(radius) > _ZOOM or is_exact:
            break
        unit *= _ZOOM
    return step, shares / shares.sum()


def _hull(points: Array) -> scipy.spatial.ConvexHull:
    try:
        return scipy.spatial.ConvexHull(points)
    except scipy.spatial.QhullError:  # It could not merge facets that nearly coincide.
        return scipy.spatial.ConvexHull(points, qhull_options="QJ")


def _maximal(members: scipy.sparse.csr_array) -> Array:
    """Return the rows whose set of columns lies in no other row's, and the first of any that are equal."""
    sizes, shared = members.sum(axis=1), (members @ members.T).tocoo()
    is_within = shared.data == sizes[shared.row]
    is_beaten = (sizes[shared.col] > sizes[shared.row]) | (shared.col < shared.row)
    return np.setdiff1d(np.flatnonzero(sizes), shared.row[is_within & is_beaten])
