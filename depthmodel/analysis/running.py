"""Declare and solve on a user's behalf, in parallel and with a progress bar."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import joblib
from tqdm import tqdm

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import Array
from depthmodel.problem import Problem
from depthmodel.reports.result import Result
from depthmodel.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class Notion:
    """A notion with its data and its options."""

    function: Callable[..., Problem]
    data: tuple[Any, ...]
    options: dict[str, Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"The notion is {self.function!r:.60}. Pass a function, such as dm.catalog.halfspace."
            )

    def __call__(self, candidate: Any) -> Problem:
        """Declare the problem of a candidate."""
        problem = self.function(candidate, *self.data, **self.options)
        if not isinstance(problem, Problem):
            raise InputError(f"The notion returned {problem!r:.60}. It must return an unsolved dm.Problem.")
        return problem


def solved(problem: Problem, settings: Settings, starts: Iterable[Array] = ()) -> Result:
    """Solve as one of many: Ctrl-C ends them all, and the caller reports any warning."""
    result = problem._solve(settings, starts)
    if result.stopped == "interrupted":
        raise KeyboardInterrupt
    return result


def progress_bar(total: int | None, label: str, progress: bool | None) -> tqdm:
    """Return a bar that by default appears only after two seconds of work."""
    return tqdm(
        total=total,
        desc=label,
        disable=progress is False,
        delay=0 if progress else 2,
        miniters=0,
        leave=False,
    )


def in_parallel(
    function: Callable[..., Any], tasks: list[tuple], n_jobs: int | None, label: str, progress: bool | None
) -> Iterator[Any]:
    """Yield ``function(*task)`` for each task, in order."""
    with progress_bar(len(tasks), label, progress) as bar:
        for outcome in joblib.Parallel(n_jobs, return_as="generator")(
            joblib.delayed(function)(*t) for t in tasks
        ):
            bar.update()
            yield outcome
