"""A test of a candidate, or of a set of candidates, with the depth as its statistic.

A true parameter tends to be deep, so a low depth speaks against the null. The null distribution of the depth
is simulated in one of two ways. A user's sampler can draw new data. Otherwise the sign of each influence is
flipped at random, which leaves their distribution unchanged if each is symmetric about zero. The p-value
counts the observed depth among the draws, which makes the level exact (Hemerik and Goeman 2018).

Under score weights it is enough that each score has mean zero, but the level then holds only as the number of
samples grows (Hemerik, Goeman and Finos 2020). All rows of one sample get the same sign, and so
do all samples of one group.

Under ``method="joint"`` or ``"batched"``, which ``depth.joint_method`` then holds, the sign flips are
searched together in one *joint search*. A search can overstate a depth. If the observed depth alone were
solved more carefully, it would look too low beside the draws. So it gets the same search.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from depthmodel.analysis.depth_function import DepthFunction, in_parallel
from depthmodel.analysis.inference.groups import count_groups, read_groups, too_few_groups
from depthmodel.analysis.inference.null_sets import NullSet, composite_depth
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.options import whole_number
from depthmodel.inputs.samplers import draw_data
from depthmodel.language.scores import Scores
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.typing import Array, ArrayLike, Candidate, Notion
from depthmodel.utilities.display import Facts
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# In up to this many dimensions, one angular sweep proves the depths of many sign flips at once.
_MAX_SWEPT_DIMENSIONS = 3
# Where sign flips are solved together, one batch has at most this many signs, which bounds its memory.
_SIGNS_PER_BATCH = 2**21
# Where each draw needs a solve of its own, a worker takes this many at a time, so the progress bar moves.
_DRAWS_PER_TASK = 10
# A test has no level of its own. Its notes, and the fewest groups that it accepts, assume this one.
_USUAL_ALPHA = 0.05
# The mean of the influences is tested along at most this many directions.
_MAX_MEAN_AXES = 50

_JOINT_SEARCH_NOTE = "the depth is from the same joint search as the draws, so that the test keeps its level"
_SAMPLER_ASSUMPTION = "that the sampler draws from the distribution that the data have under the null"
_SKEWNESS_NOTE = (
    "the mean of the influences is compatible with zero, so skewness may be why the test rejects: the "
    "candidate can be the right mean and not the median (under very heavy tails, though, any mean fits). "
    "Pass a sampler, use score_weighted=True for a loss of a predictor, or take an interval from dm.bootstrap"
)
_APPROXIMATE_LEVEL_NOTE = (
    "the level of sign flips under score weights is approximate, and too high if the null expects fewer than "
    "about twenty sizeable scores of either sign, as with rare events or nearly separable classes"
)
_KINK_WARNING = (
    "Many samples lie on a kink of the loss, as when a quantile is one of a few possible responses. Their "
    "scores need not have mean zero even at the truth, so sign flips can reject it. Pass a sampler."
)


@dataclass(frozen=True, eq=False, repr=False)
class DepthTest(Facts):
    """The outcome of `depth_test`.

    Attributes
    ----------
    p_value : float
        The share of the draws, the observed one included, that are no deeper than the observed one.
    depth : float
        The observed depth.
    status : {"exact", "upper_bound"}
        Whether that depth is proven.
    notes : list of str
    details : dict
        Both are those of the `Result` for the observed data.
    candidate
        The member of the null set that decided the p-value.
    null_depths : ndarray
        The depth of each draw under the null.
    method : {"sign flips", "sampler"}
    assumption : str
        What the level rests on.
    """

    p_value: float
    depth: float
    candidate: Candidate
    null_depths: Array
    method: str
    status: str
    notes: list[str]
    details: dict[str, Any]
    assumption: str = ""

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        null = f"median {np.median(self.null_depths):.4g} in {len(self.null_depths)} draws by {self.method}"
        facts = [("depth", f"{self.depth:.4g} ({self.status})"), ("under the null", null)]
        facts.append(("assumes", self.assumption))
        facts += [("note", note) for note in self.notes]
        return f"Depth test: p = {self.p_value:.4g}", facts


@takes_notion(notion_first=("groups",))
def depth_test(
    notion: Notion,
    null: Candidate | NullSet,
    *data: object,
    sampler: Callable[..., object] | None = None,
    draws: int = 199,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> DepthTest:
    """Test that the true parameter is a given candidate, or lies in a set. A low depth speaks against it.

    Without a sampler the signs of the influences are flipped. The level then holds at any sample size
    if, under the null, the samples are independent and each influence is as likely as its negative. For a
    score-weighted depth it is enough that each score has mean zero, and the level is then approximate. With a
    sampler it holds if that draws from the true null distribution. Either way the candidate must not have
    been fitted to these data. Since a count takes few values, the test is often conservative.

    Parameters
    ----------
    notion : callable
    null : candidate or NullSet
        Over a list the p-value is the largest of its members'. Over a convex set it is that of the
        deepest member found, and the level is approximate.
    *data
        For the notion.
    sampler : callable, optional
        ``sampler(candidate, rng)`` returns data drawn under the null: an array, or a tuple of them. Any
        arguments after the arrays, such as a loss, stay as they are.
    draws : int
    groups : array_like, optional
        One label per sample. All samples of a group get the same sign, so only the groups need be
        independent.
    n_jobs, progress, solve_options, **options
        As for `evaluate`. The solver's ``seed`` also seeds the draws. ``method="joint"`` searches all sign
        flips in one batch, and the observed signs in the same way, so the level still holds.

    Returns
    -------
    DepthTest

    Raises
    ------
    InputError
        If there is no sampler and the influences are known not to be symmetric.

    References
    ----------
    Hemerik, J. and Goeman, J. (2018). Exact testing with random permutations. *TEST*, 27, 811-825.
    It shows that the level is exact for random draws from a group, if the observed one is counted.

    Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust testing in generalized linear models by sign
    flipping score contributions. *Journal of the Royal Statistical Society B*, 82, 841-864.

    Examples
    --------
    A point outside the cloud is shallower than in each of 19 draws:

    >>> stars = dm.datasets.stars().values
    >>> test = dm.depth_test(dm.catalog.halfspace, [5, 5], stars, draws=19, progress=False)
    >>> test.depth, test.p_value
    (0.0, 0.05)
    """
    draws = whole_number(draws, "draws", 1)
    candidates = null.candidates if isinstance(null, NullSet) else [null]
    if isinstance(null, NullSet) and null.variable is not None:
        shared = {"n_jobs": n_jobs, "progress": progress, "solve_options": solve_options}
        candidates = [inspect.unwrap(composite_depth)(notion, null, *data, **shared, **options).estimate]
    depth = DepthFunction(notion, data, options, solve_options, takes_many=True)
    tests = [run_test(depth, candidate, sampler, groups, draws, n_jobs, progress) for candidate in candidates]
    test = max(tests, key=lambda test: test.p_value)
    is_rejected_by_flips = sampler is None and test.p_value <= _USUAL_ALPHA
    if is_rejected_by_flips and _may_be_skewed(depth.declare(test.candidate), groups):
        # The reason why a depth is not proven stays the last note.
        test.notes.insert(0, _SKEWNESS_NOTE)
    return test


def run_test(
    depth: DepthFunction,
    candidate: Any,
    sampler: Any,
    groups: Any,
    draws: int,
    n_jobs: int | None,
    progress: bool | None,
    region_level: float | None = None,
) -> DepthTest:
    """Test one candidate. Draw k depends on the seed and on k alone, so all candidates share their draws.

    `region_level` is the level of the confidence region that the test serves, if any.
    """
    problem = depth.declare(candidate)
    if sampler is None:
        problem = problem.with_fixed_subgradients
        _check_symmetry(problem)
    elif groups is not None:
        raise InputError(
            "groups has no effect beside a sampler. Let the sampler draw whole groups, and leave it out."
        )
    if region_level and problem.skewness_note:
        notices.warn(problem.skewness_note)
    observed = depth.solve(problem)
    if observed.warning:
        is_least = observed.depth <= problem.objective.phi.infimum
        notices.warn(f"The test has no power. {observed.warning}" if is_least else observed.warning)
    observed_depth = observed.depth
    status = observed.status
    notes = observed.notes
    if sampler is None:
        method = "sign flips"
        flips = _SignFlips(depth, candidate, problem, groups)
        assumption = _assumption_of_flips(problem, groups is not None)
        refusal = too_few_groups(flips.n_groups, region_level or 1 - _USUAL_ALPHA)
        if groups is not None and refusal:
            raise InputError(refusal)
        if problem.objective.scores is not None:
            notes = [*notes, _APPROXIMATE_LEVEL_NOTE]
            if _has_many_kinks(problem.objective.scores):
                notices.warn(_KINK_WARNING)
                notes.append(_KINK_WARNING)
        null_depths = flips.depths(draws, n_jobs, progress)
        if depth.joint_method:
            # The observed signs get the same joint search as the draws. A tighter one would reject too often.
            observed_depth = float(flips.solve(np.ones((1, flips.n_groups)))[0])
            if abs(observed_depth - observed.depth) > AGREEMENT_RTOL:
                status = "upper_bound"
                notes = [*notes, _JOINT_SEARCH_NOTE]
    else:
        method = "sampler"
        assumption = _SAMPLER_ASSUMPTION
        n_samples = _sample_count(problem, observed)
        tasks = [(depth, candidate, sampler, n_samples, draw) for draw in range(draws)]
        null_depths = np.array(list(in_parallel(_sampled_depth, tasks, n_jobs, "draws", progress)))
    p_value = (1 + np.count_nonzero(null_depths <= observed_depth + AGREEMENT_RTOL)) / (1 + draws)
    return DepthTest(
        float(p_value),
        observed_depth,
        candidate,
        null_depths,
        method,
        status,
        notes,
        observed.details,
        assumption,
    )


def _assumption_of_flips(problem: Problem, has_groups: bool) -> str:
    """Say what the level of the sign flips rests on."""
    if problem.objective.scores is not None:
        unit = "group" if has_groups else "sample"
        return (
            f"that the {unit}s are independent, that each score has mean zero, and that no {unit} carries "
            "much of the weight"
        )
    if has_groups:
        return (
            "that the groups are independent, and that a group's influences are as likely as their negatives"
        )
    return "that the samples are independent, and that each influence is as likely as its negative"


def _may_be_skewed(problem: Problem, groups: Any) -> bool:
    """Tell whether Rao's score test accepts that the influences of a plain depth have mean zero."""
    if problem.objective.scores is not None:  # That test needs no symmetry.
        return False
    compiled = problem.compile()
    codes = read_groups(groups, compiled.n_samples, compiled.sample_labels)[compiled.row_samples]
    influences = compiled.weights() * compiled.fixed_margins(compiled.axes(_MAX_MEAN_AXES))
    sums = np.array([np.bincount(codes, along_axis) for along_axis in influences]).T
    # The statistic is the explained sum of squares in a regression of ones on the groups' sums.
    coefficients, _, rank, _ = np.linalg.lstsq(sums, np.ones(len(sums)))
    statistic = (sums @ coefficients).sum()
    # It cannot exceed the number of groups, so with few of them it accepts whatever the mean is.
    has_power = scipy.special.chdtrc(rank, len(sums)) < _USUAL_ALPHA
    return bool(has_power and scipy.special.chdtrc(rank, statistic) > _USUAL_ALPHA)


