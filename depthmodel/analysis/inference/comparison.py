"""Compare estimators by the depth of their fits on held-out samples.

This is cross-validation by repeated random splits, with the depth in place of a prediction error. The depth
of a fit in the data that it was fitted to would favour overfitting, so each estimator is fitted on one part
of the samples and scored on the rest. Groups of samples are held out as a whole.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from depthmodel.analysis.candidates import Name, is_labelled
from depthmodel.analysis.depth_function import DepthFunction, in_parallel
from depthmodel.analysis.inference.groups import count_groups, read_groups
from depthmodel.analysis.inference.samples import count_rows, in_common_order, row_labels, rows_of
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs import notices, tables
from depthmodel.inputs.data import stored_data
from depthmodel.inputs.options import number, optional_module, whole_number
from depthmodel.typing import Array, ArrayLike, Candidate, Notion
from depthmodel.utilities.display import Facts, note_rows

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Facts):
    """The outcome of `compare`: the depth of each estimator's fit on the held-out samples of each split.

    Attributes
    ----------
    names : list
        The names of the estimators.
    depths : ndarray
        One row per split, one column per estimator.
    status : ndarray of str
        For each depth, ``"exact"`` if it is proven, and otherwise ``"upper_bound"``.
    notes : list of str
        The distinct notes of the solves.
    """

    names: list[Hashable]
    depths: Array
    status: Array
    notes: list[str]

    @property
    def is_exact(self) -> Array:
        """Where `status` is ``"exact"``.

        :meta private:
        """
        return self.status == "exact"

    @property
    def medians(self) -> dict[Hashable, float]:
        """The median depth of each estimator."""
        return dict(zip(self.names, np.median(self.depths, axis=0).tolist()))

    def to_frame(self) -> pandas.DataFrame:
        """Return `depths` as a pandas DataFrame."""
        table = optional_module("pandas", "tutorials").DataFrame(self.depths, columns=self.names)
        return table.rename_axis("split")

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        quartiles = np.quantile(self.depths, [0.5, 0.25, 0.75], axis=0).T
        texts = [f"{median:.3f} ({low:.3f} to {high:.3f})" for median, low, high in quartiles]
        rows = [*zip(map(str, self.names), texts), *note_rows(self.notes)]
        title = f"Held-out depth in {len(self.depths)} splits: median (quartiles)"
        return f"{title}, {self.is_exact.mean():.0%} proven", rows


@takes_notion(notion_first=("groups",))
def compare(
    fitters: Mapping[Name, Callable[..., Candidate]],
    notion: Notion,
    *data: ArrayLike,
    splits: int = 20,
    test_size: float = 0.5,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Comparison:
    """Fit each estimator on part of the samples and take its depth on the rest, over random splits.

    Parameters
    ----------
    fitters : mapping
        By name, functions ``fit(*data) -> candidate``. All see the same splits. They get rows of a
        frame as a frame, or as an array if they fail on a polars, Arrow or xarray object.
    notion : callable
    *data : array_like
        With samples along the first axis. A ``weights`` option is split with them.
    splits : int
    test_size : float
        The share of the samples, or of the groups, that is held out.
    groups : array_like, optional
        One label per sample. No group is then divided between the two parts.
    n_jobs, progress, solve_options, **options
        As for `evaluate`. The solver's ``seed`` also seeds the splits.

    Returns
    -------
    Comparison

    Warns
    -----
    DepthWarning
        If the notion's scores are known to be skewed, so that the deepest fit need not be the best.

    Examples
    --------
    Four giant stars drag the mean away from the others:

    >>> fitters = {"mean": lambda X: X.mean(axis=0), "median": lambda X: np.median(X, axis=0)}
    >>> table = dm.compare(fitters, dm.catalog.halfspace, dm.datasets.stars().values, splits=5)
    >>> {name: round(24 * depth) for name, depth in table.medians.items()}
    {'mean': 6, 'median': 7}
    """
    if not isinstance(fitters, Mapping) or not fitters or not data:
        raise InputError(
            "compare needs fitting functions and data. Pass a dict such as {'ols': fit}, a notion, X, y."
        )
    weights = [] if options.get("weights") is None else [options["weights"]]
    arrays = _with_aligned_rows([*data, *weights])
    depth = DepthFunction(notion, tuple(arrays[: len(data)]), options, solve_options)
    if weights:
        depth.options["weights"] = arrays[-1]
    codes = read_groups(groups, count_rows(arrays[0]), row_labels(arrays))
    n_groups = count_groups(codes)
    test_size = number(test_size, "test_size", above=0, below=1)
    n_held_out = int(np.clip(round(test_size * n_groups), 1, n_groups - 1))
    rng = np.random.default_rng(depth.settings.seed)
    tasks = []
    for split in range(whole_number(splits, "splits", 1)):
        # Each sample gets the place of its group in a random order.
        places = rng.permutation(n_groups).argsort()[codes]
        test, train = np.split(places.argsort(kind="stable"), [np.count_nonzero(places < n_held_out)])
        tasks += [(depth, name, fit, split, train, test) for name, fit in fitters.items()]
    scores = list(in_parallel(_score_on_held_out, tasks, n_jobs, "fits", progress))
    warnings = [score.warning for score in scores if score.warning]
    if warnings:
        notices.warn(warnings[0])
    return Comparison(
        names=list(fitters),
        depths=np.reshape([score.depth for score in scores], (splits, -1)),
        status=np.reshape([score.status for score in scores], (splits, -1)),
        notes=list(dict.fromkeys(note for score in scores for note in score.notes)),
    )


def _with_aligned_rows(arrays: list[Any]) -> list[Any]:
    """Check the arrays, convert those that have no labels, and put labelled rows in one order."""
    converted = [stored_data(array, f"data argument {index + 1}") for index, array in enumerate(arrays)]
    checked = []
    for source, array in zip(arrays, converted):
        array.match(0, converted[0], 0)  # This refuses unequal numbers of rows.
        if is_labelled(source):
            checked.append(source)
        elif getattr(source, "dtype", None) in (np.float16, np.float32):
            # The type is kept, since it tells a notion how much rounding to allow in a tie.
            checked.append(array.value.astype(source.dtype))
        else:
            checked.append(array.value)
    return in_common_order(checked)


def _call_on_frames_or_arrays(function: Callable[..., Any], arrays: list[Any]) -> Any:
    """Call a function on the user's containers, or on arrays if it was written for NumPy and fails."""
    # NumPy code usually works on pandas objects, but not on those of polars, Arrow or xarray.
    is_foreign = [is_labelled(array) and not tables.is_pandas(array) for array in arrays]
    try:
        return function(*arrays)
    except Exception as error:
        # One of our own errors, such as for labels that do not match, must reach the user.
        if isinstance(error, DepthError) or not any(is_foreign):
            raise
        plain = [stored_data(array).value if foreign else array for array, foreign in zip(arrays, is_foreign)]
        return function(*plain)


class _Score(NamedTuple):
    """The parts of a `Result` that a worker sends back for one estimator and one split."""

    depth: float
    status: str
    notes: list[str]
    warning: str | None


def _score_on_held_out(
    depth: DepthFunction, name: Any, fit: Any, split: int, train: Array, test: Array
) -> _Score:
    """Fit one estimator on the rows `train`, and solve for its depth in the rows `test`."""
    plain = [array if tables.is_table(array) else stored_data(array).value for array in depth.data]
    held_out = [rows_of(array, test) for array in depth.data]
    options = {}
    if depth.options.get("weights") is not None:
        options["weights"] = rows_of(depth.options["weights"], test)
    try:
        candidate = _call_on_frames_or_arrays(fit, [rows_of(array, train) for array in plain])
        problem = _call_on_frames_or_arrays(
            lambda *arrays: depth.declare(candidate, arrays, **options), held_out
        )
        result = depth.solve(problem)
    except Exception as error:
        error.add_note(f"This happened for the estimator {name!r} in split {split}.")
        raise
    if problem.skewness_note:
        notices.warn(problem.skewness_note)
    return _Score(result.depth, result.status, result.notes, result.warning)
