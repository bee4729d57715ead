"""Choose the tolerance at which a candidate is read, and say what was done and what is in doubt."""

import contextlib
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from depthmodel.derivation.active_set import Settled, settle
from depthmodel.derivation.failures import Failure, Infeasible, NoFace, NoSubgradient
from depthmodel.derivation.model import Model, Solution
from depthmodel.derivation.noise_thresholds import DOUBT, NOISE, ROUGH
from depthmodel.derivation.optimum import Optimiser
from depthmodel.derivation.units import residual_change
from depthmodel.errors import InputError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE, PRODUCT_ROUNDING, SUM_ROUNDING

_PRECISE_DOUBT = 1e-5  # Even a precise solve can leave this much, where a multiplier is zero too.
_MAX_REFINED = 20_000  # Coefficients. Up to here a second solve is quick enough for any estimate.
_NOISE_FACTOR = 4  # Room for a direction that spreads its margins unevenly.
_NOTABLE, _NO_NOISE = 0.02, 0.3  # Shares of a point's own size: a move to warn of, and more than any noise.
_PERFECT = 1e3  # An optimum whose residuals are so much smaller than the candidate's fits perfectly.
_LOOSE = (1e-5, DOUBT)  # The tolerances that are tried on a candidate outside its constraints.


@dataclass(eq=False)
class Cleaned:
    """A settled candidate, with what its user should know.

    Attributes
    ----------
    noise : float
        The most that a solver can have left, and so the largest doubt.
    gradient_errors : ndarray
        How far each entry of the penalty's gradient may be from that at the exact optimum; 0 elsewhere.
    is_replaced : bool
        Whether the estimator's own optimum has taken the place of a candidate that could be read as it was.
    """

    settled: Settled
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    noise: float = DOUBT
    gradient_errors: Array = field(default_factory=lambda: np.zeros(0))
    is_replaced: bool = False

    @property
    def doubts(self) -> list[tuple[float, str]]:
        """Each distance that may be noise although it was not taken so, and what it is from."""
        verdicts = self.settled.verdicts + self.settled.sample_verdicts
        doubts = [(verdict.doubt, name) for name, verdict in verdicts if verdict.doubt]
        return [(distance, str(name)) for distance, name in doubts if distance <= self.noise]


def _rests_on_a_tie(settled: Settled) -> bool:
    """Tell whether some direction gives all samples one margin, which the penalty balances at the optimum.

    Dummies beside an intercept have such a direction, and so has a smoother with an entry per sample.
    """
    assert settled.influences is not None
    rows = settled.influences.values
    rank = np.linalg.matrix_rank(unit_rows(unit_rows(rows.T).T), rtol=NEGLIGIBLE)
    return bool(settled.penalty.gradient.any()) and (rank < len(settled.point) or rank == len(rows))