def _has_many_kinks(scores: Scores) -> bool:
    """Tell whether the kinks could shift a count by more than its standard error, half the root of n."""
    return scores.n_kinks > scores.n_scores**0.5 / 2


def _sample_count(problem: Problem, result: Result) -> int:
    """Return the number of samples in a solved problem. Under score weights one can have several rows."""
    scores = problem.objective.scores
    if scores is None:
        return len(result.margins)
    return scores.n_samples


def _check_symmetry(problem: Problem) -> None:
    """Refuse to flip signs if the influences are known not to be symmetric about zero."""
    reason = problem.asymmetry
    if problem.slacks:
        reason = "with a slack, the influences need not be centred at the true parameter"
    elif any(part.declaration.has_offset for part in problem.plain_parts):
        reason = "an offset does not follow the signs of the influences"
    elif problem.objective.curvature is not None:
        reason = "the curvatures of order 2 do not follow the signs of the influences"
    if reason:
        remedy = "Pass a sampler that draws data under the null"
        if reason == problem.skewness:
            remedy += ", or score_weighted=True for a loss of a predictor"
        raise InputError(f"Flipping signs is not valid here: {reason}. {remedy}.")


class _SignFlips:
    """The depths of one candidate under random signs. Its problem is compiled once in each process."""

    def __init__(self, depth: DepthFunction, candidate: Any, problem: Problem, groups: Any) -> None:
        self.depth = depth
        self.candidate = candidate
        self._compiled = problem.compile()
        codes = read_groups(groups, self._compiled.n_samples, self._compiled.sample_labels)
        self.n_groups = count_groups(codes)
        self._group_of_row = codes[self._compiled.row_samples]

    def __getstate__(self) -> dict[str, Any]:
        # A problem can hold a user's local function, which not every backend can send.
        return vars(self) | {"_compiled": None}

    def depths(self, draws: int, n_jobs: int | None, progress: bool | None) -> Array:
        """Return the depth of each draw, computed in blocks of draws."""
        compiled = self._compiled
        is_swept = not compiled.features and compiled.dimension <= _MAX_SWEPT_DIMENSIONS
        block_size = _DRAWS_PER_TASK
        if self.depth.joint_method or is_swept:
            block_size = max(_SIGNS_PER_BATCH // len(compiled.weights()), 1)
        tasks = [(start, min(start + block_size, draws)) for start in range(0, draws, block_size)]
        return np.concatenate(list(in_parallel(self._solve_block, tasks, n_jobs, "draws", progress)))

    def solve(self, signs: Array) -> Array:
        """Return the depth under each row of signs, which has one for each group."""
        if self._compiled is None:
            self._compiled = self.depth.declare(self.candidate).with_fixed_subgradients.compile()
        method = self.depth.joint_method or self.depth.settings.method
        options = vars(self.depth.settings) | {"method": method}
        return self._compiled.flipped_depths(signs[:, self._group_of_row], **options)

    def _solve_block(self, start: int, stop: int) -> Array:
        return self.solve(_random_signs(self.depth.settings.seed, self.n_groups, start, stop))


def _generator(seed: int, draw: int) -> np.random.Generator:
    """Give each draw its own generator, so that the draws do not depend on the number of workers."""
    return np.random.default_rng([seed, draw, 1])


@functools.lru_cache(maxsize=1)  # The candidates of a confidence region ask for the same draws.
def _random_signs(seed: int, n_groups: int, start: int, stop: int) -> Array:
    bits = [_generator(seed, draw).integers(2, size=n_groups) for draw in range(start, stop)]
    return 2 * np.array(bits, dtype=np.int8) - 1


def _sampled_depth(depth: DepthFunction, candidate: Any, sampler: Any, n_samples: int, draw: int) -> float:
    """Return the candidate's depth in one data set from the user's sampler."""
    drawn = draw_data(sampler, candidate, _generator(depth.settings.seed, draw), depth.data)
    problem = depth.declare(candidate, drawn)
    result = depth.solve(problem)
    n_drawn = _sample_count(problem, result)
    if n_drawn != n_samples:
        raise InputError(f"The sampler drew {n_drawn} samples. Draw as many as the data have, {n_samples}.")
    return result.depth
