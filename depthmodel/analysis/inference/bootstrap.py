"""`bootstrap`: the deepest estimates of resamples, for standard errors and intervals.

There are two ways to find them. If a resample only changes the weights of the problem's rows, and the depth
is a smooth trend plus small jumps around the estimate, one pool of candidates serves all resamples
(``candidate_pool.py``). Otherwise each resample gets a search of its own, by `depthmodel.deepest`. A notion
is any Python function, so ``pool_conditions.py`` finds out by experiment which way applies.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from depthmodel import spaces
from depthmodel.analysis.candidates import flattened, in_column_order, map_parts, with_labels_of
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate, SearchContext
from depthmodel.analysis.deepest.deepest import deepest
from depthmodel.analysis.deepest.start import read_start
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.depth_function import DepthFunction, in_parallel, progress_bar
from depthmodel.analysis.inference.alignment import aligned
from depthmodel.analysis.inference.bootstrap_result import DEFAULT_LEVEL, Bootstrap, entry_names
from depthmodel.analysis.inference.candidate_pool import PoolFailure, PoolSearch
from depthmodel.analysis.inference.groups import count_groups, read_groups, too_few_groups
from depthmodel.analysis.inference.pool_conditions import (
    check_only_weights_change,
    check_order_is_ignored,
    check_pool_applies,
    has_restricted_slack,
)
from depthmodel.analysis.inference.samples import Resampler, Samples
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs import notices
from depthmodel.inputs.options import flag, whole_number
from depthmodel.typing import ArrayLike, Candidate, Notion
from depthmodel.utilities.tolerances import NEGLIGIBLE

# One pool serves this many resamples. With fewer it would be too coarse, and its cost grows with the square.
_DRAWS_PER_POOL = 199
# With fewer groups than this, percentile intervals are known to be too narrow.
_MANY_GROUPS = 30


@takes_notion()
def bootstrap(
    notion: Notion,
    estimate: Candidate,
    *data: object,
    draws: int = 199,
    groups: ArrayLike | None = None,
    refit: bool = False,
    space: spaces.Space | Manifold | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Bootstrap:
    """Draw samples with replacement, and find the deepest estimate of each such resample.

    The samples, or their groups, must be independent. Neither symmetry nor equal variances are needed. The
    estimates of the resamples come from a search, and are not proven to be the deepest.

    Parameters
    ----------
    notion : callable
    estimate
        The deepest estimate of the data, such as ``dm.deepest(...).estimate``.
    *data
        The notion's arguments after the candidate. Every argument with one row per sample is resampled, and
        so is every such keyword, like ``weights``.
    draws : int
        The number of resamples.
    groups : array_like, optional
        One label per sample. Whole groups are then drawn.
    refit : bool
        Search each resample with `deepest`, even where one pool of candidates could serve all of them.
    space, seed, n_jobs, progress, solve_options, **options
        As for `deepest`, except that ``effort`` is ``"fast"`` by default. ``effort`` and ``time_limit``
        apply to the search of each resample. The result does not depend on `n_jobs`.

    Returns
    -------
    Bootstrap

    Raises
    ------
    InputError
        If the notion has data for each sample that is not among its arguments, or depends on their order.

    Warns
    -----
    DepthWarning
        If some draws fail, or if the estimate lies outside its own interval.

    References
    ----------
    Van Aelst, S., Rousseeuw, P. J., Hubert, M. and Struyf, A. (2002). The deepest regression method.
    *Journal of Multivariate Analysis*, 81, 138-166.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(3, 1, 200)
    >>> draws = dm.bootstrap(dm.catalog.halfspace, np.median(x), x, progress=False)
    >>> low, high = draws.interval(0.95)
    >>> bool(2.7 < low < 3 < high < 3.3)
    True
    """
    draws = whole_number(draws, "draws", 2)
    if isinstance(estimate, Deepest):
        raise InputError("estimate is the whole result of a search. Pass its attribute .estimate.")
    keywords = options | {"seed": seed}
    if "effort" not in (solve_options or {}):
        keywords.setdefault("effort", "fast")
    given = DepthFunction(notion, data, keywords, solve_options)
    samples = Samples(given, given.declare(estimate).observed.compile().n_samples)
    context = read_start(samples.take(), estimate, space)
    base = DeclaredCandidate(context, context.start)
    if context.is_in_one_piece and not base.chart().dimension:
        raise InputError("The space lets no entry of the estimate move. Pass another space.")
    if base.problem.skewness_note:
        notices.warn(base.problem.skewness_note)
    observed = base.problem.observed.compile()
    labels = samples.labels if samples.are_arguments else observed.sample_labels
    codes = read_groups(groups, samples.count, labels)
    resampler = Resampler(codes, context.depth.settings.seed)

    notes = []
    n_groups = None
    if groups is not None:
        n_groups = count_groups(codes)
        if message := too_few_groups(n_groups, DEFAULT_LEVEL):
            raise InputError(message)
        if n_groups < _MANY_GROUPS:
            notes.append(f"with only {n_groups} groups, the intervals are probably too narrow")
    elif too_few_groups(samples.count, DEFAULT_LEVEL):
        raise InputError(
            f"The data have only {samples.count} rows, which are too few for an interval. If they are "
            "several arrays in one list or tuple, pass each as an argument of its own."
        )
    if samples.are_arguments:
        check_order_is_ignored(base, observed, samples)
    else:
        notes.append(
            "the notion was given no data, so all of its problem but the rows' weights was held fixed"
        )

    failures: dict[int, str] = {}
    try:
        if flag(refit, "refit"):
            raise PoolFailure("refit=True was passed")
        check_pool_applies(base)
        if samples.are_arguments:
            check_only_weights_change(base, observed, samples, resampler)
        estimates = _pooled_estimates(base, resampler, draws, n_jobs, progress)
        method = "pool"
    except PoolFailure as reason:
        if not samples.are_arguments:
            raise InputError(
                f"Each resample needs a search of its own, since {reason}. But the notion was given no "
                "data to resample. Let it take the arrays as arguments, and pass them to bootstrap."
            ) from None
        estimates, failures = _searched_estimates(context, space, samples, resampler, draws, n_jobs, progress)
        method = "search"
        notes.append(f"each resample was searched on its own, since {reason}")
        if base.problem.is_calibrated:
            notes.append("the sampler's draws were not resampled, so the intervals leave out their noise")
        notes += _boundary_notes(base, estimates)

    template = context.label_template
    if template is None:
        template = in_column_order(estimate, data)
    plain_estimate = _in_shapes_of(context.start, estimate)
    estimates = [_in_shapes_of(aligned(context, draw), estimate) for draw in estimates]
    names = entry_names(context.start, template, base.problem, base.compiled)
    result = Bootstrap(names, method, failures, notes, plain_estimate, estimates, template, n_groups)
    for message in _warnings_about(result, draws):
        notices.warn(message)
        notes.append(message)
    return result


def _in_shapes_of(candidate: Any, given: Any) -> Any:
    """Give a plain candidate the shapes of the user's own, since a notion may read a number as a vector."""
    if isinstance(candidate, tuple):
        if not isinstance(given, tuple | list) or len(given) != len(candidate):
            return candidate
        return tuple(map(_in_shapes_of, candidate, given))
    if isinstance(given, int | float | np.number | np.ndarray) and np.size(given) == np.size(candidate):
        return np.reshape(candidate, np.shape(given))
    return candidate


