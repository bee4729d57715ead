"""The moves for a depth whose weights move with the candidate, or whose rows are simulated at it.

They use a `SecantModel`, which gives the count along a direction as a linear function of a step. In its
units, a step of length 1 changes a typical count by a few percent of the total.

`balance_halfspaces` gets near the maximum. At the true parameter every halfspace holds half of the weight, so
it fits the shares of many random halfspaces to 1/2 by least squares. That has a slope where the depth has
none, as along the ridges of a calibrated depth. For a calibrated notion it is a minimum distance estimator.

`ascend` then maximises the depth itself. The least of the linear counts along the known witnesses is
maximised within a trust region, which is a linear program. If the candidate at the end of that step is no
deeper, there are two possible causes. Its solve has found a new witness, which then joins the model. Or the
model was wrong along a known witness, and the trust region shrinks.

The counts of a quantile fit or of a calibrated depth change only in jumps, so near the maximum a model cannot
tell which candidate is deepest. The ascent then ends with `try_nearby_jumps`, which tries some at random.
"""

import numpy as np

from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.analysis.deepest.secants import SecantModel
from depthmodel.errors import SolverError
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import chebyshev_centre, row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

# Balancing takes at most this many Gauss-Newton steps, in which a scale can change by several powers of ten.
_MAX_BALANCING_STEPS = 60
# None of them is longer than this, since the secants say little about what lies further off.
_MAX_BALANCING_LENGTH = 2
# A step that is shorter than this ends the balancing. It is within the noise of the secants.
_MIN_BALANCING_LENGTH = 0.5
# A step that does not bring the shares nearer to 1/2 is shortened to these parts of itself, in turn.
_STEP_SHARES = (1, 1 / 2, 1 / 4)

# The ascent takes new secants once it has moved further than this, which is where the old ones end.
_MAX_DISTANCE_FROM_BASE = 1.0
# The trust region is a cube. Its half-width starts at the length of the secants, and grows up to this.
_MAX_RADIUS = 4.0
# After the model has been wrong, the half-width is this share of the step that failed.
_SHRINKAGE_AFTER_ERROR = 0.6
# After a new witness it is this share. The model was right as far as it knew, so it shrinks only a little.
_SHRINKAGE_AFTER_WITNESS = 0.9
# The ascent ends if the model promises less than this share of one sample's weight.
_MIN_PROMISED_GAIN = 0.02

# If a step of this length changes no count, the counts change only in jumps.
_JUMP_TEST_LENGTH = 1e-6
# A random step is worth a try if its predicted count is no more than this many samples below the incumbent's.
_MAX_PREDICTED_LOSS = 2.0
# Random steps are drawn with these lengths, and one of those that are worth a try is taken.
_RANDOM_STEP_LENGTHS = np.geomspace(0.05, 1, 20)
# The random steps end after this many failures in a row for each dimension. Few get as far as a solve.
_RANDOM_FAILURES_PER_DIMENSION = 20
# However many dimensions there are, they end after this many.
_MAX_RANDOM_FAILURES = 100


def balance_halfspaces(search: LocalSearch) -> None:
    """Move from the incumbent towards a candidate at which random halfspaces hold half of the weight."""
    current = search.best
    for _ in range(_MAX_BALANCING_STEPS):
        model = search.take_secants(current, moves_only_draws=True)
        if model is None:
            return
        step = np.linalg.lstsq(model.share_slopes, 0.5 - model.shares)[0]
        length = np.linalg.norm(step)
        if length < _MIN_BALANCING_LENGTH:
            return
        step *= min(_MAX_BALANCING_LENGTH / length, 1)
        moved = _first_better_balanced(model, step)
        if moved is None:
            return
        # The move goes on even from a candidate that is less deep.
        current = moved
        search.try_candidate(current, search.best_count)


def _first_better_balanced(model: SecantModel, step: Array) -> DeclaredCandidate | None:
    """Shorten a step until the shares at its end are nearer to 1/2. A long step can leave a curved ridge.

    If none are, the shares may only be noisy, so the shortest step is taken all the same.
    """
    for share in _STEP_SHARES:
        trial = model.declare_step(share * step)
        shares = model.shares_of(trial)
        if shares is not None and np.linalg.norm(shares - 0.5) < np.linalg.norm(model.shares - 0.5):
            break
    return trial


