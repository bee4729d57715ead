"""Clean a candidate: choose a tolerance, move the candidate onto its faces, and report what is in doubt.

A solver returns 3e-9 for 0, and the depth at 3e-9 can differ greatly from the depth at 0. To *clean* a
candidate is to remove such noise. If the user gives a tolerance, `active_set` moves the candidate onto the
faces within it. Smaller tolerances are tried if those faces do not meet or have no subgradient. If the user
gives none:

1. The candidate is moved onto the faces within `DEFAULT_TOLERANCE`, with the same fallback. If those faces do
   not meet, ten times the tolerance is tried first.
2. If that fails, or another face is near, or the candidate is almost but not quite stationary, then the
   estimator is solved again precisely. If the candidate turns out to be a rough copy of that optimum, and the
   difference can matter, the optimum replaces it.
3. If the first step failed and no optimum replaced the candidate, looser tolerances are tried.

For each atom or constraint, a `NoiseSplit` divides the candidate's distances from its kinks into noise and
real distances. A doubtful distance gives a warning, unless the precise solve shows that it is not noise.

These rules are this package's own, and the manual's section "Noise from a solver" has them as a table.
`derivation` calls `ToleranceChooser.clean`.
"""

import contextlib
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from depthmodel.derivation.active_set import PointOnFaces, move_onto_faces
from depthmodel.derivation.failures import DerivationFailure, FaceNotFound, InfeasibleCandidate, NoSubgradient
from depthmodel.derivation.model import Model, Solution
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE, MAX_SOLVER_ERROR, WARNING_DISTANCE
from depthmodel.derivation.optimum import OptimalityCheck
from depthmodel.derivation.units import relative_residual_change
from depthmodel.errors import InputError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE, PRODUCT_ROUNDING, SUM_ROUNDING

# Even a precise solve can stay this many units from a face whose multiplier is zero. So once the optimum has
# been consulted, only distances up to this get a warning.
_PRECISE_WARNING_DISTANCE = 1e-5
# With up to this many coefficients in the losses, a second solve is quick enough to run for every candidate
# that is almost stationary.
_MAX_COEFFICIENTS_TO_REFINE = 20_000
# The errors that an inexact optimum causes are widened by this factor, since a direction can spread them
# unevenly over the margins.
_ERROR_SAFETY_FACTOR = 4
# A move that lengthens the candidate gets a warning if it exceeds this share of the moved point's size.
_MAX_SILENT_MOVE = 0.02
# A candidate that differs from the optimum by more than this share of the optimum's size is no noisy copy.
_MAX_RELATIVE_NOISE = 0.3
# A fit is taken as perfect if the move from the candidate changes its residuals by more than this many times
# their size at the fit.
_PERFECT_FIT_RATIO = 1e3
# These tolerances, in units, are the last resort for a candidate such as one slightly outside a constraint.
_LOOSE_TOLERANCES = (1e-5, WARNING_DISTANCE)
# If the faces within a tolerance do not meet or have no subgradient, the tolerance is divided by each of
# these in turn, down to the level of rounding.
_TOLERANCE_DIVISORS = 10.0 ** np.arange(1, 15)


@dataclass(eq=False)
class CleanedCandidate:
    """A candidate on its faces, with what its user should know about the move.

    Attributes
    ----------
    on_faces : PointOnFaces
    notes, warnings : list of str
    warning_distance : float
        The largest distance from a face that may still be a solver's noise.
    gradient_errors : ndarray
        If the candidate is the optimum up to noise, an estimate of how far each entry of the penalty's
        gradient is from its value at the exact optimum. Otherwise zeros.
    is_replaced : bool
        Whether the estimator's optimum has replaced a candidate that had a derivation of its own.
    """

    on_faces: PointOnFaces
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    warning_distance: float = WARNING_DISTANCE
    gradient_errors: Array = field(default_factory=lambda: np.zeros(0))
    is_replaced: bool = False

    @property
    def doubtful_distances(self) -> list[tuple[float, str]]:
        """Each distance that was taken as real but may be noise, with the name of its kink or constraint."""
        splits = self.on_faces.penalty_splits + self.on_faces.sample_splits
        return [
            (split.doubtful, str(name))
            for name, split in splits
            if split.doubtful and split.doubtful <= self.warning_distance
        ]


