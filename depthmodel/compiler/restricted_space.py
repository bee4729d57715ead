"""`RestrictedSpace`: the admissible directions of a problem with an offset or with convex constraints.

Linear homogeneous constraints leave a cone, in which the length of a direction is free. A constraint such as
``cp.norm1(v) <= 1.5`` holds only together with the unit norm, and so does an offset. The admissible
directions are then the part of the unit sphere that lies in a convex set.

`RestrictedSpace.restore` moves a direction into that set. Each step adds up the violated constraints, and
goes along the sphere to where the linearised sum is met. This is the extrapolated parallel subgradient
projection of Combettes (1997), "Convex set theoretic image recovery by extrapolated iterations of parallel
subgradient projections". The part of a sphere is not convex, so the steps can fail. A direction is then
replaced by the nearest of some that are known to be admissible, which `unit_directions` has found.
"""

import numpy as np

from depthmodel.compiler.atom_slopes import affine_function
from depthmodel.compiler.constraint_functions import ConstraintFunction
from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.inputs.arrays import check_size
from depthmodel.language.geometry.tangent import MAX_BASIS_ENTRIES
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import TINY

# A constraint counts as met if it is violated by no more than this share of the size of its terms.
EXCESS_RTOL = 3e-14
# A direction that meets a constraint only within that tolerance can be this far from one that meets it
# exactly. That is the square root of the tolerance, since the set may only touch the sphere.
_BOUNDARY_DISTANCE = 1e-6
# A step goes this many times as far as the linearised inequalities ask, so that it soon ends inside them.
_OVERRELAXATION = 1.4
# `restore` gives up after this many steps. A set that only touches the sphere takes about 30.
_MAX_STEPS = 200
# This many directions are tried when the known admissible ones have to be found anew.
_N_STARTS = 32


