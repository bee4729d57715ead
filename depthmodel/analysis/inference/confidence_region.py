"""A confidence region by inverting the depth test.

Each candidate of a grid is tested as in ``depth_test.py``, and the region is the set of those that are not
rejected. All candidates share the same random draws, so the boundary of the region is not frayed by Monte
Carlo noise. A *draw* is one simulation of the depth under the null hypothesis. It flips the signs of the
influences at random, or takes new data from the user's `sampler`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import labelled_like, names_and_candidates, unlabelled
from depthmodel.analysis.depth_function import DepthFunction, UnknownOptionError, in_parallel
from depthmodel.analysis.inference.depth_test import DepthTest, run_test
from depthmodel.analysis.inference.groups import fewest_draws
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs.options import number, whole_number
from depthmodel.typing import ArrayLike, Candidate, Notion
from depthmodel.utilities.display import Facts, note_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion(Facts):
    """The outcome of `confidence_region`. Labelled candidates keep their labels, as in `evaluate`.

    Attributes
    ----------
    candidates
        As they were given, or as a list if they came from an iterator.
    inside : ndarray of bool
        Whether each has a p-value above ``1 - level``.
    p_values, depths : ndarray
    status : ndarray of str
        For each depth, ``"exact"`` if it is proven, and otherwise ``"upper_bound"``.
    notes : list of str
        The distinct notes of the candidates' tests.
    level : float
    draws : int
    method : {"sign flips", "sampler"}
    assumption : str
        As for `DepthTest`.
    """

    candidates: Sized
    inside: Collection
    p_values: Collection
    depths: Collection
    level: float
    draws: int
    method: str
    status: Collection
    notes: list[str]
    assumption: str = ""

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        inside = unlabelled(self.inside)
        facts = [
            ("inside", f"{np.sum(inside)} of {len(inside)} candidates"),
            ("depths", f"{np.mean(unlabelled(self.status) == 'exact'):.0%} proven"),
            ("under the null", f"{self.draws} draws by {self.method}"),
            ("assumes", self.assumption),
        ]
        facts += note_rows(self.notes)
        return f"Confidence region of level {self.level:g}", facts


@takes_notion(notion_first=("groups",))
def confidence_region(
    notion: Notion,
    candidates: Iterable[Candidate] | Mapping,
    *data: object,
    level: float = 0.95,
    sampler: Callable[..., object] | None = None,
    draws: int = 199,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> ConfidenceRegion:
    """Test each candidate with the same draws, and keep those that are not rejected.

    Each p-value is that of `depth_test`, and under its conditions the true parameter is inside with a
    probability of `level` or more, if it is a candidate. Nothing is claimed between the candidates.

    Parameters
    ----------
    notion : callable
    candidates : iterable, mapping or frame
        The rows of an array or a frame are candidates.
    *data
        For the notion.
    level : float
        Between 0 and 1.
    sampler, draws, groups, n_jobs, progress, solve_options, **options
        As for `depth_test`.

    Returns
    -------
    ConfidenceRegion

    Raises
    ------
    InputError
        If there are too few draws or groups to reject at this level, or as for `depth_test`.

    Warns
    -----
    DepthWarning
        If the notion's scores are known to be skewed. The level holds, but the test may have no power.

    Examples
    --------
    In one dimension this inverts the sign test.

    >>> sample, medians = np.arange(1, 21), np.arange(0.5, 21)
    >>> region = dm.confidence_region(dm.catalog.halfspace, medians, sample, draws=999)
    >>> medians[region.inside][[0, -1]]
    array([ 6.5, 14.5])
    """
    level = number(level, "level", above=0, below=1)
    draws = whole_number(draws, "draws", 1)
    alpha = 1 - level + AGREEMENT_RTOL
    if draws < fewest_draws(level):
        raise InputError(
            f"With draws={draws} no p-value can be as low as {1 - level:.3g}, so every candidate would be "
            f"inside. Pass draws={fewest_draws(level)} or more."
        )
    labels, members = names_and_candidates(candidates)
    if not members:
        raise InputError("candidates is empty. Pass at least one.")
    depth = DepthFunction(notion, data, options, solve_options, takes_many=True)
    tasks = [(depth, label, member, sampler, groups, draws, level) for label, member in zip(labels, members)]
    tests = list(in_parallel(_test_candidate, tasks, n_jobs, "tests", progress))
    p_values = np.array([test.p_value for test in tests])
    return ConfidenceRegion(
        candidates=candidates if isinstance(candidates, Sized) else members,
        inside=labelled_like(p_values > alpha, candidates, "inside"),
        p_values=labelled_like(p_values, candidates, "p_value"),
        depths=labelled_like(np.array([test.depth for test in tests]), candidates, "depth"),
        level=level,
        draws=draws,
        method=tests[0].method,
        status=labelled_like(np.array([test.status for test in tests]), candidates, "status"),
        notes=list(dict.fromkeys(note for test in tests for note in test.notes)),
        assumption=tests[0].assumption,
    )


def _test_candidate(
    depth: DepthFunction, label: Any, candidate: Any, sampler: Any, groups: Any, draws: int, level: float
) -> DepthTest:
    """Test one candidate in a worker, and name that candidate in any error."""
    try:
        test = run_test(
            depth, candidate, sampler, groups, draws, n_jobs=1, progress=False, region_level=level
        )
    except UnknownOptionError:
        raise
    except DepthError as error:
        error.add_note(f"This was at candidate {label!r}.")
        raise
    # A large grid would otherwise send back, and keep, every draw of every candidate.
    return replace(test, candidate=(), null_depths=np.empty(0), details={})