def ascend(search: LocalSearch, current: DeclaredCandidate, count: float, patience: float) -> None:
    """Move from a candidate with the given `count` to ever deeper ones, as `ascent.ascend` does."""
    region = None
    radius = 1.0
    failures = 0
    for _ in range(search.max_proposals):
        if region is None or region.distance_from_base > _MAX_DISTANCE_FROM_BASE:
            model = search.take_secants(current)
            if model is None:
                return
            region = _TrustRegion(model, current, search.witnesses_for_model(current, model.dimension))
        counts = current.compiled.counts(region.witnesses)
        count = search.tighten(current, min(count, counts.min()))
        step, gain = region.best_step(counts - count, radius)
        if gain < _MIN_PROMISED_GAIN or failures >= search.max_failures(region.model.dimension, patience):
            break

        step_size = float(np.abs(step).max())
        radius_after_failure = _SHRINKAGE_AFTER_ERROR * step_size
        trial = region.model.declare_step(region.position + step)
        if trial is not None:
            n_known = len(search.witnesses)
            trial_count, witness = search.try_candidate(trial, count)
            region.add_witness(witness)
            if trial_count > count + search.min_gain:
                current = trial
                count = trial_count
                region.position += step
                radius = min(max(radius, 2 * step_size), _MAX_RADIUS)
                failures = 0
                continue
            if len(search.witnesses) > n_known:
                radius_after_failure = _SHRINKAGE_AFTER_WITNESS * step_size
        radius = radius_after_failure
        failures += 1
    else:
        search.note_last_proposal()
        return
    if current is search.best:
        try_nearby_jumps(search, region)


def try_nearby_jumps(search: LocalSearch, region: "_TrustRegion") -> None:
    """If the counts change only in jumps, try random steps from the incumbent, which is at the position."""
    model = region.model
    counts = search.best.compiled.counts(region.witnesses)
    near = model.declare_step(region.position + _JUMP_TEST_LENGTH)
    if near is None or not np.array_equal(near.compiled.counts(region.witnesses), counts):
        return
    failures = 0
    while failures < min(_RANDOM_FAILURES_PER_DIMENSION * model.dimension, _MAX_RANDOM_FAILURES):
        search.check_time()
        failures += 1
        step = region.random_step(counts - counts.min(), search.rng)
        trial = model.declare_step(region.position + step)
        if trial is None:
            continue
        n_known = len(search.witnesses)
        _, witness = search.try_candidate(trial, search.best_count)
        if search.best is trial:
            region.position += step
            failures = 0
        if len(search.witnesses) > n_known:
            region.add_witness(witness)
            counts = search.best.compiled.counts(region.witnesses)


class _TrustRegion:
    """A secant model with the witnesses that it follows, and where the ascent is in its coordinates."""

    def __init__(self, model: SecantModel, base: DeclaredCandidate, witnesses: Array) -> None:
        self.model = model
        self.position = np.zeros(model.dimension)
        self.witnesses = witnesses
        self._slopes = self.model.count_slopes(self.witnesses)
        self._sample_weight = base.compiled.total / len(base.compiled.weights())

    @property
    def distance_from_base(self) -> float:
        """The largest coordinate of the position."""
        return float(np.abs(self.position).max())

    def add_witness(self, witness: Array) -> None:
        """Follow the count along one more witness."""
        self.witnesses = np.vstack([self.witnesses, witness])
        self._slopes = np.vstack([self._slopes, self.model.count_slopes(witness[None])])

    def random_step(self, surpluses: Array, rng: np.random.Generator) -> Array:
        """Return a random step that should lower the least count little, given its `surpluses`."""
        directions = unit_rows(rng.normal(size=(len(_RANDOM_STEP_LENGTHS), self.model.dimension)))
        steps = _RANDOM_STEP_LENGTHS[:, None] * directions
        losses = -(surpluses + steps @ self._slopes.T).min(axis=1) / self._sample_weight
        return rng.choice(steps[losses <= max(_MAX_PREDICTED_LOSS, losses.min())])

    def best_step(self, surpluses: Array, radius: float) -> tuple[Array, float]:
        """Return the step that should raise the least count most, and that gain in samples.

        The `surpluses` say by how much the count along each witness exceeds the least count at the position.
        """
        model = self.model
        # The linear program measures the step in units of the radius, and the counts in samples.
        room = np.maximum(model.constraint_limits - model.constraint_normals @ self.position, 0)
        room = np.minimum(room / (radius * row_norms(model.constraint_normals) + TINY), 1 / NEGLIGIBLE)
        normals = np.vstack(
            [-radius * self._slopes / self._sample_weight, unit_rows(model.constraint_normals)]
        )
        limits = np.r_[surpluses / self._sample_weight, room]
        is_count = np.arange(len(limits)) < len(surpluses)
        try:
            step, gain, _ = chebyshev_centre(normals, limits, needs_clearance=is_count, reach=1.0)
        except SolverError:
            return 0 * self.position, 0.0
        return radius * step, gain
