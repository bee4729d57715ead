"""Find out by experiment whether a notion can be resampled, and whether one pool can serve all resamples.

The estimate is declared again on shuffled and on resampled data, and the counts of these problems along
random directions are compared with what they should be. Below, `base` is the declared estimate, and
`observed` is its compiled problem without any simulated rows.
"""

import math

import numpy as np

from depthmodel.analysis.candidates import flattened, with_labels_of
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate, random_directions
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.inference.candidate_pool import SHARE_ATOL, PoolFailure
from depthmodel.analysis.inference.samples import Resampler, Samples
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs import notices
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.problem import Problem
from depthmodel.typing import Array

# A pool handles a count of signs or a smooth sum, also under equalities. Any other feature needs a search.
_POOL_FEATURES = {"smooth phi", "half-weight ties", "defending slack"}
# Two problems are compared along this many random directions.
_COMPARED_DIRECTIONS = 20
# This many resamples are declared, to see whether they only change the weights.
_COMPARED_RESAMPLES = 3
# This many jumps of the space are tried, to see whether a kink or another support is near.
_TRIED_JUMPS = 8


def _compile_estimate(base: DeclaredCandidate, depth: DepthFunction) -> Compiled | None:
    """Return the estimate's compiled problem in other data, or None if the notion refuses them."""
    try:
        with notices.collecting():
            candidate = with_labels_of(base.candidate, base.context.label_template)
            return depth.declare(candidate).observed.compile()
    except (DepthError, np.linalg.LinAlgError):
        return None


def _compared_directions(compiled: Compiled) -> Array:
    """Return random directions that already meet the constraints.

    Each problem would otherwise move them onto its constraints in units of its own. Those units depend on the
    order of the rows, so two equal problems would be counted along different directions.
    """
    return compiled.admitted(random_directions(compiled, _COMPARED_DIRECTIONS, np.random.default_rng(0)))


def _has_shares(compiled: Compiled | None, directions: Array, shares: Array) -> bool:
    """Tell whether a problem's counts along some directions are these parts of its total."""
    if compiled is None or compiled.size != directions.shape[1]:
        return False
    return bool(np.allclose(compiled.counts(directions) / compiled.total, shares, atol=SHARE_ATOL))


def check_order_is_ignored(base: DeclaredCandidate, observed: Compiled, samples: Samples) -> None:
    """Refuse a notion whose problem changes with the order of the samples, which a resample does not keep."""
    directions = _compared_directions(observed)
    shuffled = _compile_estimate(base, samples.take(np.random.default_rng(0).permutation(samples.count)))
    if not _has_shares(shuffled, directions, observed.counts(directions) / observed.total):
        raise InputError(
            "The notion's problem changes when the rows of its arguments are shuffled, so they cannot be "
            "resampled. Pass every array with a row per sample as an argument, and none through a closure or "
            "functools.partial. For a time series, build the lagged rows first, and pass blocks as groups."
        )


def has_restricted_slack(problem: Problem) -> bool:
    """Tell whether a problem has any slack but the free multiplier of an equality."""
    if not problem.slacks:
        return False
    has_domain = any(slack.domain for slack in problem.slacks)
    parts = [part for part in problem.plain_parts if part.slacks]
    return has_domain or any(
        part.declaration.slack_constraints or part.objective.slack == "min" for part in parts
    )


def check_pool_applies(base: DeclaredCandidate) -> None:
    """Raise `PoolFailure` unless the depth is a mean over rows, with no large jump near the estimate."""
    compiled = base.compiled
    other_features = sorted(compiled.features - _POOL_FEATURES)
    if has_restricted_slack(base.problem):
        raise PoolFailure("the problem has a slack, whose set can depend on the whole sample")
    if other_features:
        raise PoolFailure(f"a shared pool of candidates does not handle the feature '{other_features[0]}'")

    # A deepest fit passes through about one sample for each coordinate. Many more mean that the data are
    # discrete, so that the deepest candidates lie on ties, which a pool would miss.
    observed = base.problem.observed.compile()
    n_tied = np.count_nonzero((observed.margins(_compared_directions(observed)) == 0).all(axis=0))
    scores = base.problem.observed.objective.scores
    if scores is not None:
        n_tied += scores.n_kinks
    dimension = base.chart().dimension
    if n_tied - dimension > math.sqrt(observed.n_samples) / 4:  # That is half the standard error of a count.
        raise PoolFailure("the estimate fits many samples exactly")

    rng = np.random.default_rng(0)
    for _ in range(_TRIED_JUMPS):
        jumped = base.context.space.jump(base.candidate, rng, None)
        if jumped is None:
            continue
        declared = base.declare_other(jumped)
        has_same_zeros = np.array_equal(flattened(jumped) == 0, flattened(base.candidate) == 0)
        if not has_same_zeros or (declared is not None and has_restricted_slack(declared.problem)):
            raise PoolFailure("a resample's estimate may have other zeros, or lie on a kink")
    if not dimension:
        raise PoolFailure("the estimate can only jump")


def check_only_weights_change(
    base: DeclaredCandidate, observed: Compiled, samples: Samples, resampler: Resampler
) -> None:
    """Raise `PoolFailure` unless the problem of a resample is that of the data with other weights."""
    if observed.n_samples != samples.count:
        raise PoolFailure("the rows of the problem are not the samples")
    problem = base.problem.observed
    directions = _compared_directions(observed)
    counted = problem.objective.phi(observed.margins(directions))
    for draw in range(_COMPARED_RESAMPLES):
        weights = problem.resampled_weights(observed.weights(), resampler.multiplicities(draw)[None] * 1.0)
        resampled = _compile_estimate(base, samples.take(resampler.rows(draw)))
        if not _has_shares(resampled, directions, counted @ weights[0]):
            raise PoolFailure("the declaration depends on the whole sample")
