"""The counts around a candidate as linear functions of a step, with slopes from long differences.

A linearisation of the margins cannot predict a depth whose weights move with the candidate. Under score
weights the margins only jump, and the whole effect of the candidate is in the weights. Nor can it predict
rows that are simulated at the candidate, since a sampler need not be differentiable. But the *count along one
direction* still changes smoothly, or in jumps of one sample around a smooth trend.

So its slopes are taken as *secants*: differences between two neighbours of the candidate, which are far
enough apart for many jumps to lie between them. A *probe* is a random direction, and its *share* is the part
of the weight that has a positive margin along it. The probes measure how much a step changes the problem.

A step has coordinates of its own, which are whitened. A step of length 1 changes the shares by about the same
amount whichever way it goes, so the moves do not depend on the units of the candidate or on correlated
columns. Steps that change no share are left out.
"""

from typing import NamedTuple

import numpy as np

from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate, random_directions
from depthmodel.analysis.deepest.finite_differences import candidate_sizes
from depthmodel.analysis.deepest.linearisation import linearise_constraints
from depthmodel.errors import DepthError
from depthmodel.problem.compiled import Compiled
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import TINY

# A step of length 1 changes a typical share by this much. The count is nearly linear over such a step.
_MIN_CHANGE = 0.04
# With n rows it changes a share by at least this over the root of n, so that a secant spans several jumps.
_CHANGE_TIMES_ROOT_N = 0.8
# The actual change may be this many times larger or smaller.
_MAX_CHANGE_RATIO = 2
# A secant's length is changed at most this many times. It can then cross many orders of magnitude.
_MAX_RESCALINGS = 24
# One rescaling changes the length by at most this factor, since a change of zero says nothing about it.
_MAX_RESCALING = 100
# A bisection of the length ends when its two ends are within this factor. The shares jump between them.
_MIN_BRACKET_RATIO = 1.2

# There are at least this many probes, so that even one or two coordinates are measured from all sides.
_BASE_PROBES = 30
# There are this many more for each coordinate.
_PROBES_PER_DIMENSION = 4

# The axes are whitened if each changes the shares by at least this part of the target in a way of its own.
_MIN_INDEPENDENT_CHANGE = 0.25
# The axes are rotated at most this many times. Each time resolves a correlation by another digit or two.
_MAX_ROTATIONS = 6
# An axis is taken to have no effect if it has none over this many times the length of a coordinate's secant.
# Along a much longer step, rounding errors would pass for an effect.
_MAX_FLAT_LENGTH = 1e6
# A curved chart is in the units of its manifold, and is good over no longer steps than this.
_MAX_CURVED_LENGTH = 1.0


class _Secant(NamedTuple):
    """Two neighbours of the base along one axis, and the change of the shares per `length` of that axis.

    `bend` is the mean of the neighbours' shares less those of the base, and so is 0 if they are linear.
    """

    length: float
    ahead: DeclaredCandidate
    behind: DeclaredCandidate
    change: Array
    bend: Array