class Cleaner:
    """Cleans a candidate, which has one of `values` for each variable.

    The samples' `weights` are part of the estimator.
    """

    def __init__(self, model: Model, values: list[Array], units: Array, weights: Array | None) -> None:
        self.model, self.values, self.units = model, values, units
        self.start = model.unknowns.free(values)
        self.optimiser = Optimiser(model, units, weights)

    def clean(self, tolerance: float | None) -> Cleaned:
        """Read it at the user's tolerance, or else at the one that the evidence supports."""
        self._check_structure(DOUBT if tolerance is None else max(tolerance, SUM_ROUNDING))
        try:
            found = self._judged() if tolerance is None else self._within(self.start, tolerance)
        except Failure as failure:
            raise InputError(failure.explanation) from None
        point, unknowns = found.settled.point, self.model.unknowns
        violation = self.model.feasible_set.first_violated(unknowns.values(point))
        if violation is not None:
            what = "the attributes of " if isinstance(violation, cp.Variable) else ""
            raise InputError(Infeasible(what + describe(violation)).explanation)
        if (moved := self._distance(point)) > AGREEMENT:
            found.notes.append(f"cleaning moved the candidate by {moved:.1g} of its size")
        self._keep_ties(found, NOISE if tolerance is None else min(tolerance, NOISE))
        if tolerance is None:
            found.warnings += self._doubts_in_words(found)
        return found

    def _doubts_in_words(self, found: Cleaned) -> list[str]:
        messages, point, influences = [], found.settled.point, found.settled.influences
        if found.doubts:
            distance, name = min(found.doubts)
            messages.append(
                f"The candidate is only {distance:.1g} of its size from {name}, and was taken to be off it. "
                f"If that is a solver's noise, solve more precisely or pass tolerance={3 * distance:.1g}. "
                f"If it is meant, pass tolerance={min(distance / 3, NOISE):.1g}."
            )
        # Noise about zero can change by much of its length too, but it only shrinks.
        has_grown = np.linalg.norm(point / self.units) > np.linalg.norm(self.start / self.units)
        if has_grown and self._is_elsewhere(point, _NOTABLE):
            messages.append(
                "Cleaning moved the candidate by much of its length. If it is meant, pass tolerance=0."
            )
        if influences is None:
            return messages
        count = len(influences.values)
        if len(influences.fitted) > max(len(point), count / 2):
            messages.append(
                "Most samples are within a solver's noise of their loss's minimum, and were taken to be at "
                "it. If the fit is only that close, pass tolerance=0."
            )
        has_residuals = np.count_nonzero(influences.values.any(axis=1)) > count / 2
        change = residual_change(self.model.loss_tape, point, self.start)
        if has_residuals and ROUGH < change < _PERFECT:
            messages.append(
                f"The fit is so close that cleaning the candidate changed its residuals by {change:.1g} of "
                "their size. If its small entries are meant, pass tolerance=0."
            )
        return messages

    def _keep_ties(self, found: Cleaned, noise: float) -> None:
        """Count what an optimum misses along its faces as an error, so that the ties it should have hold."""
        (imbalance, share), influences = self.optimiser.imbalance(found.settled), found.settled.influences
        found.gradient_errors = _NOISE_FACTOR * np.abs(imbalance) if share <= noise else 0 * imbalance
        if influences and share <= min(noise, NEGLIGIBLE) and (total := influences.drift.sum()):
            missed = share * np.abs(influences.values).sum()
            influences.errors[:] += _NOISE_FACTOR * missed / total * influences.drift

    def _distance(self, point: Array) -> float:
        return float(np.abs((point - self.start) / self.units).max())

    def _is_elsewhere(self, point: Array, share: float) -> bool:
        """Tell whether a point is not zero, and is further from the candidate than a share of its size."""
        size = np.abs(point / self.units).max()
        return bool(size > SUM_ROUNDING and self._distance(point) > share * size)

    def _check_structure(self, tolerance: float) -> None:
        unknowns = self.model.unknowns
        kept, sizes = unknowns.values(self.start), unknowns.values(self.units + np.abs(self.start))
        for variable, given, own, size in zip(unknowns.variables, self.values, kept, sizes):
            if (np.abs(given - own) > tolerance * np.where(size > 0, size, size.max())).any():
                raise InputError(
                    f"The value of {variable.name()} is not symmetric, diagonal or sparse as its attributes "
                    "say. Pass one that is."
                )

    def _judged(self) -> Cleaned:
        """Read at the usual tolerance. Where that leaves a question, ask the estimator's own optimum."""
        try:
            found = self._within(self.start, None)
        except Failure:
            if precise := self._at_optimum():
                precise.warnings += self._rough_solve_warnings(precise)
                return precise
            if loose := self._loosely():
                return loose
            raise
        verdicts = [verdict for _, verdict in found.settled.verdicts + found.settled.sample_verdicts]
        imbalance = self.optimiser.imbalance(found.settled)[1]
        is_fragile = NOISE < imbalance <= ROUGH and _rests_on_a_tie(found.settled)
        is_rough = SUM_ROUNDING < imbalance <= DOUBT and self.model.size <= _MAX_REFINED
        if not (is_fragile or is_rough or any(verdict.nearest <= ROUGH for verdict in verdicts)):
            return found
        if precise := self._at_optimum():
            gain = precise.settled.held - found.settled.held
            is_finer = self.optimiser.imbalance(precise.settled)[1] < imbalance
            is_near = not self._rough_solve_warnings(precise)
            if gain > 0 or (gain == 0 and is_finer and (is_fragile or (is_rough and is_near))):
                precise.is_replaced = True
                return precise
            found.noise = _PRECISE_DOUBT
        elif self._optimum is not None:
            found.settled.sample_verdicts.clear()  # It is no solver's, so its samples are near by chance.
        elif is_fragile:
            found.warnings.append(
                f"The candidate misses the optimality condition by {imbalance:.1g}, and there are directions "
                "in which only the optimum itself has a tie. If it is a solver's, solve more precisely."
            )
        return found

    def _within(self, point: Array, given: float | None) -> Cleaned:
        """Settle at a tolerance, or else at the nearest one at which there is a face."""
        tolerance, is_given = NOISE if given is None else given, given is not None
        try:
            return Cleaned(settle(self.model, point, self.units, tolerance, is_given))
        except (NoFace, NoSubgradient) as failure:
            # A tolerance can part gaps that belong together, or take in faces that do not meet.
            others = [10 * tolerance] if isinstance(failure, NoFace) and not is_given else []
            others += [lower for lower in tolerance / 10.0 ** np.arange(1, 15) if lower >= PRODUCT_ROUNDING]
            for other in others:
                with contextlib.suppress(Failure):
                    note = f"the tolerance was {other:.1g}, since there is no derivation at {tolerance:.1g}"
                    return Cleaned(settle(self.model, point, self.units, other, is_given), [note])
            raise

    def _loosely(self) -> Cleaned | None:
        for tolerance in _LOOSE:
            with contextlib.suppress(Failure):
                warning = (
                    f"The candidate could be read only with errors of up to {tolerance:g} of its size taken "
                    f"as noise. Solve more precisely, or pass tolerance={tolerance:g} to confirm that."
                )
                return Cleaned(settle(self.model, self.start, self.units, tolerance, False), [], [warning])
        return None

    @property
    def _optimum(self) -> Solution | None:
        return self.model.optimum(self.optimiser.weights) if self.model.is_quick_to_solve else None

    def _at_optimum(self) -> Cleaned | None:
        """Settle the estimator's own optimum, if the candidate is a rough copy of it."""
        if self._optimum is None or not self._distance(self._optimum.point) <= ROUGH:
            return None
        try:
            found = self._within(self._optimum.point, None)
        except Failure:
            return None
        found.settled, found.noise = self.optimiser.sharpened(self._optimum, found.settled), _PRECISE_DOUBT
        found.notes.append("the candidate is a solve of this estimator, and a precise one replaced it")
        # In a tiny feasible set, any point is near the optimum on the scale of the data.
        is_far = self._distance_from(found) > ROUGH or self._is_elsewhere(found.settled.point, _NO_NOISE)
        return None if is_far else found

    def _distance_from(self, optimum: Cleaned) -> float:
        """Measure by the residuals too, since beside a close fit any estimate is near the optimum."""
        change = residual_change(self.model.loss_tape, optimum.settled.point, self.start)
        return max(self._distance(optimum.settled.point), 0 if change > _PERFECT else change)

    def _rough_solve_warnings(self, optimum: Cleaned) -> list[str]:
        """Return a warning if the candidate is further from the optimum than a good solver would leave it."""
        distance = self._distance_from(optimum)
        if distance <= DOUBT or self.optimiser.is_as_good(self.start, optimum.settled):
            return []
        return [
            f"The candidate is {distance:.1g} of its size from the estimator's optimum, and was taken "
            f"for a rough solve of it. If it is one, solve more precisely."
        ]
