"""`Bootstrap`, which holds the estimates of the resamples and gives intervals from them.

Inside, a candidate is plain: an array, or a tuple of them. What the user gets has the structure of the
estimate that they passed, and its labels if it had any.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from depthmodel.analysis.candidates import flattened, is_labelled, map_parts, with_labels_of
from depthmodel.analysis.inference.groups import fewest_draws, too_few_groups
from depthmodel.errors import InputError
from depthmodel.inputs.data import data
from depthmodel.inputs.options import number, optional_module
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.problem import Problem
from depthmodel.typing import Array, ArrayLike, Candidate
from depthmodel.utilities.display import Columns, Facts, names_of_entries

if TYPE_CHECKING:
    import pandas

DEFAULT_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Facts):
    """The outcome of `bootstrap`. It prints a table with one row for each entry of the estimate.

    Attributes
    ----------
    names : list
        The name of each entry of the estimate, in C order and part by part.
    method : {"pool", "search"}
        Whether one pool of candidates served all resamples, or each was searched on its own.
    failures : dict
        The reason why a draw has no estimate, by the number of the draw.
    notes : list of str
    """

    names: list[Hashable]
    method: str
    failures: dict[int, str]
    notes: list[str]
    _plain_estimate: Candidate
    _draws: list[Candidate]
    _template: Candidate | None
    _n_groups: int | None

    @property
    def estimate(self) -> Candidate:
        """The estimate of the whole sample."""
        return self._labelled(self._plain_estimate)

    @property
    def estimates(self) -> Array | tuple:
        """The estimates of the resamples along a new first axis, or a tuple of such arrays for a tuple.

        Failed draws are left out.
        """
        return _stacked(self._draws)

    @property
    def has_intervals(self) -> bool:
        """Whether there are enough draws for the default level.

        :meta private:
        """
        return len(self._draws) >= fewest_draws(DEFAULT_LEVEL)

    def _labelled(self, candidate: Any) -> Any:
        return with_labels_of(candidate, self._template)

    @property
    def standard_errors(self) -> Candidate:
        """The standard deviation of each entry over the draws, in the shape of the estimate."""
        return self._labelled(map_parts(lambda part: part.std(axis=0, ddof=1), self.estimates))

    def interval(
        self, level: float = DEFAULT_LEVEL, of: Callable[..., ArrayLike] | None = None
    ) -> tuple[Candidate, Candidate]:
        """Return the lower and the upper ends of the percentile intervals. Each holds for one entry alone.

        The lower end is the value of rank ``(draws + 1) * (1 - level) / 2``, interpolated, or the least value
        if that rank is below 1. The upper end is its mirror image.

        Parameters
        ----------
        level : float
            Between 0 and 1.
        of : callable, optional
            A function from a candidate to a number or an array. The intervals are then for its value.

        Returns
        -------
        low, high
            Each has the shape of the estimate, or of the value of `of`.

        Raises
        ------
        InputError
            If there are too few draws or groups for the level.
        """
        if of is not None:
            return self._ends(np.array([self._value_of(of, draw) for draw in self._draws]), level)
        low = map_parts(lambda part: self._ends(part, level)[0], self.estimates)
        high = map_parts(lambda part: self._ends(part, level)[1], self.estimates)
        return self._labelled(low), self._labelled(high)

    def _value_of(self, function: Callable[..., Any], candidate: Any) -> Array:
        if not callable(function):
            raise InputError(f"of is {function!r:.60}. Pass a function, such as lambda beta: beta[1].")
        # The function gets a copy, since it might change its argument.
        argument = self._labelled(map_parts(np.array, candidate))
        try:
            returned = function(argument)
        except IndexError as error:
            if not isinstance(argument, np.ndarray):
                raise
            error.add_note(
                "The estimate is a plain array, so `of` must index it by position. To index by name, give "
                "dm.bootstrap the estimate as pd.Series(estimate, index=X.columns)."
            )
            raise
        try:
            value = np.asarray(returned)
        except ValueError:  # The parts of a tuple have different shapes.
            value = np.asarray(None)
        if value.dtype.kind not in "biufc" or not np.isfinite(value).all():
            raise InputError(f"of returned {returned!r:.60} for a draw. Return one array of finite numbers.")
        return value * 1.0

    def _ends(self, values: Array, level: float) -> tuple[Array, Array]:
        """Return the percentile interval along the first axis. That of a complex number is a rectangle."""
        level = number(level, "level", above=0, below=1)
        if len(values) < fewest_draws(level):
            raise InputError(
                f"{len(values)} draws are too few for the level {level:g}. "
                f"Pass draws={fewest_draws(level)} or more."
            )
        if self._n_groups and (message := too_few_groups(self._n_groups, level)):
            raise InputError(message)
        probabilities = [(1 - level) / 2, (1 + level) / 2]
        ends = np.quantile(values.real, probabilities, axis=0, method="weibull")
        if np.iscomplexobj(values):
            ends = ends + 1j * np.quantile(values.imag, probabilities, axis=0, method="weibull")
        return ends[0], ends[1]

    def columns(self, level: float | None = DEFAULT_LEVEL) -> dict[str, Array]:
        """Return the columns of the table by name, without the interval if the level is None.

        :meta private:
        """
        values = np.array([flattened(draw) for draw in self._draws])
        columns = {"estimate": flattened(self._plain_estimate), "standard_error": values.std(axis=0, ddof=1)}
        if level is not None:
            columns["low"], columns["high"] = self._ends(values, level)
        return columns

    def to_frame(self, level: float = DEFAULT_LEVEL) -> pandas.DataFrame:
        """Return a pandas DataFrame with a row for each entry of the estimate.

        Parameters
        ----------
        level : float

        Returns
        -------
        DataFrame
            Its columns are ``estimate``, ``standard_error``, ``low`` and ``high``.
        """
        return optional_module("pandas", "tutorials").DataFrame(self.columns(level), index=self.names)

    def _columns(self) -> Columns:
        columns = self.columns(DEFAULT_LEVEL if self.has_intervals else None)
        headings = ["estimate", "standard error", "2.5 %", "97.5 %"]
        texts = [[f"{value + 0:.4g}" for value in column] for column in columns.values()]
        return Columns(self.names, dict(zip(headings, texts)))

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        title = f"Bootstrap of a deepest estimate, with {len(self._draws)} draws"
        if self._n_groups:
            title += f" of {self._n_groups} groups"
        return title, [("note", note) for note in self.notes]


def _stacked(candidates: list[Any]) -> Any:
    """Stack plain candidates along a new first axis, part by part."""
    if isinstance(candidates[0], tuple):
        return tuple(_stacked(list(parts)) for parts in zip(*candidates))
    if candidates[0] is None:
        return None
    return np.array(candidates)


def entry_names(estimate: Any, template: Any, problem: Problem, compiled: Compiled) -> list[Any]:
    """Name the entries of a plain estimate by the labels of its `template`, or else by the directions'."""
    if isinstance(estimate, tuple):
        if not isinstance(template, tuple | list) or len(template) != len(estimate):
            template = [None] * len(estimate)
        names = []
        for index, (part, labelled) in enumerate(zip(estimate, template)):
            prefix = f"part {index}"
            if part is not None and np.size(part) == 1 and not is_labelled(labelled):
                names.append(prefix)
            elif part is not None:
                names += [f"{prefix}: {name}" for name in _names_in_part(part, labelled, problem, compiled)]
        return names
    if is_labelled(template) and data(template).shape == np.shape(estimate):
        return names_of_entries(np.shape(estimate), data(template).labels)
    shape = np.shape(estimate)
    # A direction of the candidate's shape, or a vector beside a scatter matrix, has the same entries.
    matches = []
    for direction, labels in zip(problem.directions, compiled.entry_labels):
        if labels and direction.shape == shape:
            matches.append(labels)
        elif labels and len(labels) == 1 and 2 * direction.shape == shape:
            matches.append([labels[0], labels[0]])
    if len(matches) == 1:
        return names_of_entries(shape, matches[0])
    return names_of_entries(shape, None)


def _names_in_part(part: Any, template: Any, problem: Problem, compiled: Compiled) -> list[Any]:
    """Name the entries of one part of a tuple, whose labels can come only from its own template."""
    if isinstance(part, tuple) or is_labelled(template):
        return entry_names(part, template, problem, compiled)
    return names_of_entries(np.shape(part), None)
