"""The deepest candidate of many resamples at once, from one pool of candidates and of witnesses.

A resample only gives the samples other weights. So one declaration of a candidate serves all resamples, and
one matrix product gives its *share* in each: its count along a witness, over the total weight. The least
share over the witnesses stands for its depth.

The deepest candidate of a pool is too coarse an answer beyond a few dimensions, and lies too near the middle
of the pool. So each resample takes a Newton step from it, to where its least share would be greatest if the
shares were linear. Their slopes come from a regression on the pool. The ends of these steps are the next
pool, and each such round adds witnesses. The rounds end when new candidates and new witnesses no longer move
the ends of the intervals, and the last steps are the answer. They are not evaluated themselves, so they are
accepted only if the linear model fits the last pool.

A *step* is a vector of coordinates that leads from the estimate to a candidate. The coordinates are those of
a `Linearisation`, so nothing here depends on the units of the candidate.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from depthmodel.analysis.candidates import are_close
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate, SearchContext, random_directions
from depthmodel.analysis.deepest.linearisation import Linearisation
from depthmodel.analysis.depth_function import ProgressBar, in_parallel
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import block_slices
from depthmodel.utilities.tolerances import NEGLIGIBLE

# Only the influences are linearised, along this many axes or two for each entry of a direction.
_MIN_AXES = 20
# The first pool has this many random candidates for each coordinate and one more, to fit the first slopes.
_FIRST_CANDIDATES_PER_DIMENSION = 15
# They are spread over this many standard errors of a share. That is about the spread of the estimates.
_FIRST_SPREAD = 2.0
# Each round adds this many random directions for each coordinate.
_DIRECTIONS_PER_DIMENSION = 20
# Each round adds the witnesses of this many solves for each coordinate. If the greatest depth is well below
# 1/2, only a few narrow sets of directions matter, and random ones would miss them.
_SOLVES_PER_DIMENSION = 2
# The rounds end when the ends of the intervals move by less than this many standard errors, in root mean
# square. That is about their Monte Carlo error with 199 draws.
_SETTLED_MOVE = 0.25
# If the ends still move after this many rounds, the pool has failed.
_MAX_ROUNDS = 8
# Across a pool, the linear model must move the shares by at least this many standard errors, whichever way
# one goes. The estimates of a regular problem move them by about 0.8, and those of a rare dummy far less.
_MIN_LINEAR_CHANGE = 0.4
# What the model leaves unexplained may be at most this part of that change. It is below 0.45 in nearly all
# regular samples of 100, and above 0.6 if the data have a gap.
_MAX_UNEXPLAINED = 0.55
# A Newton step maximises a soft minimum of the shares, which at first smooths over this many of their
# standard errors.
_SMOOTHING = 0.4
# The smoothing falls to zero over this many iterations. Each moves the shares by at most about the width of
# the smoothing.
_NEWTON_ITERATIONS = 30
# If more than this part of a pool lies outside the space, the estimates would pile up at its boundary.
_MAX_REFUSED_SHARE = 0.01
# A worker takes this many candidates at a time.
_CANDIDATES_PER_TASK = 25
# Margins are computed in blocks of about this many, which stay in the processor's cache.
_MARGINS_PER_BLOCK = 2**14
# A block has at least this many directions, so that its product with the weights is efficient.
_MIN_DIRECTIONS_PER_BLOCK = 32
# Shares are summed in float32, so two that differ by less than this are equal.
SHARE_ATOL = 2e-6

_UNIDENTIFIED = "if the parameter is not identified, take intervals only of an invariant function, with of="


class PoolFailure(Exception):
    """A pool cannot stand for a search in each resample. The message says why, for the user to read."""


class _Pool(NamedTuple):
    """Some candidates, with their depths in all resamples.

    Attributes
    ----------
    steps : ndarray of shape (candidates, dimension)
    depths : ndarray of shape (candidates, resamples)
    mean_shares : ndarray of shape (candidates, witnesses)
        The means over the resamples.
    best_shares : ndarray of shape (resamples, witnesses)
        The shares of the first of each resample's deepest candidates.
    """

    steps: Array
    depths: Array
    mean_shares: Array
    best_shares: Array

    def joined_with(self, later: "_Pool") -> "_Pool":
        """Return the pool of these candidates and of the `later` ones."""
        is_deeper = later.depths.max(axis=0, initial=-np.inf) > self.depths.max(axis=0, initial=-np.inf)
        return _Pool(
            np.vstack([self.steps, later.steps]),
            np.vstack([self.depths, later.depths]),
            np.vstack([self.mean_shares, later.mean_shares]),
            np.where(is_deeper[:, None], later.best_shares, self.best_shares),
        )

    def slopes(self) -> Array:
        """Return the least-squares slopes of the mean shares in the step, with one column per witness."""
        return np.linalg.lstsq(self.steps - self.steps.mean(axis=0), self.mean_shares)[0]

    def is_linear(self, standard_error: float) -> bool:
        """Tell whether the slopes explain the shares, along each principal axis of the fitted shares."""
        dimension = self.steps.shape[1]
        fitted = (self.steps - self.steps.mean(axis=0)) @ self.slopes()
        axes = np.linalg.svd(fitted, full_matrices=False).Vh[:dimension].T
        explained = (fitted @ axes).std(axis=0)
        unexplained = ((self.mean_shares - fitted) @ axes).std(axis=0)
        # The random part of the shares is spread over all witnesses, and over about `dimension` axes.
        noise = standard_error * np.sqrt(len(axes) / dimension)
        return bool(
            ((explained > _MIN_LINEAR_CHANGE * noise) & (unexplained < _MAX_UNEXPLAINED * explained)).all()
        )

    def newton_steps(self, smoothing: float) -> Array:
        """Return the step at which each resample would be deepest, if its shares were linear in the step."""
        slopes = self.slopes()
        # The curvature of the soft minimum is about the slopes' second moment over the smoothing.
        gain = slopes.shape[1] * np.linalg.pinv(slopes)
        moves = np.zeros((len(self.best_shares), len(slopes)))
        for width in smoothing * np.linspace(1, 0, _NEWTON_ITERATIONS, endpoint=False):
            tightness = scipy.special.softmax(-(self.best_shares + moves @ slopes) / width, axis=1)
            moves += width * tightness @ gain
        return self.steps[self.depths.argmax(axis=0)] + moves


def shares_in_resamples(declared: DeclaredCandidate, directions: Array, multiplicities: Array) -> Array:
    """Return a candidate's shares, with one row per direction and one column per resample.

    `multiplicities` has a row for each resample, which says how often it holds each sample.
    """
    compiled = declared.compiled
    weights = declared.problem.resampled_weights(compiled.weights(), multiplicities)
    phi = declared.problem.objective.phi
    size = max(_MARGINS_PER_BLOCK // weights.shape[1], _MIN_DIRECTIONS_PER_BLOCK)
    shares = []
    for block in block_slices(len(directions), size):
        counted = phi(compiled.margins(directions[block]))
        shares.append(counted.astype(weights.dtype) @ weights.T)
    return np.vstack(shares)


class PoolSearch:
    """Finds the deepest candidates of resamples around an estimate, `base`, or raises `PoolFailure`."""

    def __init__(self, base: DeclaredCandidate, n_jobs: int | None, bar: ProgressBar) -> None:
        self._base = base
        self._context = base.context
        self._n_jobs = n_jobs
        self._bar = bar
        self._rng = np.random.default_rng([self._context.depth.settings.seed, 2])
        self._chart = base.chart()
        self._dimension = self._chart.dimension
        linearisation = Linearisation(base, axis_count=max(_MIN_AXES, 2 * base.compiled.size))
        self._to_chart = linearisation.to_chart
        if linearisation.dimension < self._dimension:
            raise PoolFailure(
                f"some change of the estimate leaves the influences as they are; {_UNIDENTIFIED}"
            )

    def estimates(self, multiplicities: Array) -> list[Any]:
        """Return the deepest candidate of each resample."""
        weights = self._base.problem.resampled_weights(self._base.compiled.weights(), multiplicities)
        if not weights.any(axis=1).all():
            raise PoolFailure("some resamples have no weight")
        witnesses = self._random_directions()
        standard_error = float(shares_in_resamples(self._base, witnesses, multiplicities).std(axis=1).mean())
        if standard_error <= SHARE_ATOL:
            raise PoolFailure("the counts of the estimate are the same in every resample")
        shape = (_FIRST_CANDIDATES_PER_DIMENSION * (self._dimension + 1), self._dimension)
        steps = _FIRST_SPREAD * standard_error * self._rng.normal(size=shape)
        witnesses = np.vstack([witnesses, self._new_witnesses(steps)])
        pool = self._evaluate(steps, witnesses, multiplicities, max_refused_share=1 / 2)
        steps = pool.newton_steps(_SMOOTHING * standard_error)

        for _ in range(_MAX_ROUNDS):
            witnesses = np.vstack([witnesses, self._new_witnesses(steps)])
            pool = self._evaluate(steps, witnesses, multiplicities, _MAX_REFUSED_SHARE)
            previous = steps
            steps = pool.newton_steps(_SMOOTHING * standard_error)
            if self._move_of_ends(previous, steps) <= _SETTLED_MOVE and pool.is_linear(standard_error):
                return [self._context.space.admit(self._candidate_at(step)) for step in steps]
        raise PoolFailure(
            "a shared pool of candidates did not settle, as happens if the data have a gap or if few samples "
            f"determine an entry; {_UNIDENTIFIED}"
        )

    def _candidate_at(self, step: Array) -> Any:
        return self._chart.move(self._to_chart @ step)

    def _random_directions(self) -> Array:
        return random_directions(self._base.compiled, _DIRECTIONS_PER_DIMENSION * self._dimension, self._rng)

    def _new_witnesses(self, steps: Array) -> Array:
        """Return random directions, and the witnesses that some of these steps have in the whole sample."""
        directions = [self._random_directions()]
        for step in self._rng.permutation(steps)[: _SOLVES_PER_DIMENSION * self._dimension]:
            declared = self._base.declare_other(self._candidate_at(step))
            if declared is not None:
                result = self._context.depth.solve(declared.problem, method="alternating", effort="fast")
                directions.append(result.direction[None])
        return np.vstack(directions)

    def _evaluate(
        self, steps: Array, witnesses: Array, multiplicities: Array, max_refused_share: float
    ) -> _Pool:
        """Return the pool of the candidates at the ends of some steps."""
        tasks = []
        for places in block_slices(len(steps), _CANDIDATES_PER_TASK):
            block = steps[places]
            candidates = [self._candidate_at(step) for step in block]
            tasks.append((self._context, self._base.candidate, block, candidates, witnesses, multiplicities))
        pools = in_parallel(_pool_of, tasks, self._n_jobs, "", False)
        pool = next(pools)
        for later in pools:
            pool = pool.joined_with(later)
            self._bar.update(0)
        if len(steps) - len(pool.steps) > max_refused_share * len(steps):
            raise PoolFailure("the estimate is near a boundary or a kink")
        return pool

    def _move_of_ends(self, before: Array, after: Array) -> float:
        """Return the typical move of the ends of the normal intervals, in standard errors.

        The intervals are those of the coordinates of a step, and of the coordinates of the chart.
        """
        coordinates = np.hstack([np.eye(self._dimension), self._to_chart.T])
        before = before @ coordinates
        after = after @ coordinates
        errors = after.std(axis=0)
        if not errors.all():
            return np.inf
        shifts = (after.mean(axis=0) - before.mean(axis=0)) / errors
        widenings = 2 * (errors - before.std(axis=0)) / errors
        return float(np.sqrt(np.mean(shifts**2 + widenings**2)))


def _pool_of(
    context: SearchContext,
    estimate: Any,
    steps: Array,
    candidates: list[Any],
    witnesses: Array,
    multiplicities: Array,
) -> _Pool:
    """Return the pool of the candidates that lie in the space and have a problem of the estimate's kind."""
    base = DeclaredCandidate(context, estimate)
    is_kept = np.zeros(len(steps), dtype=bool)
    depths = np.full((len(steps), len(multiplicities)), -np.inf)
    mean_shares = np.zeros((len(steps), len(witnesses)))
    best_shares = np.zeros((len(multiplicities), len(witnesses)), dtype=multiplicities.dtype)
    for index, candidate in enumerate(candidates):
        declared = base.declare_other(candidate)
        if declared is None or declared.compiled.features != base.compiled.features:
            continue
        if not are_close(declared.candidate, candidate, NEGLIGIBLE):  # It was moved back into the space.
            continue
        shares = shares_in_resamples(declared, witnesses, multiplicities)
        least_shares = shares.min(axis=0)
        is_deeper = least_shares > depths.max(axis=0)
        best_shares[is_deeper] = shares.T[is_deeper]
        is_kept[index] = True
        depths[index] = least_shares
        mean_shares[index] = shares.mean(axis=1)
    return _Pool(steps[is_kept], depths[is_kept], mean_shares[is_kept], best_shares)