def _depends_on_exact_tie(on_faces: PointOnFaces) -> bool:
    """Tell whether the depth may rest on a tie that only the exact optimum has.

    Take a ridge fit with an intercept and a full set of dummies. Raising the intercept and lowering each
    dummy's coefficient by as much changes no fitted value. So along that direction each margin consists of
    the penalty's gradient alone, and is the same for all samples. At the optimum the margins add up to zero,
    so each is zero and all samples count. With the slightest error they all have one sign, and none counts.
    The same holds along any direction that gives all samples the same margin.
    """
    assert on_faces.influences is not None
    influences = on_faces.influences.values
    rank = np.linalg.matrix_rank(unit_rows(unit_rows(influences.T).T), rtol=NEGLIGIBLE)
    # Two cases are recognised. With dependent columns some direction gives every sample zero, and with
    # independent rows a direction can give the samples any margins.
    has_common_margin = rank < len(on_faces.point) or rank == len(influences)
    return bool(on_faces.penalty.gradient.any()) and has_common_margin


class ToleranceChooser:
    """Cleans one candidate, at the user's tolerance or at one that it chooses.

    Parameters
    ----------
    model : Model
    values : list of ndarray
        The candidate's value for each variable.
    units : ndarray
        The unit of each free entry.
    weights : ndarray or None
        The samples' weights, on which the estimator's optimum depends.
    """

    def __init__(self, model: Model, values: list[Array], units: Array, weights: Array | None) -> None:
        self.model = model
        self.values = values
        self.units = units
        self.weights = weights
        self.start = model.unknowns.to_point(values)
        self.optimality = OptimalityCheck(model, units, weights)

    def clean(self, tolerance: float | None) -> CleanedCandidate:
        """Return the cleaned candidate, or raise `InputError`. A `tolerance` of None asks for a choice."""
        try:
            if tolerance is None:
                self._check_structure(WARNING_DISTANCE)
                cleaned = self._choose_and_move()
            else:
                self._check_structure(max(tolerance, SUM_ROUNDING))
                cleaned = self._move(self.start, tolerance)
        except DerivationFailure as failure:
            raise InputError(failure.explanation) from None
        self._check_feasible(cleaned.on_faces.point)
        distance = self._distance_from_start(cleaned.on_faces.point)
        if distance > AGREEMENT_RTOL:
            cleaned.notes.append(f"cleaning moved the candidate by {distance:.1g} of its size")
        if tolerance is None:
            self._widen_errors_near_optimum(cleaned, DEFAULT_TOLERANCE)
            cleaned.warnings += self._move_warnings(cleaned) + self._close_fit_warnings(cleaned.on_faces)
        else:
            self._widen_errors_near_optimum(cleaned, min(tolerance, DEFAULT_TOLERANCE))
        return cleaned

    def _choose_and_move(self) -> CleanedCandidate:
        """Clean the candidate when the user gave no tolerance, by the three steps of this module."""
        try:
            cleaned = self._move(self.start, None)
        except DerivationFailure:
            optimum = self._nearby_optimum()
            if optimum is not None:
                optimum.warnings += self._rough_solve_warnings(optimum)
                return optimum
            loosely_cleaned = self._move_at_loose_tolerance()
            if loosely_cleaned is not None:
                return loosely_cleaned
            raise
        return self._replace_by_optimum_if_better(cleaned)

    def _replace_by_optimum_if_better(self, cleaned: CleanedCandidate) -> CleanedCandidate:
        """Return the optimum if it should replace the cleaned candidate, and otherwise that candidate."""
        on_faces = cleaned.on_faces
        # This is 0 at the optimum, and of the order of 1 far from it.
        gradient_size = self.optimality.projected_gradient(on_faces).relative_size
        may_miss_tie = DEFAULT_TOLERANCE < gradient_size <= MAX_SOLVER_ERROR and _depends_on_exact_tie(
            on_faces
        )
        is_cheap_to_refine = (
            SUM_ROUNDING < gradient_size <= WARNING_DISTANCE
            and self.model.n_loss_coefficients <= _MAX_COEFFICIENTS_TO_REFINE
        )
        splits = on_faces.penalty_splits + on_faces.sample_splits
        is_near_other_face = any(split.nearest <= MAX_SOLVER_ERROR for _, split in splits)
        if not (may_miss_tie or is_cheap_to_refine or is_near_other_face):
            return cleaned

        optimum = self._nearby_optimum()
        if optimum is not None:
            # The optimum replaces the candidate if it lies on more kinks, constraints and minima of losses.
            # If both lie on equally many, it must have a smaller projected gradient. It must then also have a
            # use: either a tie depends on it, or the problem is small and the two points are very close.
            gained_faces = optimum.on_faces.n_active - on_faces.n_active
            is_more_precise = (
                self.optimality.projected_gradient(optimum.on_faces).relative_size < gradient_size
            )
            is_close = not self._rough_solve_warnings(optimum)
            is_worth_refining = is_more_precise and (may_miss_tie or (is_cheap_to_refine and is_close))
            if gained_faces > 0 or (gained_faces == 0 and is_worth_refining):
                optimum.is_replaced = True
                return optimum
            cleaned.warning_distance = _PRECISE_WARNING_DISTANCE
        elif self._solution is not None:
            # The candidate is not a solver's estimate, so its samples are near a kink or a minimum by chance.
            # Dropping their distances drops the warnings about them.
            on_faces.sample_splits.clear()
        elif may_miss_tie:
            cleaned.warnings.append(
                f"The candidate misses the optimality condition by {gradient_size:.1g}, and there are "
                "directions in which only the optimum itself has a tie. If it is a solver's, solve more "
                "precisely."
            )
        return cleaned

    def _move(self, point: Array, user_tolerance: float | None) -> CleanedCandidate:
        """Move a point onto its faces at the user's or the default tolerance, or else at one that works."""
        is_fixed = user_tolerance is not None
        tolerance = DEFAULT_TOLERANCE if user_tolerance is None else user_tolerance
        try:
            return CleanedCandidate(move_onto_faces(self.model, point, self.units, tolerance, is_fixed))
        except (FaceNotFound, NoSubgradient) as failure:
            # A tolerance can fall between distances that belong to one face, and then a larger one helps. Or
            # it can take in faces that do not meet, and then a smaller one helps.
            alternatives = []
            if isinstance(failure, FaceNotFound) and not is_fixed:
                alternatives.append(10 * tolerance)
            alternatives += [lower for lower in tolerance / _TOLERANCE_DIVISORS if lower >= PRODUCT_ROUNDING]
            for other in alternatives:
                with contextlib.suppress(DerivationFailure):
                    on_faces = move_onto_faces(self.model, point, self.units, other, is_fixed)
                    note = f"the tolerance was {other:.1g}, since there is no derivation at {tolerance:.1g}"
                    return CleanedCandidate(on_faces, notes=[note])
            raise

    def _move_at_loose_tolerance(self) -> CleanedCandidate | None:
        """Clean the candidate, with a warning, at the first loose tolerance that works; or return None."""
        for tolerance in _LOOSE_TOLERANCES:
            with contextlib.suppress(DerivationFailure):
                on_faces = move_onto_faces(
                    self.model, self.start, self.units, tolerance, is_tolerance_fixed=False
                )
                warning = (
                    f"The candidate could be read only with errors of up to {tolerance:g} of its size taken "
                    f"as noise. Solve more precisely, or pass tolerance={tolerance:g} to confirm that."
                )
                return CleanedCandidate(on_faces, warnings=[warning])
        return None

    @property
    def _solution(self) -> Solution | None:
        """A precise solution of the estimator, or None if it is too large or the solver fails."""
        if not self.model.is_quick_to_solve:
            return None
        return self.model.optimum(self.weights)

    def _nearby_optimum(self) -> CleanedCandidate | None:
        """Return the cleaned optimum if the candidate is a rough copy of it, and otherwise None."""
        solution = self._solution
        if solution is None or not self._distance_from_start(solution.point) <= MAX_SOLVER_ERROR:
            return None
        try:
            optimum = self._move(solution.point, None)
        except DerivationFailure:
            return None
        optimum.on_faces = self.optimality.add_weakly_active_faces(solution, optimum.on_faces)
        optimum.warning_distance = _PRECISE_WARNING_DISTANCE
        optimum.notes.append("the candidate is a solve of this estimator, and a precise one replaced it")
        if self._distance_from_optimum(optimum) > MAX_SOLVER_ERROR:
            return None
        # In a tiny feasible set, every point is near the optimum on the scale of the data.
        if self._differs_from_start(optimum.on_faces.point, _MAX_RELATIVE_NOISE):
            return None
        return optimum

    def _widen_errors_near_optimum(self, cleaned: CleanedCandidate, tolerance: float) -> None:
        """If the point is stationary up to `tolerance`, count its projected gradient as an error.

        The exact optimum can have ties that a point beside it misses. Within these errors they are ties
        again.
        """
        gradient, relative_size = self.optimality.projected_gradient(cleaned.on_faces)
        if relative_size <= tolerance:
            cleaned.gradient_errors = _ERROR_SAFETY_FACTOR * np.abs(gradient)
        else:
            cleaned.gradient_errors = 0 * gradient
        influences = cleaned.on_faces.influences
        if influences is not None and relative_size <= min(tolerance, NEGLIGIBLE):
            # The sensitivity of an entry of an influence is how much noise in the candidate changes it. The
            # error is shared out among the entries in proportion to that.
            total_sensitivity = influences.sensitivities.sum()
            if total_sensitivity:
                total_error = relative_size * np.abs(influences.values).sum()
                error_per_sensitivity = _ERROR_SAFETY_FACTOR * total_error / total_sensitivity
                influences.errors[:] += error_per_sensitivity * influences.sensitivities

    def _distance_from_start(self, point: Array) -> float:
        """Return the largest difference between a point and the user's candidate, in units."""
        return float(np.abs((point - self.start) / self.units).max())

    def _differs_from_start(self, point: Array, share: float) -> bool:
        """Tell whether a point is not zero, and is further from the candidate than a share of its size."""
        size = np.abs(point / self.units).max()
        return bool(size > SUM_ROUNDING and self._distance_from_start(point) > share * size)

    def _distance_from_optimum(self, optimum: CleanedCandidate) -> float:
        """Return the candidate's distance from the optimum: in units, or relative to the residuals if larger.

        The residuals matter in a close fit, where every sensible candidate is near the optimum in units. A
        perfect fit has no residuals to compare with.
        """
        distance = self._distance_from_start(optimum.on_faces.point)
        residual_change = relative_residual_change(self.model.loss_tape, optimum.on_faces.point, self.start)
        if residual_change > _PERFECT_FIT_RATIO:
            return distance
        return max(distance, residual_change)

    def _check_structure(self, tolerance: float) -> None:
        """Refuse a value that is not symmetric, diagonal or sparse as declared, up to the tolerance."""
        unknowns = self.model.unknowns
        nearest_values = unknowns.to_values(self.start)
        sizes = unknowns.to_values(self.units + np.abs(self.start))
        for variable, given, nearest, size in zip(unknowns.variables, self.values, nearest_values, sizes):
            if (np.abs(given - nearest) > tolerance * np.where(size > 0, size, size.max())).any():
                raise InputError(
                    f"The value of {describe(variable)} is not symmetric, diagonal or sparse as its "
                    "attributes say. Pass one that is."
                )

    def _check_feasible(self, point: Array) -> None:
        """Refuse a cleaned point if the verifier's independent check finds it infeasible."""
        violated = self.model.feasible_set.first_violated(self.model.unknowns.to_values(point))
        if violated is None:
            return
        name = describe(violated)
        if isinstance(violated, cp.Variable):
            name = f"the attributes of {name}"
        raise InputError(InfeasibleCandidate(name).explanation)

    def _move_warnings(self, cleaned: CleanedCandidate) -> list[str]:
        """Warn of a near face that the candidate was not moved onto, and of a move that was large."""
        warnings = []
        doubtful = cleaned.doubtful_distances
        if doubtful:
            distance, name = min(doubtful)
            warnings.append(
                f"The candidate is only {distance:.1g} of its size from {name}, and was taken to be off it. "
                f"If that is a solver's noise, solve more precisely or pass tolerance={3 * distance:.1g}. "
                f"If it is meant, pass tolerance={min(distance / 3, DEFAULT_TOLERANCE):.1g}."
            )
        # A candidate that is only noise around zero can also change by much of its length, but it shrinks.
        point = cleaned.on_faces.point
        has_grown = np.linalg.norm(point / self.units) > np.linalg.norm(self.start / self.units)
        if has_grown and self._differs_from_start(point, _MAX_SILENT_MOVE):
            warnings.append(
                "Cleaning moved the candidate by much of its length. If it is meant, pass tolerance=0."
            )
        return warnings

    def _close_fit_warnings(self, on_faces: PointOnFaces) -> list[str]:
        """Warn if the fit is so close that cleaning may have removed real residuals, or changed them."""
        influences = on_faces.influences
        if influences is None:
            return []
        warnings = []
        n_samples = len(influences.values)
        # The fitted samples are those that were taken to be at their loss's minimum. A model can fit as many
        # samples exactly as it has parameters, so only a larger number is suspicious.
        if len(influences.fitted) > max(len(on_faces.point), n_samples / 2):
            warnings.append(
                "Most samples are within a solver's noise of their loss's minimum, and were taken to be at "
                "it. If the fit is only that close, pass tolerance=0."
            )
        has_residuals = np.count_nonzero(influences.values.any(axis=1)) > n_samples / 2
        change = relative_residual_change(self.model.loss_tape, on_faces.point, self.start)
        if has_residuals and MAX_SOLVER_ERROR < change < _PERFECT_FIT_RATIO:
            warnings.append(
                f"The fit is so close that cleaning the candidate changed its residuals by {change:.1g} of "
                "their size. If its small entries are meant, pass tolerance=0."
            )
        return warnings

    def _rough_solve_warnings(self, optimum: CleanedCandidate) -> list[str]:
        """Warn if the candidate is further from the optimum than a good solver would leave it."""
        distance = self._distance_from_optimum(optimum)
        if distance <= WARNING_DISTANCE or self.optimality.is_nearly_optimal(self.start, optimum.on_faces):
            return []
        return [
            f"The candidate is {distance:.1g} of its size from the estimator's optimum, and was taken "
            "for a rough solve of it. If it is one, solve more precisely."
        ]