def _warnings_about(result: Bootstrap, draws: int) -> list[str]:
    """Return the messages for failed draws, and for an estimate that cannot be the deepest."""
    messages = []
    if result.failures:
        messages.append(
            f"{len(result.failures)} of {draws} draws failed and are left out, which can make the intervals "
            f"too narrow. The first: {result.failures[min(result.failures)]}"
        )
    if result.has_intervals:
        columns = result.columns()
        estimate = columns["estimate"].real
        margin = NEGLIGIBLE * np.abs(estimate)
        is_outside = (estimate < columns["low"].real - margin) | (estimate > columns["high"].real + margin)
        if is_outside.any():
            name = result.names[is_outside.argmax()]
            messages.append(
                f"The estimate lies outside its own interval at the entry {name}. The draws are deepest "
                "estimates, and so say nothing about another estimator. Pass the estimate of dm.deepest."
            )
    return messages


def _pooled_estimates(
    base: DeclaredCandidate, resampler: Resampler, draws: int, n_jobs: int | None, progress: bool | None
) -> list[Any]:
    """Return the estimate of each resample. Every pool is full, and the resamples in excess are dropped."""
    estimates: list[Any] = []
    with progress_bar(draws, "draws", progress) as bar, notices.collecting(), np.errstate(all="ignore"):
        search = PoolSearch(base, n_jobs, bar)
        for first in range(0, draws, _DRAWS_PER_POOL):
            block = range(first, first + _DRAWS_PER_POOL)
            multiplicities = np.array([resampler.multiplicities(draw) for draw in block], dtype=np.float32)
            estimates += search.estimates(multiplicities)
            bar.update(min(_DRAWS_PER_POOL, draws - first))
    return estimates[:draws]


