"""A test of a candidate, or of a set of them, whose statistic is the depth."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel.analysis.depth_function import DepthFunction, in_parallel
from depthmodel.analysis.inference.null_sets import NullSet, composite_depth
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.options import whole_number
from depthmodel.problem.problem import Problem
from depthmodel.typing import Array, Candidate, Notion
from depthmodel.utilities.display import Facts
from depthmodel.utilities.tolerances import AGREEMENT

_SWEPT_DIMENSIONS = 3  # Up to here the flips of a plain count are proven in batches.
_SIGNS_PER_BATCH, _DRAWS_PER_TASK = 2**21, 10  # Where they are, and where each has a solve of its own.


@dataclass(frozen=True, eq=False, repr=False)
class DepthTest(Facts):
    """The outcome of `depth_test`.

    Attributes
    ----------
    p_value : float
        The share of the draws, the observed one included, that are no deeper than the observed one.
    depth : float
    candidate
        The member of the null set that decided the p-value.
    null_depths : ndarray
    method : {"sign flips", "sampler"}
    """

    p_value: float
    depth: float
    candidate: Candidate
    null_depths: Array
    method: str

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        null = f"median {np.median(self.null_depths):.4g} in {len(self.null_depths)} draws by {self.method}"
        facts = [("depth", f"{self.depth:.4g}"), ("under the null", null), *assumption(self.method)]
        return f"Depth test: p = {self.p_value:.4g}", facts


def assumption(method: str) -> list[tuple[str, str]]:
    """Return the line of a printed result that says what its level rests on, if a user could miss that."""
    return [("assumes", "that each influence is as likely as its negative")] if method == "sign flips" else []


@takes_notion()
def depth_test(
    notion: Notion,
    null: Candidate | NullSet,
    *data: object,
    sampler: Callable[..., object] | None = None,
    draws: int = 199,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> DepthTest:
    """Test that the true parameter is a given candidate, or lies in a set. A low depth speaks against it.

    Without a sampler the signs of the influences are flipped. The level then holds at any sample size
    if, under the null, the samples are independent and each influence is as likely as its negative. With a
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
        ``sampler(candidate, rng)`` returns data drawn under the null: an array, or a tuple of them.
    draws : int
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
        ours = {"n_jobs": n_jobs, "progress": progress, "solve_options": solve_options}
        candidates = [inspect.unwrap(composite_depth)(notion, null, *data, **ours, **options).estimate]
    depth = DepthFunction(notion, data, options, solve_options, takes_many=True)
    tests = [tested(depth, candidate, sampler, draws, n_jobs, progress) for candidate in candidates]
    return max(tests, key=lambda test: test.p_value)


def tested(
    depth: DepthFunction, candidate: Any, sampler: Any, draws: int, n_jobs: int | None, progress: bool | None
) -> DepthTest:
    """Test one candidate. Draw k depends on the seed and on k alone, so all candidates share their draws."""
    problem = depth.declare(candidate)
    if sampler is None:
        _check_symmetry(problem)
    observed = depth.solve(problem)
    if observed.warning:
        is_least = observed.value <= problem.objective.phi.infimum
        notices.warn(f"The test has no power. {observed.warning}" if is_least else observed.warning)
    value, count = observed.value, len(observed.margins)
    if sampler is None:
        flips = _Flips(depth, candidate, problem)
        depths = flips.depths(draws, n_jobs, progress)
        if depth.together:  # A tighter search of the observed signs alone would reject too often.
            value = float(flips.solve(np.ones((1, count)))[0])
    else:
        tasks = [(depth, candidate, sampler, count, draw) for draw in range(draws)]
        depths = np.array(list(in_parallel(_sampled_depth, tasks, n_jobs, "draws", progress)))
    p_value = (1 + np.count_nonzero(depths <= value + AGREEMENT)) / (1 + draws)
    return DepthTest(float(p_value), value, candidate, depths, "sign flips" if sampler is None else "sampler")


def _check_symmetry(problem: Problem) -> None:
    reason = problem.asymmetry
    if problem.slacks:
        reason = "with a slack, the influences need not be centred at the true parameter"
    elif problem.objective.curvature is not None:
        reason = "the curvatures of order 2 do not follow the signs of the influences"
    if reason:
        raise InputError(
            f"Flipping signs is not valid here: {reason}. Pass a sampler that draws data under the null."
        )


class _Flips:
    """A candidate's problem, compiled once in each process that it is sent to."""

    def __init__(self, depth: DepthFunction, candidate: Any, problem: Problem) -> None:
        self.depth, self.candidate, self._compiled = depth, candidate, problem.compile()

    def __getstate__(self) -> dict[str, Any]:
        # A problem can hold a user's local function, which not every backend can send.
        return {"depth": self.depth, "candidate": self.candidate, "_compiled": None}

    def depths(self, draws: int, n_jobs: int | None, progress: bool | None) -> Array:
        compiled = self._compiled
        count, step = len(compiled.weights()), _DRAWS_PER_TASK
        if self.depth.together or (not compiled.features and compiled.dimension <= _SWEPT_DIMENSIONS):
            step = max(_SIGNS_PER_BATCH // count, 1)
        tasks = [(count, start, min(start + step, draws)) for start in range(0, draws, step)]
        return np.concatenate(list(in_parallel(self._drawn, tasks, n_jobs, "draws", progress)))

    def solve(self, signs: Array) -> Array:
        if self._compiled is None:
            self._compiled = self.depth.declare(self.candidate).compile()
        method = self.depth.together or self.depth.settings.method
        return self._compiled.flipped_depths(signs, **vars(self.depth.settings) | {"method": method})

    def _drawn(self, count: int, start: int, stop: int) -> Array:
        return self.solve(_signs(self.depth.settings.seed, count, start, stop))


def _generator(seed: int, draw: int) -> np.random.Generator:
    return np.random.default_rng([seed, draw, 1])


@functools.lru_cache(maxsize=1)  # The candidates of a region ask for the same draws.
def _signs(seed: int, count: int, start: int, stop: int) -> Array:
    bits = [_generator(seed, draw).integers(2, size=count) for draw in range(start, stop)]
    return 2 * np.array(bits, dtype=np.int8) - 1


def _sampled_depth(depth: DepthFunction, candidate: Any, sampler: Any, count: int, draw: int) -> float:
    drawn = sampler(candidate, _generator(depth.settings.seed, draw))
    result = depth.solve(depth.declare(candidate, drawn if isinstance(drawn, tuple) else (drawn,)))
    if (size := len(result.margins)) != count:
        raise InputError(f"The sampler drew {size} samples. Draw as many as the data have, {count}.")
    return result.value
