"""The depths of many candidates."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from depthmodel.analysis.running import Notion, in_parallel, progress_bar, solved
from depthmodel.errors import DepthError, DepthWarning, EvaluationError, InputError
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.tables import is_pandas
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import one_of
from depthmodel.problem import Problem
from depthmodel.solvers.exact.planar_batch import planar_depths
from depthmodel.solvers.settings import Settings


def evaluate(
    notion: Callable[..., Problem],
    candidates: Any,
    *data: Any,
    full: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    errors: str = "raise",
    **options: Any,
) -> Any:
    """Compute the depth of each candidate.

    Each gets the depth that a solve of its own would give, whatever the number of workers.

    Parameters
    ----------
    notion : callable
        ``notion(candidate, *data, **options) -> Problem``.
    candidates : iterable, mapping, DataFrame or Series
        The rows of an array or a DataFrame are candidates.
    *data
        For the notion.
    full : bool
        Return each `Result`, and not only its value.
    n_jobs : int, optional
        Workers, as joblib counts them. ``joblib.parallel_config`` chooses the backend.
    progress : bool, optional
        By default a bar appears after two seconds.
    errors : {"raise", "warn"}
        Either way all candidates are tried. ``"warn"`` returns NaN or None for those that fail.
    **options
        Those that `Problem.solve` takes go to it, and the others to the notion.

    Returns
    -------
    ndarray, list, dict or Series
        An array of depths or a list of results; labelled candidates keep their labels.

    Raises
    ------
    EvaluationError
        Names the candidates that failed, and holds the results of the others.
    """
    one_of(errors, "errors", ("raise", "warn"))
    settings = Settings.take_from(options)
    is_batched = hasattr(notion, "batch_influences")
    task = Notion(notion, _converted(data) if is_batched else data, options)
    labels, members = _listed(candidates)
    outcomes: list[Any] = [None] * len(members)
    if is_batched and not options and not full and not settings.verbose and settings.method != "alternating":
        for index, depth in enumerate(
            _swept(task, candidates if is_pandas(candidates) else members, progress)
        ):
            outcomes[index] = None if np.isnan(depth) else (depth, None)
    keys = {index: _identity(members[index], index) for index, done in enumerate(outcomes) if done is None}
    distinct = {key: members[index] for index, key in keys.items()}
    tasks = [(task, candidate, settings, full) for candidate in distinct.values()]
    computed = dict(zip(distinct, list(in_parallel(_outcome, tasks, n_jobs, "depths", progress))))
    outcomes = [computed[keys[index]] if index in keys else done for index, done in enumerate(outcomes)]

    failures = {index: outcome for index, outcome in enumerate(outcomes) if isinstance(outcome, Exception)}
    values = [
        (None if full else np.nan) if i in failures else outcome[0] for i, outcome in enumerate(outcomes)
    ]
    results = _labelled(values if full else np.array(values, dtype=float), candidates)
    if reasons := [outcome[1] for outcome in outcomes if isinstance(outcome, tuple) and outcome[1]]:
        warnings.warn(
            f"For {len(reasons)} of {len(members)} candidates: {reasons[0]}", DepthWarning, stacklevel=2
        )
    if failures:
        named = "; ".join(f"candidate {labels[i]!r}: {error}" for i, error in list(failures.items())[:5])
        message = f"{len(failures)} of {len(members)} candidates failed. {named}"
        if errors == "raise":
            raise EvaluationError(f"{message} (.results has the others)", failures, results) from failures[
                min(failures)
            ]
        warnings.warn(message, DepthWarning, stacklevel=2)
    return results


def _outcome(notion: Notion, candidate: Any, settings: Settings, full: bool) -> Any:
    try:
        result = solved(notion(candidate), settings)
    except Exception as error:
        return error
    return result if full else result.value, result.warning


def _identity(candidate: Any, index: int) -> Any:
    """Return a key that equal plain arrays share, so that repeated rows are solved once."""
    is_plain = type(candidate) is np.ndarray and candidate.dtype.kind in "biuf"
    return (candidate.dtype.str, candidate.shape, candidate.tobytes()) if is_plain else index


def _converted(data: tuple[Any, ...]) -> tuple[Any, ...]:
    """Check the data once for all candidates. If that fails, the notion will say why in its own words."""
    with contextlib.suppress(DepthError):
        return tuple(map(checked, data))
    return data


def _listed(candidates: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(candidates, Mapping):
        return list(candidates), list(candidates.values())
    if is_pandas(candidates):
        return list(candidates.index), [candidates.iloc[row] for row in range(len(candidates))]
    if scipy.sparse.issparse(candidates) or isinstance(candidates, np.matrix):
        candidates = checked(candidates, "candidates").value
    if not np.iterable(candidates) or isinstance(candidates, str):
        raise InputError(
            f"candidates is {candidates!r:.60}. Pass a list of candidates, or an array with one per row."
        )
    members = list(candidates)
    return list(range(len(members))), members


def _labelled(values: Any, candidates: Any) -> Any:
    if isinstance(candidates, Mapping):
        return dict(zip(candidates, values))
    if is_pandas(candidates):
        return sys.modules["pandas"].Series(values, index=candidates.index, name="depth")
    return values


def _swept(notion: Notion, candidates: Any, progress: bool | None) -> Array:
    """Return the depths of planar problems. Where it returns none, each candidate gets its own solve."""
    influences, depths = notion.function.batch_influences, []  # type: ignore[attr-defined]
    if not is_pandas(candidates) and any(is_pandas(c) or np.ma.is_masked(c) for c in candidates):
        return np.zeros(0)
    with contextlib.suppress(DepthError):
        points = checked(candidates, "candidates", ndim=2)
        _, dimension, count = influences(points[:1], *notion.data).shape
        step = max(16_000 // count, 1)
        with progress_bar(len(points), "depths", progress if dimension == 2 else False) as bar:
            for start in range(0, len(points), step) if dimension == 2 else ():
                depths.append(planar_depths(influences(points[start : start + step], *notion.data)))
                bar.update(len(depths[-1]))
    return np.concatenate([np.zeros(0), *depths])