class RestrictedSpace(InfluenceSpace):
    """The unit directions of a cone that also meet some convex constraints. The `scale` is 1.

    With an offset, the last coordinate of each direction is 1, and has no part in its norm.

    Parameters
    ----------
    relaxed : InfluenceSpace
        The cone, in units that suit the data.
    has_offset : bool

    Attributes
    ----------
    linear : InfluenceSpace
        The cone in the user's units, without the offset's coordinate.
    constraints : list of ConstraintFunction
        Functions of the flat direction without the offset's coordinate. There are none until `constrain`.
    functions : list of ConstraintFunction
        The `constraints`, and the inequalities of the cone.
    orthonormal_axes : ndarray
        A basis of the linear hull of `linear` that is orthonormal in the manifolds' metrics.
    axes : ndarray
        Another basis, in which the ellipsoids of `constrain` are about round.
    known : ndarray
        Admissible directions without the offset's coordinate. It is empty until `find_directions` succeeds.
    """

    is_restricted = True

    def __init__(self, relaxed: InfluenceSpace, has_offset: bool) -> None:
        super().__init__(relaxed.blocks, np.ones(relaxed.size), relaxed.equalities, relaxed.cone)
        self.relaxed = relaxed
        self.has_offset = has_offset
        self.constraints: list[ConstraintFunction] = []
        self._ellipsoids: list[Array] = []
        size = self.size - has_offset
        blocks = self.blocks[: len(self.blocks) - has_offset]
        self.linear = InfluenceSpace(blocks, np.ones(size), self.equalities[:, :size], self.cone[:, :size])
        self.functions: list[ConstraintFunction] = []
        if len(self.linear.cone):
            self.functions.append(ConstraintFunction(affine_function(-self.linear.cone, np.zeros(1))))

        check_size((self.linear.dimension, size), "A basis of the constrained directions", MAX_BASIS_ENTRIES)
        basis = self.linear.orthonormal_basis()
        self.orthonormal_axes = self.linear.full_basis() if basis is None else basis
        self.axes = self.orthonormal_axes
        self.known = np.zeros((0, size))

    def constrain(self, constraints: list[ConstraintFunction], ellipsoids: list[Array]) -> None:
        """Set the convex constraints. Call this once, before `find_directions`.

        The `ellipsoids` are matrices ``A`` for which ``norm(A @ z) <= 1`` approximates a constraint.
        """
        self.constraints = constraints
        self.functions = constraints + self.functions
        self._ellipsoids = ellipsoids
        self.axes = _axes_fitted_to_ellipsoids(self.orthonormal_axes, ellipsoids)

    @property
    def features(self) -> dict[str, str]:
        """The features of the cone, and those of the offset and the convex constraints."""
        features = super().features
        if self.has_offset:
            features["offset"] = "its margin has an offset"
        if self.constraints:
            features["convex constraint"] = "its direction has a constraint that is not a linear cone"
        return features

    def with_inequalities(self, rows: Array) -> "RestrictedSpace":
        """Return the part in which also ``rows @ z >= 0``, or all of this space if no such part is found.

        Rows that involve the offset's coordinate are left out. So only a search may rely on the result.
        """
        rows = rows[~rows[:, self.linear.size :].any(axis=1)]
        relaxed = self.relaxed.with_inequalities(rows)
        if relaxed.dimension == self.has_offset:
            return self
        part = RestrictedSpace(relaxed, self.has_offset)
        part.constrain(self.constraints, self._ellipsoids)
        if part.find_directions(self.known):
            return part
        return self

    def hull_in_data_units(self) -> InfluenceSpace:
        """Return the linear hull in the data's units, with the offset's coordinate held at zero."""
        relaxed = self.relaxed
        is_zero = np.eye(int(self.has_offset), self.size, self.size - 1)
        equalities = np.vstack([relaxed.equalities, is_zero])
        return InfluenceSpace(relaxed.blocks, relaxed.scale, equalities, relaxed.cone[:0])

    def with_length(self, directions: Array) -> Array:
        """Append the offset's coordinate to unit directions, if there is an offset."""
        if not self.has_offset:
            return directions
        return np.concatenate([directions, np.ones((*directions.shape[:-1], 1))], axis=-1)

    def gram(self, directions: Array) -> Array:
        """Return the inner products between the rows, in which the offset's coordinate has no part."""
        return self.linear.gram(directions[:, : self.linear.size])

    def find_directions(self, guesses: Array) -> bool:
        """Move some guesses and some random directions into the space, and tell whether any got there."""
        rng = np.random.default_rng(0)
        random = rng.normal(size=(_N_STARTS, len(self.axes)))
        starts = unit_rows(np.vstack([self._locate(guesses), random]))
        points, is_met = self.restore(starts, self.axes, self.linear.gram(self.axes), needs_all=False)
        self.known = self._normalised(points[is_met] @ self.axes)
        return bool(is_met.any())

    def admit(self, direction: Array) -> Array | None:
        """Return an admissible direction near a given one, or None if almost nothing of that is left."""
        unit = self.linear.admit(direction[: self.linear.size])
        if unit is None:
            return None
        return self.with_length(self._restored(unit[None]))[0]

    def admit_rows(self, directions: Array) -> Array:
        """Return an admissible direction near each row. A row that vanishes gets an arbitrary one."""
        directions = self.linear.project(unit_rows(directions[:, : self.linear.size]))
        directions = np.where(directions.any(axis=1, keepdims=True), directions, self.known[0])
        return self.with_length(self._restored(self._normalised(directions)))

    def any_direction(self) -> Array:
        """Return one admissible direction, the same at every call."""
        return self.with_length(self.known[0])

    def noise(self, directions: Array) -> Array:
        """Bound how far each entry of each row can be from that of an exactly admissible direction."""
        units = directions[:, : self.linear.size]
        errors = np.zeros(directions.shape)
        errors[:, : self.linear.size] = self.linear.noise(units)
        # Callers also pass basis vectors of any length. Only a unit direction is held to the constraints.
        is_unit = np.isclose(self._norms(units), 1)
        if self.functions and is_unit.any():
            excesses = self.relative_excesses(units[is_unit])
            on_boundary = np.flatnonzero(is_unit)[np.abs(excesses) <= 2 * EXCESS_RTOL]
            errors[on_boundary, : self.linear.size] += _BOUNDARY_DISTANCE * np.abs(units[on_boundary]).max(
                axis=1, keepdims=True
            )
        return errors

    def relative_excesses(self, directions: Array) -> Array:
        """Return each direction's largest excess over a constraint, relative to the size of that constraint.

        An inequality of the cone is left out where its terms are all zero, since it then holds exactly.
        """
        largest = np.full(len(directions), -np.inf)
        with np.errstate(all="ignore"):
            for function in self.functions:
                outputs = function.excess(directions).outputs
                excesses = outputs / (function.sizes(directions, outputs) + TINY)
                if function.is_equality:
                    excesses = np.abs(excesses)
                if function not in self.constraints:
                    excesses[np.abs(directions) @ np.abs(self.linear.cone).T == 0] = -np.inf
                largest = np.maximum(largest, np.nan_to_num(excesses, nan=np.inf).max(axis=1))
        return largest

    def restore(
        self,
        points: Array,
        basis: Array,
        gram: Array,
        max_steps: int = _MAX_STEPS,
        sizes: list[Array] | None = None,
        needs_all: bool = True,
    ) -> tuple[Array, Array]:
        """Move some unit rows until their directions meet the constraints.

        Parameters
        ----------
        points : ndarray
            Coefficients of the `basis`. The steps are shortest in these coordinates.
        basis, gram : ndarray
            Directions of `linear` as rows, and their inner products.
        max_steps : int
        sizes : list of ndarray, optional
            A size for each output of each of the `functions`, which sets its tolerance. By default the
            sizes are measured at each point, which is slower.
        needs_all : bool
            If false, the steps end as soon as one point meets the constraints.

        Returns
        -------
        points : ndarray
        is_met : ndarray of bool
            Whether the point was seen to meet the constraints. The last step is not checked.
        """
        points = points.astype(float)
        is_met = np.zeros(len(points), dtype=bool)
        moving = np.arange(len(points))
        with np.errstate(all="ignore"):
            for _ in range(max_steps):
                current = points[moving]
                times_gram = current @ gram
                norms = np.sqrt(np.vecdot(times_gram, current))[:, None]
                directions = current @ basis / norms
                violations, gradients = self._violations(directions, sizes)
                is_violated = violations != 0
                is_met[moving[~is_violated]] = True
                if not is_violated.any() or not (needs_all or is_violated.all()):
                    break
                # The direction is divided by its norm, so a step along the point itself changes nothing.
                radial_slopes = np.vecdot(gradients, directions)[:, None]
                slopes = (gradients @ basis.T - radial_slopes * times_gram / norms) / norms
                steepness = np.sqrt(np.vecdot(slopes, slopes)) + TINY
                # No step is longer than the point, since a linearisation says nothing so far away.
                lengths = np.fmin(violations / steepness, 1.0)
                moved = current - (lengths / steepness)[:, None] * slopes
                moving = moving[is_violated]
                points[moving] = unit_rows(moved[is_violated])
        return points, is_met

    def _violations(self, directions: Array, sizes: list[Array] | None) -> tuple[Array, Array]:
        """Add up the violated constraints of each direction, each weighted by its own relative excess.

        Return how far each sum should fall, which is 0 if all constraints are met, and its gradient.
        """
        violations = np.zeros(len(directions))
        gradients = np.zeros(directions.shape)
        for index, function in enumerate(self.functions):
            outputs, pull_back = function.excess(directions)
            if sizes is None:
                size = function.sizes(directions, outputs) + TINY
            else:
                size = sizes[index]
            excesses = outputs / size
            if not excesses.max() < np.inf:
                # A direction is outside an atom's domain, and the domain's own constraint moves it back.
                is_undefined = ~(excesses < np.inf)
                violations[is_undefined.any(axis=1)] += TINY
                excesses[is_undefined] = 0
            if function.is_equality:
                excesses[np.abs(excesses) <= EXCESS_RTOL] = 0
                factor = 1.0
            else:
                excesses[excesses <= EXCESS_RTOL] = 0
                factor = _OVERRELAXATION
            if excesses.any():
                violations += factor * np.vecdot(excesses, excesses)
                slopes = pull_back(excesses / size)
                gradients += np.where(np.isfinite(slopes), slopes, 0.0)
        return violations, gradients

    def _restored(self, directions: Array) -> Array:
        """Return unit directions of `linear` that meet the constraints. Those that already do are kept."""
        if not self.functions:
            return directions
        outside = np.flatnonzero(self.relative_excesses(directions) > EXCESS_RTOL)
        if not len(outside):
            return directions
        points, _ = self.restore(self._locate(directions[outside]), self.axes, self.linear.gram(self.axes))
        moved = self._normalised(points @ self.axes)
        # The rounding of this product can undo a tolerance that was only just met, so the last check is
        # wider.
        has_failed = ~(self.relative_excesses(moved) <= 2 * EXCESS_RTOL)
        moved[has_failed] = self.known[(directions[outside[has_failed]] @ self.known.T).argmax(axis=1)]
        directions = directions.copy()
        directions[outside] = moved
        return directions

    def _locate(self, directions: Array) -> Array:
        """Return the unit coefficients in `axes` of the directions nearest to some given ones."""
        return unit_rows(np.linalg.lstsq(self.axes.T, directions.T)[0].T)

    def _norms(self, directions: Array) -> Array:
        if self.linear.has_ambient_metric:
            return row_norms(directions)
        return np.sqrt([self.linear.gram(direction[None]).item() for direction in directions])

    def _normalised(self, directions: Array) -> Array:
        """Make directions of the linear hull exactly symmetric if they should be, and give them norm 1."""
        directions = self.linear.truncate(directions)
        return directions / self._norms(directions)[:, None]


def _axes_fitted_to_ellipsoids(orthonormal_axes: Array, ellipsoids: list[Array]) -> Array:
    """Shorten the axes along which some ellipsoids are thinner than the unit ball.

    The admissible directions then fill a fair part of the sphere of coefficients.
    """
    if not ellipsoids:
        return orthonormal_axes
    stacked = np.vstack(
        [np.eye(len(orthonormal_axes)), *(matrix @ orthonormal_axes.T for matrix in ellipsoids)]
    )
    _, stretches, rotation = np.linalg.svd(stacked, full_matrices=False)
    return (rotation * (stretches[-1] / stretches)[:, None]) @ orthonormal_axes
