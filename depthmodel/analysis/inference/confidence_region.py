"""The candidates that a depth test does not reject."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import labelled_like, listed, unlabelled
from depthmodel.analysis.depth_function import DepthFunction, UnknownOptionError, in_parallel
from depthmodel.analysis.inference.depth_test import assumption, tested
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs.options import number, whole_number
from depthmodel.typing import Candidate, Notion
from depthmodel.utilities.display import Facts
from depthmodel.utilities.tolerances import AGREEMENT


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
    level : float
    draws : int
    method : {"sign flips", "sampler"}
    """

    candidates: Sized
    inside: Collection
    p_values: Collection
    depths: Collection
    level: float
    draws: int
    method: str

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        inside = unlabelled(self.inside)
        facts = [
            ("inside", f"{np.sum(inside)} of {len(inside)} candidates"),
            ("under the null", f"{self.draws} draws by {self.method}"),
            *assumption(self.method),
        ]
        return f"Confidence region of level {self.level:g}", facts


@takes_notion()
def confidence_region(
    notion: Notion,
    candidates: Iterable[Candidate] | Mapping,
    *data: object,
    level: float = 0.95,
    sampler: Callable[..., object] | None = None,
    draws: int = 199,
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
    sampler, draws, n_jobs, progress, solve_options, **options
        As for `depth_test`.

    Returns
    -------
    ConfidenceRegion

    Raises
    ------
    InputError
        If there are too few draws to reject at this level, or as for `depth_test`.

    Examples
    --------
    In one dimension this inverts the sign test.

    >>> sample, medians = np.arange(1, 21), np.arange(0.5, 21)
    >>> region = dm.confidence_region(dm.catalog.halfspace, medians, sample, draws=999)
    >>> medians[region.inside][[0, -1]]
    array([ 6.5, 14.5])
    """
    level, draws = number(level, "level", above=0, below=1), whole_number(draws, "draws", 1)
    rejected = 1 - level + AGREEMENT
    if 1 / (draws + 1) > rejected:
        raise InputError(
            f"With draws={draws} no p-value can be as low as {1 - level:.3g}, so every candidate would be "
            f"inside. Pass draws={math.ceil(1 / rejected) - 1} or more."
        )
    labels, members = listed(candidates)
    if not members:
        raise InputError("candidates is empty. Pass at least one.")
    depth = DepthFunction(notion, data, options, solve_options, takes_many=True)
    tasks = [(depth, label, member, sampler, draws) for label, member in zip(labels, members)]
    p_values, depths = np.array(list(in_parallel(_p_value_and_depth, tasks, n_jobs, "tests", progress))).T
    return ConfidenceRegion(
        candidates if isinstance(candidates, Sized) else members,
        labelled_like(p_values > rejected, candidates, "inside"),
        labelled_like(p_values, candidates, "p_value"),
        labelled_like(depths, candidates, "depth"),
        level,
        draws,
        "sign flips" if sampler is None else "sampler",
    )


def _p_value_and_depth(
    depth: DepthFunction, label: Any, candidate: Any, sampler: Any, draws: int
) -> tuple[float, float]:
    try:
        test = tested(depth, candidate, sampler, draws, n_jobs=1, progress=False)
    except UnknownOptionError:
        raise
    except DepthError as error:
        error.add_note(f"This was at candidate {label!r}.")
        raise
    return test.p_value, test.depth
