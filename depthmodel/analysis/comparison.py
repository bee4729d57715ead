"""Compare estimators by the depth of their fits on held-out samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import is_labelled
from depthmodel.analysis.keywords import takes_notion
from depthmodel.analysis.running import Notion, in_parallel, solved
from depthmodel.display import Facts
from depthmodel.errors import DepthError, InputError
from depthmodel.inputs import notices, tables
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.data import Data
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.labels import order_of
from depthmodel.inputs.options import number, optional_module, whole_number
from depthmodel.inputs.settings import Settings
from depthmodel.problem import Problem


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

    names: list[Any]
    depths: Array
    is_exact: Array

    @property
    def medians(self) -> dict[Any, float]:
        """The median depth of each estimator."""
        return dict(zip(self.names, np.median(self.depths, axis=0).tolist()))

    def to_frame(self) -> Any:
        """Return `depths` as a pandas DataFrame."""
        return (
            optional_module("pandas", "tutorials")
            .DataFrame(self.depths, columns=self.names)
            .rename_axis("split")
        )

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        proven = self.is_exact.mean()
        quartiles = np.quantile(self.depths, [0.5, 0.25, 0.75], axis=0).T
        facts = [
            (str(name), "{:.3f} ({:.3f} to {:.3f})".format(*row)) for name, row in zip(self.names, quartiles)
        ]
        return (
            f"Held-out depth in {len(self.depths)} splits: median (quartiles), {proven:.0%} proven",
            facts,
        )


@takes_notion()
def compare(
    fitters: Mapping[Any, Callable[..., Any]],
    notion: Callable[..., Problem],
    *data: Any,
    splits: int = 20,
    test_size: float = 0.5,
    n_jobs: int | None = None,
    progress: bool | None = None,
    solve_options: Mapping[str, Any] | None = None,
    **options: Any,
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
    """
    if not isinstance(fitters, Mapping) or not fitters or not data:
        raise InputError(
            "compare needs fitting functions and data. Pass a dict such as {'ols': fit}, a notion, X, y."
        )
    settings = Settings.take_from(options, solve_options)
    weights = [] if options.get("weights") is None else [options["weights"]]
    arrays = _aligned([*data, *weights])
    count = tables.row_count(arrays[0])
    held_out = int(np.clip(round(number(test_size, "test_size", above=0, below=1) * count), 1, count - 1))
    rng, tasks = np.random.default_rng(settings.seed), []
    for split in range(whole_number(splits, "splits", 1)):
        test, train = np.split(rng.permutation(count), [held_out])
        tasks += [(name, fit, split, train, test) for name, fit in fitters.items()]
    shared = (Notion(notion, tuple(arrays), options), len(data), settings)
    outcomes = list(in_parallel(_held_out, [(*shared, *task) for task in tasks], n_jobs, "fits", progress))
    depths, is_exact, reasons = zip(*outcomes)
    if any(reasons):
        notices.warn(next(filter(None, reasons)))
    return Comparison(list(fitters), np.reshape(depths, (splits, -1)), np.reshape(is_exact, (splits, -1)))


def _aligned(arrays: list[Any]) -> list[Any]:
    """Check the arrays, and put labelled rows in one order."""
    converted = [checked(array, f"data argument {index + 1}") for index, array in enumerate(arrays)]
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
        return replace(array[rows], labels=(names, *array.labels[1:]))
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
        return function(*[checked(a).value if is_foreign else a for a, is_foreign in zip(arrays, foreign)])


def _held_out(
    whole: Notion, arity: int, settings: Settings, name: Any, fit: Any, split: int, train: Array, test: Array
) -> tuple[float, bool, str | None]:
    training = [_rows(a if tables.is_table(a) else checked(a).value, train) for a in whole.data[:arity]]
    testing = [_rows(array, test) for array in whole.data]
    options = whole.options | ({"weights": testing[-1]} if len(testing) > arity else {})
    try:
        candidate = _on_frames_or_arrays(fit, training)
        problem = _on_frames_or_arrays(
            lambda *arrays: Notion(whole.function, arrays, options)(candidate), testing[:arity]
        )
        result = solved(problem, settings)
    except Exception as error:
        error.add_note(f"This happened for the estimator {name!r} in split {split}.")
        raise
    return result.value, result.status == "exact", result.warning