class SecantModel:
    """Predicts how the count along any direction changes after a step from a candidate.

    Parameters
    ----------
    base : DeclaredCandidate
    rng : Generator
    previous : SecantModel or None
        A model at another candidate. Its axes are the first guess, if it has the same coordinates.
    moves_only_draws : bool
        For a calibrated notion, keep the influence function of the base, and move only the model from which
        the samples are drawn. Each probe then stands for one fixed set of observations.

    Attributes
    ----------
    base : DeclaredCandidate
    dimension : int
        The number of coordinates of a step. It is 0 if no step changes the shares.
    shares : ndarray of shape (probes,)
        The shares at the base.
    share_slopes : ndarray of shape (probes, dimension)
    units : ndarray
        The length of the first secant along each coordinate of the chart.
    axes, lengths : ndarray
        Orthonormal rows in those units, and the length of the secant along each. Those of the axes that have
        an effect, times their lengths, are the coordinates of a step.
    constraint_normals, constraint_limits : ndarray
        To first order, a step stays in the space if ``constraint_normals @ step <= constraint_limits``.
    """

    def __init__(
        self,
        base: DeclaredCandidate,
        rng: np.random.Generator,
        previous: "SecantModel | None",
        moves_only_draws: bool,
    ) -> None:
        self.base = base
        self._moves_only_draws = moves_only_draws
        self._chart = base.chart()
        size = self._chart.dimension
        n_probes = _BASE_PROBES + _PROBES_PER_DIMENSION * size
        self._probes = random_directions(base.compiled, n_probes, rng)
        self.shares = self._shares(base.compiled)
        change = max(_MIN_CHANGE, _CHANGE_TIMES_ROOT_N / len(base.compiled.weights()) ** 0.5)
        self._target_norm = change * n_probes**0.5

        if previous is not None and previous.base.has_coordinates_of(base):
            self.units: Array = previous.units
            self.axes: Array = previous.axes
            secants = self._secants(previous.lengths)
        else:
            sizes = candidate_sizes(base, self._chart)
            self.units = change * np.where(sizes > 0, sizes, 1.0)
            self.axes = np.eye(size)
            secants = self._secants(np.ones(size), max_flat_length=np.inf)
            self.units = self.units * [secant.length for secant in secants]
            secants = [secant._replace(length=1.0) for secant in secants]
        secants, kept = self._whiten(secants)

        self.lengths: Array = np.array([secant.length for secant in secants])
        self._secants_kept = [secants[index] for index in kept]
        self._to_chart = (self.lengths[:, None] * self.axes * self.units)[kept]
        self.dimension = len(kept)
        self.share_slopes = np.reshape([secant.change for secant in self._secants_kept], (-1, n_probes)).T
        self.constraint_normals, self.constraint_limits = linearise_constraints(self._chart, self._to_chart)

    def count_slopes(self, witnesses: Array) -> Array:
        """Return the slopes of the counts along some witnesses, with one row for each."""
        slopes = np.empty((len(witnesses), self.dimension))
        for index, secant in enumerate(self._secants_kept):
            self.base.context.check_time()
            ahead = secant.ahead.compiled.counts(witnesses)
            slopes[:, index] = ahead - secant.behind.compiled.counts(witnesses)
        return slopes / 2

    def declare_step(self, step: Array) -> DeclaredCandidate | None:
        """Declare the candidate at the end of a step from the base, or return None if it is refused."""
        return self.base.declare_other(self._chart.move(step @ self._to_chart))

    def shares_of(self, declared: DeclaredCandidate | None) -> Array | None:
        """Return a candidate's share along each probe, or None if there is no candidate or it is refused."""
        if declared is None:
            return None
        if not (self._moves_only_draws and declared.problem.is_calibrated):
            return self._shares(declared.compiled)
        try:
            return self._shares(self.base.problem.with_draws_of(declared.problem).compile())
        except DepthError:  # The notion at the base refuses the samples that were drawn at the candidate.
            return None

    def _shares(self, compiled: Compiled) -> Array:
        """Return the share along each probe, without any slack and with a tie as one half."""
        weights = compiled.weights()
        return (1 + np.sign(compiled.fixed_margins(self._probes)) @ weights / weights.sum()) / 2

    def _whiten(self, secants: list[_Secant]) -> tuple[list[_Secant], list[int]]:
        """Rotate the axes until their effects are independent. Return the secants, and which to keep."""
        kept = self._independent(secants)
        for _ in range(_MAX_ROTATIONS):
            left_out = [secant for index, secant in enumerate(secants) if index not in kept]
            if all(self._relative_norm(secant.change) < _MIN_INDEPENDENT_CHANGE for secant in left_out):
                break
            slopes = np.array([secant.change / secant.length for secant in secants])
            rotation, values, _ = np.linalg.svd(slopes, full_matrices=False)
            self.axes = rotation.T @ self.axes
            secants = self._secants(self._target_norm / (values + TINY))
            kept = self._independent(secants)
        return secants, kept

    def _independent(self, secants: list[_Secant]) -> list[int]:
        """Choose axes, from the shortest on, whose effects are not nearly those of the axes chosen before."""
        kept: list[int] = []
        for index in np.argsort([secant.length for secant in secants], kind="stable"):
            changes = np.column_stack([secants[place].change for place in [*kept, index]])
            own_part = np.linalg.qr(changes).R[-1, -1]
            if self._relative_norm(own_part) >= _MIN_INDEPENDENT_CHANGE:
                kept.append(index)
        return kept

    def _relative_effect(self, secant: _Secant) -> float:
        """Return a secant's effect over the target. Along a curved ridge, only the bend shows its length."""
        return max(self._relative_norm(secant.change), self._relative_norm(secant.bend))

    def _relative_norm(self, change: Array) -> float:
        return float(np.linalg.norm(change) / self._target_norm)

    def _secants(self, lengths: Array, max_flat_length: float = _MAX_FLAT_LENGTH) -> list[_Secant]:
        """Take a secant along each axis, starting from these lengths."""
        secants = []
        for axis, length in zip(self.axes * self.units, lengths):
            max_length = max_flat_length
            if not self._chart.is_flat:
                max_length = _MAX_CURVED_LENGTH / np.linalg.norm(axis)
            secants.append(self._secant_near_target(axis, min(length, max_length), max_length))
        return secants

    def _secant_near_target(self, axis: Array, length: float, max_length: float) -> _Secant:
        """Rescale and then bisect a length, and return the secant whose effect is nearest the target."""
        best = _Secant(length, self.base, self.base, 0 * self.shares, 0 * self.shares)
        best_ratio = TINY
        too_short = 0.0
        too_long = np.inf
        for _ in range(_MAX_RESCALINGS):
            secant = self._secant_over(axis, length)
            ratio = np.inf  # A step that is refused on both sides is too long.
            if secant is not None:
                ratio = self._relative_effect(secant)
                if ratio > 0 and abs(np.log(ratio)) < abs(np.log(best_ratio)):
                    best = secant
                    best_ratio = ratio
            if ratio < 1:
                too_short = length
            else:
                too_long = length
            is_near = 1 / _MAX_CHANGE_RATIO < ratio < _MAX_CHANGE_RATIO
            if is_near or too_short >= max_length or too_long < _MIN_BRACKET_RATIO * too_short:
                break
            if too_short > 0 and too_long < np.inf:
                length = np.sqrt(too_short * too_long)
            else:
                length = min(length / np.clip(ratio, 1 / _MAX_RESCALING, _MAX_RESCALING), max_length)
        return best

    def _secant_over(self, axis: Array, length: float) -> _Secant | None:
        """Take the secant over a step each way. If one is refused, the base takes the place of its end."""
        self.base.context.check_time()
        ahead = self.base.declare_other(self._chart.move(length * axis))
        behind = self.base.declare_other(self._chart.move(-length * axis))
        shares_ahead = self.shares_of(ahead)
        shares_behind = self.shares_of(behind)
        if shares_ahead is None and shares_behind is None:
            return None
        if shares_ahead is None or shares_behind is None:
            length = length / 2
        if ahead is None or shares_ahead is None:
            ahead = self.base
            shares_ahead = self.shares
        if behind is None or shares_behind is None:
            behind = self.base
            shares_behind = self.shares
        change = (shares_ahead - shares_behind) / 2
        return _Secant(length, ahead, behind, change, bend=(shares_ahead + shares_behind) / 2 - self.shares)
