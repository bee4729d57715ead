"""Compare estimators by the depth of their fits on held-out samples."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel.analysis.running import Notion, in_parallel, solved
from depthmodel.errors import DepthWarning, InputError
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.tables import is_pandas
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import number, optional_module, whole_number
from depthmodel.problem import Problem
from depthmodel.reports.display import Facts
from depthmodel.solvers.settings import Settings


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


def compare(
    fitters: Mapping[Any, Callable[..., Any]],
    notion: Callable[..., Problem],
    *data: Any,
    splits: int = 20,
    test_size: float = 0.5,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Fit each estimator on part of the samples and take its depth on the rest, over random splits.

    Parameters
    ----------
    fitters : mapping
        By name, functions ``fit(*data) -> candidate``. All see the same splits.
    notion : callable
    *data : array_like
        With samples along the first axis. A ``weights`` option is split with them.
    splits : int
    test_size : float
        The share of the samples that is held out.
    n_jobs, progress, **options
        As for `evaluate`. ``seed`` also seeds the splits.

    Returns
    -------
    Comparison
    """
    if not isinstance(fitters, Mapping) or not fitters or not data:
        raise InputError(
            "compare needs fitting functions and data. Pass a dict such as {'ols': fit}, a notion, X, y."
        )
    settings = Settings.take_from(options)
    weights = [] if options.get("weights") is None else [options["weights"]]
    arrays = _aligned([*data, *weights])
    count = len(arrays[0])
    held_out = int(np.clip(round(number(test_size, "test_size", above=0, below=1) * count), 1, count - 1))
    rng, tasks = np.random.default_rng(settings.seed), []
    for split in range(whole_number(splits, "splits", 1)):
        test, train = np.split(rng.permutation(count), [held_out])
        tasks += [(name, fit, split, train, test) for name, fit in fitters.items()]
    shared = (Notion(notion, tuple(arrays), options), len(data), settings)
    outcomes = list(in_parallel(_held_out, [(*shared, *task) for task in tasks], n_jobs, "fits", progress))
    depths, is_exact, reasons = zip(*outcomes)
    if any(reasons):
        warnings.warn(next(filter(None, reasons)), DepthWarning, stacklevel=2)
    return Comparison(list(fitters), np.reshape(depths, (splits, -1)), np.reshape(is_exact, (splits, -1)))


def _aligned(arrays: list[Any]) -> list[Any]:
    """Check the arrays, and put labelled rows in one order."""
    converted = [checked(array, f"data argument {index + 1}") for index, array in enumerate(arrays)]
    first = next((array for array in converted if array.labels[0] is not None), converted[0])
    aligned = []
    for source, array in zip(arrays, converted):
        matched = array.match(0, first, 0)
        aligned.append(
            matched.value
            if not is_pandas(source)
            else source
            if matched is array
            else source.loc[matched.labels[0]]
        )
    return aligned


def _held_out(
    whole: Notion, arity: int, settings: Settings, name: Any, fit: Any, split: int, train: Array, test: Array
) -> tuple[float, bool, str | None]:
    training, testing = (
        [a.iloc[rows] if is_pandas(a) else a[rows] for a in whole.data] for rows in (train, test)
    )
    options = whole.options | ({"weights": testing[-1]} if len(testing) > arity else {})
    try:
        result = solved(
            Notion(whole.function, tuple(testing[:arity]), options)(fit(*training[:arity])), settings
        )
    except Exception as error:
        error.add_note(f"This happened for the estimator {name!r} in split {split}.")
        raise
    return result.value, result.status == "exact", result.warning
