"""Steps to candidates that fit some samples exactly.

Where a fit passes through a sample, that sample's influence is zero. Its margin is then a tie along every
direction, so the sample always counts. For that reason the deepest regression is a fit through samples, and
no random step would ever hit it. In this module a *tie* is the condition that one sample's influence is zero.

`TieEquations` writes each tie as linear equations in the step of a `Linearisation`, and solves sets of them.
A tie counts only if it holds up to rounding, so Newton's method then corrects the candidate against the
notion's true influences. `exact_fit` looks for a fit through half of the samples.
"""

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.finite_differences import DIFFERENCE_RTOL
from depthmodel.analysis.deepest.linearisation import Linearisation
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import NEGLIGIBLE, SUM_ROUNDING, TINY

# A set of ties is chosen from a pool of the nearest ties, where the linearisation is most accurate. The size
# of the largest pool starts from this number.
_BASE_POOL_SIZE = 10
# The pool has this many more for each tie in the set.
_POOL_SIZE_PER_TIE = 8
# The smallest pool has this many more ties than the set, so that there is a choice.
_MIN_POOL_SURPLUS = 2

# In a flat chart, a fit is corrected by at most this many Newton steps.
_MAX_CORRECTIONS_FLAT = 3
# A curved chart needs more of them, because the Jacobian of the base is out of date at the fit.
_MAX_CORRECTIONS_CURVED = 8
# A fit through many samples gets up to this many further steps. A residual within its rounding error reads
# as zero, so each step goes only part of the way.
_MAX_JOINT_CORRECTIONS = 6
# An entry of a candidate that is smaller than this, in the linearisation's units, may be meant to be zero.
_ZERO_ENTRY_TOLERANCE = 1e-8
# A tie is predicted to hold if it is this near, in the same units. Finite differences give no more digits.
_MET_TOLERANCE = 1e-5
# Equations that are dependent to this precision count as one, since they come from finite differences.
_DEPENDENCE_RTOL = 1e-7

# The search for an exact fit refits this many times to the half of the samples that are fitted best.
_CONCENTRATION_STEPS = 4
# A fit is taken to be exact if it shrinks the largest residual of that half to this share.
_EXACT_FIT_RATIO = 0.02


