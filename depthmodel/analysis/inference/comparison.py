"""Compare estimators by the depth of their fits on held-out samples."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import Name, is_labelled
from depthmodel.analysis.depth_function import DepthFunction, in_parallel
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs import notices, tables
from depthmodel.inputs.data import Data, stored_data, with_labels
from depthmodel.inputs.labels import order_of
from depthmodel.inputs.options import number, optional_module, whole_number
from depthmodel.typing import Array, ArrayLike, Candidate, Notion
from depthmodel.utilities.display import Facts

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Facts):
    """Held-out depths.

    Attributes
    ----------
    names : list
    depths : ndarray
        One row per split, one column per estimator.
    is_exact : ndarray
        Which of them are proven. The others are upper bounds.
    """

    names: list[Hashable]
    depths: Array
    is_exact: Array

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
        title = f"Held-out depth in {len(self.depths)} splits: median (quartiles)"
        return f"{title}, {self.is_exact.mean():.0%} proven", list(zip(map(str, self.names), texts))


@takes_notion()
def compare(
    fitters: Mapping[Name, Callable[..., Candidate]],
    notion: Notion,
    *data: ArrayLike,
    splits: int = 20,
    test_size: float = 0.5,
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
        The share of the samples that is held out.
    n_jobs, progress, solve_options, **options
        As for `evaluate`. The solver's ``seed`` also seeds the splits.

    Returns
    -------
    Comparison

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
    arrays = _aligned([*data, *weights])
    depth = DepthFunction(notion, tuple(arrays[: len(data)]), options, solve_options)
    if weights:
        depth.options["weights"] = arrays[-1]
    count = tables.row_count(arrays[0])
    held_out = int(np.clip(round(number(test_size, "test_size", above=0, below=1) * count), 1, count - 1))
    rng, tasks = np.random.default_rng(depth.settings.seed), []
    for split in range(whole_number(splits, "splits", 1)):
        test, train = np.split(rng.permutation(count), [held_out])
        tasks += [(depth, name, fit, split, train, test) for name, fit in fitters.items()]
    depths, is_exact, reasons = zip(*in_parallel(_held_out, tasks, n_jobs, "fits", progress))
    if any(reasons):
        notices.warn(next(filter(None, reasons)))
    return Comparison(list(fitters), np.reshape(depths, (splits, -1)), np.reshape(is_exact, (splits, -1)))


def _aligned(arrays: list[Any]) -> list[Any]:
    """Check the arrays, and put labelled rows in one order."""
    converted = [stored_data(array, f"data argument {index + 1}") for index, array in enumerate(arrays)]
    first = next((array for array in converted if array.labels[0] is not None), converted[0])
    aligned = []
    for source, array in zip(arrays, converted):
        matched = array.match(0, first, 0)
        if tables.is_table(source):
            order = order_of(array.labels[0], first.labels[0], "the data")
            aligned.append(source if order is None else tables.take_rows(source, order))
        elif isinstance(source, Data):
            aligned.append(matched)
        else:
            # The ties of float32 data are lost once it passes for float64.
            is_coarse = getattr(source, "dtype", None) in (np.float16, np.float32)
            aligned.append(matched.value.astype(source.dtype) if is_coarse else matched.value)
    return aligned


def _rows(array: Any, rows: Array) -> Any:
    if isinstance(array, Data):
        names = array.labels[0]
        if names is not None:
            names = tuple(names[row] for row in rows) if isinstance(names, tuple) else names[rows]
        return with_labels(array[rows], (names, *array.labels[1:]))
    return tables.take_rows(array, rows) if tables.is_table(array) else array[rows]


def _on_frames_or_arrays(function: Callable[..., Any], arrays: list[Any]) -> Any:
    """Call a function on the user's containers, or on arrays if it was written for NumPy and fails."""
    foreign = [is_labelled(array) and not tables.is_pandas(array) for array in arrays]
    try:
        return function(*arrays)
    except Exception as error:
        # A refusal, such as of labels that do not match, must stand.
        if isinstance(error, DepthError) or not any(foreign):
            raise
        return function(
            *[stored_data(a).value if is_foreign else a for a, is_foreign in zip(arrays, foreign)]
        )


def _held_out(depth: DepthFunction, name: Any, fit: Any, split: int, train: Array, test: Array) -> tuple:
    """Return one estimator's depth in one split, whether it is proven, and any warning."""
    plain = [array if tables.is_table(array) else stored_data(array).value for array in depth.data]
    testing, weights = [_rows(array, test) for array in depth.data], depth.options.get("weights")
    options = {} if weights is None else {"weights": _rows(weights, test)}
    try:
        candidate = _on_frames_or_arrays(fit, [_rows(array, train) for array in plain])
        problem = _on_frames_or_arrays(lambda *arrays: depth.declare(candidate, arrays, **options), testing)
        result = depth.solve(problem)
    except Exception as error:
        error.add_note(f"This happened for the estimator {name!r} in split {split}.")
        raise
    return result.value, result.status == "exact", result.warning
