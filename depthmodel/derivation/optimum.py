"""Measure how near a point is to being the estimator's optimum, and put the optimum on all of its faces.

Most candidates are a solver's estimate of the optimum. `tolerance_choice` uses this module to recognise such
a candidate, and to prepare the precise optimum that may replace it.

A kink or a constraint is *weakly active* if the optimum lies on it, but would be the same without it. That
happens in a lasso at the penalty where a coefficient enters. A multiplier is then at its bound, so strict
complementarity fails, and an interior-point solver misses the face by about the square root of its tolerance.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from depthmodel.compiler.expression_trees import evaluate
from depthmodel.derivation.active_set import PointOnFaces, minimum_norm_step, move_onto_faces
from depthmodel.derivation.failures import DerivationFailure
from depthmodel.derivation.model import Model, Solution
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE, WARNING_DISTANCE
from depthmodel.derivation.sparse_arrays import normalise_rows
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import has_inner_problem
from depthmodel.utilities.tolerances import SUM_ROUNDING

# A precise solve can stay this many units from a weakly active face. These tolerances are tried in turn.
# They lie around the distance from a face below which a user is warned that it may be noise.
_WEAK_FACE_TOLERANCES = (10 * WARNING_DISTANCE, WARNING_DISTANCE, WARNING_DISTANCE / 10)
# A solver may stop when the objective is this near its minimum, relative to its change over one unit. This
# is ten times Clarabel's default tolerance.
_MAX_OBJECTIVE_GAP = 1e-7


class ProjectedGradient(NamedTuple):
    """The objective's gradient, projected onto the faces that a point lies on. It is zero at the optimum.

    Attributes
    ----------
    entries : ndarray
        The gradient over all entries of the variables.
    relative_size : float
        The largest ratio of an entry to its scale. That scale is at least the sum of the absolute
        contributions of the samples and the penalty to that entry, and at least the typical change of the
        losses over one unit.
    """

    entries: Array
    relative_size: float


class OptimalityCheck:
    """Compares points with the optimum of an estimator, whose samples have these `weights`."""

    def __init__(self, model: Model, units: Array, weights: Array | None) -> None:
        self.model = model
        self.units = units
        self.weights = weights
        self._projected_gradients: dict[PointOnFaces, ProjectedGradient] = {}

    def add_weakly_active_faces(self, solution: Solution, optimum: PointOnFaces) -> PointOnFaces:
        """Return the optimum moved onto its weakly active faces too, or unchanged if none is found.

        `optimum` is the solver's `solution`, moved onto the faces within the usual tolerance. Faces a little
        further off are weakly active if the best point on them has as low an objective.
        """
        # Of the samples' two splits only the first is about kinks, and so about faces.
        splits_of_faces = optimum.penalty_splits + optimum.sample_splits[:1]
        nearest_other_face = min(split.nearest for _, split in splits_of_faces)
        value_to_match = self._objective(optimum.point, solution.value)
        value_to_match += SUM_ROUNDING * self._loss_change_per_unit(optimum)
        last_n_normals = optimum.normals.shape[0]
        for tolerance in _WEAK_FACE_TOLERANCES:
            if not nearest_other_face <= tolerance:
                continue
            with contextlib.suppress(DerivationFailure):
                trial = move_onto_faces(
                    self.model, optimum.point, self.units, tolerance, is_tolerance_fixed=True
                )
                if trial.normals.shape[0] == last_n_normals:  # These are taken to be the faces just tried.
                    continue
                last_n_normals = trial.normals.shape[0]
                best = self._solve_on_faces(trial)
                if best is None:
                    continue
                moved = move_onto_faces(
                    self.model, best.point, self.units, DEFAULT_TOLERANCE, is_tolerance_fixed=False
                )
                if self._objective(moved.point, best.value) <= value_to_match:
                    return moved
        return optimum

    def _solve_on_faces(self, on_faces: PointOnFaces) -> Solution | None:
        """Solve the estimator within the tangent space of a point's faces. Return None on failure."""
        unknowns = self.model.unknowns
        normals = normalise_rows(on_faces.normals)
        # `averaging` takes all entries of the variables to the free ones, in which the normals are stated.
        stays_on_faces = normals @ unknowns.averaging @ unknowns.layout.flat == normals @ on_faces.point
        return self.model.solve(self.weights, stays_on_faces)

    def is_nearly_optimal(self, point: Array, optimum: PointOnFaces) -> bool:
        """Tell whether the objective at a point is so near its minimum that a solver could stop there.

        The answer is False if the objective cannot be evaluated without a solve.
        """
        gap = self._objective(point, default=np.inf) - self._objective(optimum.point, default=0)
        return abs(gap) <= _MAX_OBJECTIVE_GAP * self._loss_change_per_unit(optimum)

    def _loss_change_per_unit(self, on_faces: PointOnFaces) -> float:
        """Return about how much the losses change over one unit: the median change times their number.

        Unlike the objective's value, this scale grows with no added constant and with no outlier.
        """
        assert on_faces.influences is not None
        slopes = self.model.unknowns.in_free_entries(np.abs(on_faces.influences.values))
        changes = (slopes * self.units).max(axis=1)
        return len(changes) * float(nonzero_median(changes))

    def _objective(self, point: Array, default: float) -> float:
        """Return the objective at a point, or `default` if evaluating it would need a solve."""
        estimator = self.model.estimator
        unknowns = self.model.unknowns
        # Auxiliary variables, and atoms such as ``partial_optimize``, have a value only after a minimisation.
        if estimator.auxiliary or has_inner_problem(estimator.penalty):
            return default
        values = unknowns.layout.split(unknowns.expansion @ point)
        return float(evaluate(estimator.objective(self.weights), values).item())

    def projected_gradient(self, on_faces: PointOnFaces) -> ProjectedGradient:
        """Return the objective's gradient along a point's faces. Without losses, its size is infinite."""
        if on_faces not in self._projected_gradients:
            self._projected_gradients[on_faces] = self._compute_projected_gradient(on_faces)
        return self._projected_gradients[on_faces]

    def _compute_projected_gradient(self, on_faces: PointOnFaces) -> ProjectedGradient:
        """Compute what `projected_gradient` returns. The projection is orthogonal in the point's units."""
        unknowns = self.model.unknowns
        units = self.units
        if on_faces.influences is None:
            return ProjectedGradient(np.zeros(unknowns.layout.size), np.inf)
        influences = on_faces.influences.values
        penalty_gradient = on_faces.penalty.gradient
        if self.weights is None:
            weights = np.ones(len(influences))
        else:
            weights = self.weights / self.weights.mean()
        gradient = (unknowns.in_free_entries(weights @ influences) + penalty_gradient) * units
        term_sizes = (
            unknowns.in_free_entries(weights @ np.abs(influences)) + np.abs(penalty_gradient)
        ) * units

        def normal_component(vector: Array) -> Array:
            """Project onto the faces' normals. The argument and the result are measured in units."""
            normals = on_faces.normals
            return minimum_norm_step(normals, normals @ (vector * units), units, units)[0] / units

        # Each entry is compared with its own terms, and with those of the entries that a face links to it.
        # One common scale would let an outlier in one entry hide the gradient in all the others.
        least_size = self._loss_change_per_unit(on_faces) or term_sizes.max() or 1
        term_sizes = np.maximum(term_sizes + np.abs(normal_component(term_sizes)), least_size)
        gradient -= normal_component(gradient)
        relative_size = float((np.abs(gradient) / term_sizes).max())
        return ProjectedGradient(unknowns.in_all_entries(gradient / units), relative_size)
