"""`mean` and `minimum`, which make one depth of several.

Each part keeps its own directions and slacks, and is solved and verified by itself. The bounds of the whole
are the mean or the minimum of the parts' bounds. To the analyses, a combined problem looks like any other:
its flat direction and its rows are those of the parts, end to end.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs import notices
from depthmodel.inputs.data import read_sample_weights
from depthmodel.inputs.settings import Settings
from depthmodel.language.margin import Margin
from depthmodel.language.objective import Depth
from depthmodel.problem.combined_compiled import Combination, CombinedCompiled
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.problem.summary import PrintedRows
from depthmodel.solvers.incumbent import Progress
from depthmodel.solvers.unproven import NOT_PROVEN
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.display import brief


def mean(problems: Iterable[Problem], weights: ArrayLike | None = None) -> Problem:
    """Declare the weighted mean of several depths.

    Parameters
    ----------
    problems : iterable of Problem
        Each has directions and slacks of its own, even if it shares their variables with another.
    weights : array_like, optional
        One nonnegative number for each problem. They are divided by their sum.

    Returns
    -------
    Problem
        Its depth is exact if that of each part with a weight is. It has the problems in ``parts``, and its
        result has their results in ``parts``.

    Examples
    --------
    >>> parts = [dm.catalog.halfspace(point, [1, 2, 3, 4]) for point in (1, 2)]
    >>> problem = dm.mean(parts, weights=[3, 1])
    >>> problem.solve(), problem.status, [part.depth for part in problem.result.parts]
    (0.3125, 'exact', [0.25, 0.5])
    """
    parts = _read_problems(problems, "dm.mean")
    if weights is None:
        return CombinedProblem(parts, Combination(np.full(len(parts), 1 / len(parts))))
    values = read_sample_weights(weights).value
    if len(values) != len(parts):
        raise InputError(f"weights has {len(values)} entries. Pass one for each of the {len(parts)} parts.")
    values = values / values.max()
    return CombinedProblem(parts, Combination(values / values.sum()))


def minimum(problems: Iterable[Problem]) -> Problem:
    """Declare the least of several depths.

    Parameters
    ----------
    problems : iterable of Problem
        As for `mean`.

    Returns
    -------
    Problem
        Its depth is exact if no part has a lower bound below it. It has ``parts``, as for `mean`.

    Examples
    --------
    >>> dm.minimum([dm.catalog.halfspace(point, [1, 2, 3, 4]) for point in (1, 2)]).solve()
    0.25
    """
    return CombinedProblem(_read_problems(problems, "dm.minimum"), Combination(None))


def _read_problems(problems: Any, name: str) -> list[Problem]:
    if not isinstance(problems, Iterable):
        raise InputError(f"{name} got a {type(problems).__name__}. Pass a list of problems.")
    parts = list(problems)
    if not parts:
        raise InputError(f"{name} got no problem. Pass a list of one or more.")
    for part in parts:
        if not isinstance(part, Problem):
            raise InputError(f"{name} got {part!r:.60} in its list. Pass problems, and not their depths.")
    return parts


@dataclass(frozen=True, eq=False, repr=False)
class CombinedResult(Result):
    """The result of a mean or a minimum.

    Attributes
    ----------
    parts : list of Result
    shares : ndarray
        The weight of each part in `depth`. For a minimum, the least part has all of it.
    """

    parts: list[Result]
    shares: Array
    _name: str

    @property
    def witness(self) -> dict[str, Array]:
        """The witness of each part, with names such as ``"part 0: v"``."""
        return {
            f"part {index}: {name}": value
            for index, part in enumerate(self.parts)
            for name, value in part.witness.items()
        }

    def value_of(self, variable: cp.Variable) -> Array:
        """Return the value of a variable that occurs in just one part."""
        values = []
        for part in self._plain_parts():
            with contextlib.suppress(InputError):
                values.append(part.value_of(variable))
        if len(values) > 1:
            raise InputError("That variable has a value in several parts. Ask one of result.parts for it.")
        if not values:
            return super().value_of(variable)  # This raises the usual error.
        return values[0]

    def _plain_parts(self) -> Iterator[Result]:
        for part in self.parts:
            if isinstance(part, CombinedResult):
                yield from part._plain_parts()
            else:
                yield part

    def verify(self) -> bool:
        """Tell whether each part passes its own check, and the parts give `depth`."""
        depth = math.fsum(share * part.depth for share, part in zip(self.shares, self.parts))
        return math.isclose(depth, self.depth) and all(part.verify() for part in self.parts)

    def _facts(self) -> tuple[str, PrintedRows]:
        n_exact = sum(part.status == "exact" for part in self.parts)
        rows = [(f"{self._name} of", f"{len(self.parts)} depths, of which {n_exact} are exact")]
        if self.status != "exact":
            rows.append(("lower bound", f"{self.lower_bound:.6g}"))
        rows.append(("parts", brief(np.array([part.depth for part in self.parts]))))
        rows += [(name, brief(value)) for name, value in self.details.items()]
        rows.append(("time", self._time_text()))
        rows += [("note", note) for note in self.notes]
        return f"Depth {self.depth:.6g} ({self.status})", rows


class CombinedProblem(Problem):
    """What `mean` and `minimum` return. It has no declaration of its own."""

    def __init__(self, parts: list[Problem], combination: Combination) -> None:
        self.parts = parts
        self._combination = combination
        self._constraints = [constraint for part in parts for constraint in part.constraints]
        # `Compiled.assign` leaves a start for each part here, since the parts may share their variables.
        self._starts: list[Any] = []
        self.details = {}
        self.result = None
        self.skewness = next(filter(None, (part.skewness for part in parts)), None)
        self.asymmetry = next(filter(None, (part.asymmetry for part in parts)), None)
        self.candidate = None
        self.space = None
        if all(_is_same_candidate(part.candidate, parts[0].candidate) for part in parts):
            self.candidate = parts[0].candidate
            self.space = parts[0].space

    @functools.cached_property
    def objective(self) -> Depth:
        """A depth without a margin, which has the weights of all rows and the first part's `phi`."""
        return Depth(Margin(()), self.parts[0].objective.phi, weights=self.compile().weights())

    @property
    def directions(self) -> list[cp.Variable]:
        """The directions of all parts."""
        return [direction for part in self.parts for direction in part.directions]

    @property
    def slacks(self) -> list[cp.Variable]:
        """The slacks of all parts."""
        return [slack for part in self.parts for slack in part.slacks]

    @property
    def plain_parts(self) -> list[Problem]:
        """The plain problems within all parts."""
        return [plain for part in self.parts for plain in part.plain_parts]

    @property
    def with_fixed_subgradients(self) -> Problem:
        """The same combination of the parts with fixed subgradients."""
        parts = [part.with_fixed_subgradients for part in self.parts]
        if parts == self.parts:
            return self
        return CombinedProblem(parts, self._combination)

    @property
    def declaration(self) -> NoReturn:
        """Refuse, since only the parts have declarations."""
        name = self._combination.name
        raise DeclarationError(
            f"This takes a single problem, and not a {name} of depths. Apply it to each part."
        )

    @property
    def skewness_note(self) -> str | None:
        """The first of the parts' notes on skewed scores."""
        return next(filter(None, (part.skewness_note for part in self.parts)), None)

    @property
    def kink_distances(self) -> Array | None:
        """The parts' factors end to end, if each part has some."""
        distances = [part.kink_distances for part in self.parts]
        if any(part is None for part in distances):
            return None
        return np.concatenate(distances)  # type: ignore[arg-type]

    @functools.wraps(Problem.compile)
    def compile(self, *, verbose: bool = False, **options: Any) -> Any:  # noqa: D102
        parts = [part.compile(**options) for part in self.parts]
        compiled = CombinedCompiled(parts, self._combination, self._starts)
        if verbose:
            print(compiled)
        return compiled

    @functools.wraps(Problem.solve)
    def solve(self, *arguments: Any, **options: Any) -> Any:  # noqa: D102
        settings = Settings(*arguments, **options)
        starts = self._starts.copy()
        self._starts.clear()
        self.result = None
        began = time.perf_counter()
        results: list[Result] = []
        for index, part in enumerate(self.parts):
            part_settings = settings
            if any(result.stopped == "interrupted" for result in results):
                part_settings = replace(settings, time_limit=0)
            elif settings.time_limit is not None:
                seconds_left = max(settings.time_limit - (time.perf_counter() - began), 0)
                part_settings = replace(settings, time_limit=seconds_left / (len(self.parts) - index))
            if starts and settings.warm_start:
                starts[index]()
            with notices.collecting():
                part.solve(**vars(part_settings))
            assert part.result is not None
            results.append(part.result)
        self.result = _combined_result(results, self._combination, time.perf_counter() - began, self.details)
        if self.result.warning:
            notices.warn(self.result.warning)
        return self.result.depth

    def explain(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, since each part has directions of its own."""
        name = self._combination.name
        raise DeclarationError(
            f"A {name} of depths has one witness for each part. Explain one of its .parts."
        )

    def _facts(self) -> tuple[str, PrintedRows]:
        rows = [(f"{self._combination.name} of", f"{len(self.parts)} depths, which are in .parts")]
        if self._combination.weights is not None and np.ptp(self._combination.weights):
            rows.append(("weights", brief(self._combination.weights)))
        return "Depth problem", [*rows, ("depth", self._depth_text())]


def _is_same_candidate(first: Any, second: Any) -> bool:
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(_is_same_candidate, first, second))
    return isinstance(first, np.ndarray) and np.array_equal(first, second)


def _combined_result(
    parts: list[Result], combination: Combination, seconds: float, details: dict[str, Any]
) -> CombinedResult:
    """Combine the bounds of some results, and put their rows and their directions end to end."""
    depths = np.array([part.depth for part in parts])
    depth = float(combination.of(depths))
    lower_bound = float(combination.of(np.array([part.lower_bound for part in parts])))
    shares = combination.shares(depths)
    # These parts keep the whole from being proven.
    if combination.weights is None:
        unproven = [index for index, part in enumerate(parts) if part.lower_bound < depth]
    else:
        unproven = [index for index, part in enumerate(parts) if shares[index] and part.status != "exact"]

    notes = _notes_by_part(parts)
    if unproven:
        reason = parts[unproven[0]].notes[-1].removeprefix(NOT_PROVEN)
        notes.append(f"{NOT_PROVEN}in {len(unproven)} part(s), such as part {unproven[0]}, {reason}")
    warning = next((f"In part {at}: {part.warning}" for at, part in enumerate(parts) if part.warning), None)
    first_rows = np.cumsum([0] + [len(part.margins) for part in parts])
    counted = [first + part.counted for first, part, share in zip(first_rows, parts, shares) if share]
    stops = [part.stopped for part in parts if part.stopped]
    changes: dict[str, Any] = {
        "depth": depth,
        "lower_bound": lower_bound if unproven else depth,
        "status": "upper_bound" if unproven else "exact",
        "count": float(
            combination.of(np.array([part.count * (parts[0].total / part.total) for part in parts]))
        ),
        "margins": np.concatenate([part.margins for part in parts]),
        "counted": np.concatenate(counted),
        "history": [Progress(seconds, depth, lower_bound, "parts")],
        "seconds": seconds,
        "stopped": min(stops, default=None),  # An interruption comes before a time limit.
        "details": details,
        "notes": notes,
        "direction": np.concatenate([part.direction for part in parts]),
        "labels": None,
        "warning": warning,
        "account": {},
        "parts": parts,
        "shares": shares,
        "_name": combination.name,
    }
    return CombinedResult(**vars(parts[0]) | changes)


def _notes_by_part(parts: list[Result]) -> list[str]:
    """List each distinct note once, with the parts that have it. Reasons for a missing proof are left out."""
    parts_by_note: dict[str, list[int]] = {}
    for index, part in enumerate(parts):
        for note in part.notes:
            if not note.startswith(NOT_PROVEN):
                parts_by_note.setdefault(note, []).append(index)
    notes = []
    for note, indices in parts_by_note.items():
        if len(indices) == len(parts):
            notes.append(note)
        elif len(indices) == 1:
            notes.append(f"in part {indices[0]}: {note}")
        else:
            notes.append(f"in part {indices[0]} and {len(indices) - 1} more: {note}")
    return notes