class TieEquations:
    """For each sample, the linear equations that a step must meet for the sample's influence to vanish.

    Tie ``i`` holds where ``normals[i] @ step + residuals[i] == 0``. Each tie has the same number ``rank`` of
    equations, which is the median rank of the samples' Jacobians: in regression, the number of responses. A
    sample whose Jacobian has a lower rank gets no tie, and for one of a higher rank only the leading
    equations are solved. A *set* of ties is an array of their positions.

    Attributes
    ----------
    linearisation : Linearisation
    normals : ndarray of shape (ties, rank, dimension)
        The rows of each tie are orthonormal.
    residuals : ndarray of shape (ties, rank)
        The norm of a row is the length of the shortest step from the base at which that tie holds.
    """

    def __init__(self, linearisation: Linearisation) -> None:
        self.linearisation = linearisation
        left, values, right = np.linalg.svd(linearisation.jacobian, full_matrices=False)
        ranks = (values > DIFFERENCE_RTOL * values[:, :1]).sum(axis=1)
        rank = max(int(np.median(ranks)), 1)
        self._samples = np.flatnonzero(ranks >= rank)
        # With a sample's Jacobian ``U @ S @ Vt``, its influence g becomes ``g + U @ S @ Vt @ step``.
        # On the leading singular vectors that vanishes where ``Vt @ step + inv(S) @ U.T @ g = 0``.
        self._to_residuals = (left[self._samples, :, :rank] / values[self._samples, None, :rank]).mT
        self.normals = right[self._samples, :rank]
        self.residuals = self._residuals_from(linearisation.influences)

    def draw_sets(self, radius: float, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw `count` random sets of ties near the base, each with as many ties as a step can meet.

        Return the sets as rows, and the shortest step to each. A set is left out if its step is longer than
        `radius`, or leaves the space.
        """
        tie_count, rank, dimension = self.normals.shape
        set_size = min(max(dimension // rank, 1), tie_count)
        min_pool = min(set_size + _MIN_POOL_SURPLUS, tie_count)
        max_pool = min(_BASE_POOL_SIZE + _POOL_SIZE_PER_TIE * set_size, tie_count)
        pool_sizes = np.rint(np.geomspace(min_pool, max_pool, count)).astype(int)

        # Each set takes the ties with the least random keys. Those outside its pool get keys above 1.
        keys = rng.random((count, pool_sizes[-1]))
        keys[np.arange(pool_sizes[-1]) >= pool_sizes[:, None]] += 1
        nearest_first = row_norms(self.residuals).argsort()
        sets = nearest_first[keys.argpartition(set_size - 1, axis=1)[:, :set_size]]

        # The shortest step with ``A @ step + r = 0`` is ``-A.T @ inv(A @ A.T) @ r``. A tiny ridge allows for
        # dependent ties.
        systems = self.normals[sets].reshape(count, -1, dimension)
        gram = systems @ systems.mT + SUM_ROUNDING * np.eye(systems.shape[1])
        multipliers = np.linalg.solve(gram, self.residuals[sets].reshape(count, -1, 1))
        steps = -(systems.mT @ multipliers)[..., 0]

        heights = steps @ self.linearisation.constraint_normals.T
        is_allowed = (heights <= self.linearisation.constraint_limits + NEGLIGIBLE).all(axis=1)
        is_allowed &= np.linalg.norm(steps, axis=1) <= radius
        return sets[is_allowed], steps[is_allowed]

    def count_met(self, step: Array) -> int:
        """Return how many ties are predicted to hold at the end of a step."""
        return int((row_norms(self.residuals + self.normals @ step) <= _MET_TOLERANCE).sum())

    def greedy_set(self) -> tuple[Array, Array]:
        """Move again and again to the nearest tie that can hold with the earlier ones, until none can.

        Return the set of those ties, and the step at which they all hold.
        """
        _, rank, dimension = self.normals.shape
        pool = row_norms(self.residuals).argsort()[: _BASE_POOL_SIZE + _POOL_SIZE_PER_TIE * dimension // rank]
        # These are the pool's normals, projected onto the steps that keep the chosen ties.
        free_normals = self.normals[pool]
        step = np.zeros(dimension)
        chosen = []
        for _ in range(max(dimension // rank, 1)):
            residuals = self.residuals[pool] + self.normals[pool] @ step
            lengths = row_norms(free_normals.reshape(len(pool), -1))
            distances = np.where(lengths > DIFFERENCE_RTOL, row_norms(residuals) / (lengths + TINY), np.inf)
            nearest = distances.argmin()
            if np.isinf(distances[nearest]):
                break
            inverse = np.linalg.pinv(free_normals[nearest], rcond=_DEPENDENCE_RTOL)
            step = step - inverse @ residuals[nearest]
            free_normals = free_normals - free_normals @ inverse @ free_normals[nearest]
            chosen.append(pool[nearest])
        return np.array(chosen), step

    def declare_fit(self, tie_set: Array, step: Array) -> DeclaredCandidate | None:
        """Declare the candidate at the end of a step, corrected towards a set of ties by Newton's method.

        If more ties than those nearly hold there, they take the place of the set. The ties usually end up
        holding to the last digit, but that is not certain. Return None if the space or the notion refuses the
        candidate.
        """
        fit = self.linearisation.declare_step(step)
        if fit is None:
            return None
        max_corrections = _MAX_CORRECTIONS_CURVED
        if self.linearisation.chart.is_flat:
            max_corrections = _MAX_CORRECTIONS_FLAT
        previous_length = np.inf
        for _ in range(max_corrections):
            correction = self._newton_step(fit, tie_set)
            length = float(np.linalg.norm(correction))
            # A correction that is not under half of the last shows that the iteration has stopped converging.
            if not 0 < length < previous_length / 2:
                break
            fit, step = self._apply_correction(fit, step, correction)
            previous_length = length

        near_ties = np.flatnonzero(row_norms(self._residuals_at(fit)) <= self.linearisation.tie_rtol)
        if len(near_ties) > len(tie_set):
            return self._correct_jointly(fit, step, near_ties)
        return fit

    def _correct_jointly(self, fit: DeclaredCandidate, step: Array, tie_set: Array) -> DeclaredCandidate:
        """Correct a fit towards many ties at once, and return the version that meets most of them.

        A fit through a few of these samples is too inaccurate at the others.
        """

        def count_missed(trial: DeclaredCandidate) -> int:
            return self._residuals_at(trial)[tie_set].any(axis=1).sum()

        best = min(self._zero_tiny_entries(fit), fit, key=count_missed)
        for _ in range(_MAX_JOINT_CORRECTIONS):
            if not count_missed(best):
                break
            fit, step = self._apply_correction(fit, step, self._newton_step(fit, tie_set))
            best = min(best, fit, key=count_missed)
        return best

    def _zero_tiny_entries(self, fit: DeclaredCandidate) -> DeclaredCandidate:
        """Set the entries that are nearly zero to zero. A tie can need that, and no correction does it."""
        linearisation = self.linearisation
        entries = flattened(fit.candidate)
        chart = fit.chart()
        if not (chart.is_flat and len(entries) == chart.dimension == linearisation.chart.dimension):
            return fit
        is_tiny = np.abs(entries) < _ZERO_ENTRY_TOLERANCE * row_norms(linearisation.to_chart)
        if not entries[is_tiny].any():
            return fit
        return linearisation.base.declare_other(chart.move(-entries * is_tiny)) or fit

    def _newton_step(self, fit: DeclaredCandidate, tie_set: Array) -> Array:
        """Return the least-squares correction that would make a set of ties hold."""
        normals = self.normals[tie_set].reshape(-1, self.linearisation.dimension)
        residuals = self._residuals_at(fit)[tie_set].ravel()
        return -np.linalg.lstsq(normals, residuals, rcond=_DEPENDENCE_RTOL)[0]

    def _apply_correction(
        self, fit: DeclaredCandidate, step: Array, correction: Array
    ) -> tuple[DeclaredCandidate, Array]:
        """Return the corrected fit, or the same fit if that is refused, and the corrected step."""
        if self.linearisation.chart.is_flat:
            # Adding the correction to the fit rounds less than taking the whole step from the base again.
            corrected = self.linearisation.declare_step(correction, fit.candidate)
        else:
            corrected = self.linearisation.declare_step(step + correction)
        return corrected or fit, step + correction

    def _residuals_at(self, fit: DeclaredCandidate) -> Array:
        """Return the residuals of all ties at a candidate, from its true influences."""
        return self._residuals_from(self.linearisation.influences_of(fit))

    def _residuals_from(self, influences: Array) -> Array:
        """Return the residuals of all ties, given the influences of all samples."""
        return (self._to_residuals @ influences[self._samples, :, None])[..., 0]


def exact_fit(ties: TieEquations) -> DeclaredCandidate | None:
    """Declare a fit through half of the samples, or return None if there seems to be no such fit.

    As in least trimmed squares, each concentration step refits to the half with the least residuals. A few
    samples would not always determine the fit: for a matrix of coefficients of a low rank they repeat each
    other's equations.
    """
    tie_count, _, dimension = ties.normals.shape
    # A fit through so few samples may exist for any data, and so would show nothing.
    if tie_count // 2 <= dimension:
        return None
    residuals = ties.residuals
    for _ in range(_CONCENTRATION_STEPS):
        half = row_norms(residuals).argsort()[: tie_count // 2]
        step = -np.linalg.lstsq(ties.normals[half].reshape(-1, dimension), ties.residuals[half].ravel())[0]
        residuals = ties.residuals + ties.normals @ step
    # Both sides are zero if half of the samples already lie on the fit. The fit is corrected even then, to
    # catch further samples that almost lie on it.
    if row_norms(residuals[half]).max() <= _EXACT_FIT_RATIO * row_norms(ties.residuals[half]).max():
        return ties.declare_fit(half, step)
    return None


def try_exact_fit(search: LocalSearch, axis_count: int) -> TieEquations | None:
    """Linearise the incumbent's influences along a few axes, and try the `exact_fit` of their ties.

    Return the equations of the ties, or None if no step makes any influence vanish.
    """
    linearisation = Linearisation(search.best, axis_count=axis_count)
    if not linearisation.dimension:
        return None
    ties = TieEquations(linearisation)
    if not len(ties.normals):
        return None

    exact = exact_fit(ties)
    if exact is not None:
        search.try_candidate(exact, search.best_count)
    return ties