def _searched_estimates(
    context: SearchContext,
    space: Any,
    samples: Samples,
    resampler: Resampler,
    draws: int,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Any], dict[int, str]]:
    """Return the estimates of the resamples that have one, and the reason of each other by its number."""
    start = with_labels_of(context.start, context.label_template)
    tasks = [(samples, resampler, draw, start, space) for draw in range(draws)]
    estimates = []
    failures = {}
    for draw, outcome in enumerate(in_parallel(_search_resample, tasks, n_jobs, "draws", progress)):
        if isinstance(outcome, str):
            failures[draw] = outcome
        else:
            estimates.append(outcome)
    if len(estimates) < 2:
        raise InputError(
            f"{len(failures)} of the {draws} resamples have no estimate. {failures[min(failures)]}"
        )
    return estimates, failures


def _search_resample(samples: Samples, resampler: Resampler, draw: int, start: Any, space: Any) -> Any:
    """Return the deepest estimate of one resample as plain arrays, or as text the reason why it has none."""
    depth = samples.take(resampler.rows(draw))
    solve_options = vars(depth.settings).copy()
    keywords = {name: solve_options.pop(name) for name in ("seed", "time_limit")} | depth.options
    try:
        with notices.collecting() as messages:
            found = inspect.unwrap(deepest)(
                depth.notion,
                start,
                *depth.data,
                space=space,
                progress=False,
                solve_options=solve_options,
                **keywords,
            )
    except (DepthError, ValueError, ArithmeticError) as error:
        return str(error)
    if found.stopped == "interrupted":
        raise KeyboardInterrupt
    if found.depth <= 0:
        return "The search ended at depth 0, where no candidate is better than another."
    for message in messages:
        notices.warn(message)
    return map_parts(np.asarray, found.estimate)


def _boundary_notes(base: DeclaredCandidate, estimates: list[Any]) -> list[str]:
    """Return a note if the estimate, or that of any resample, sits on a boundary or a kink."""
    with notices.collecting():
        n_draws = sum(_is_on_boundary(base.context.try_declare(draw)) for draw in estimates)
    subjects = []
    if _is_on_boundary(base):
        subjects.append("the estimate")
    if n_draws:
        subjects.append(f"{n_draws} of the {len(estimates)} draws")
    if not subjects:
        return []
    return [
        f"a boundary, a kink or a slack is active at {' and at '.join(subjects)}; a percentile interval can "
        "fail there, and for an entry that is held at one value it is no test of that value"
    ]


def _is_on_boundary(declared: DeclaredCandidate | None) -> bool:
    """Tell whether a candidate has an active slack or a cone, or meets an inequality of its space."""
    if declared is None:
        return False
    compiled = declared.compiled
    if "cone" in compiled.features:
        return True
    if has_restricted_slack(declared.problem):
        # The slack may be held at zero. If it is active, it turns the sign of a margin along some axis.
        directions = np.vstack([np.eye(compiled.size), -np.eye(compiled.size)])
        if (np.sign(compiled.margins(directions)) * np.sign(compiled.fixed_margins(directions)) < 0).any():
            return True
    space = declared.context.space
    entries = flattened(declared.candidate)
    if isinstance(space, spaces.Sparse):
        return not entries.all()
    chart = declared.chart()
    if chart.excess is None or isinstance(space, spaces.Positive):
        return False
    return bool((chart.excess(np.zeros(chart.dimension)) >= -NEGLIGIBLE * np.abs(entries).max()).any())
