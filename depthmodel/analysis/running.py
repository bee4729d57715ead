"""Declare and solve on a user's behalf, in parallel and with a progress bar."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import joblib
from tqdm import tqdm

from depthmodel.borrowing import next_cvxpy_id, skip_cvxpy_ids
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.settings import Settings
from depthmodel.problem import Problem
from depthmodel.reports.result import Result


class UnknownOptionError(InputError, TypeError):
    """A keyword that neither the notion nor the solver takes. No candidate is to blame for it."""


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
        try:
            problem = self.function(candidate, *self.data, **self.options)
        except TypeError as error:
            # A notion may hand its options on, so its signature cannot tell which ones it takes.
            for name in self.options:
                if f"unexpected keyword argument '{name}'" in str(error):
                    close = difflib.get_close_matches(name, [*Settings.names(), "weights", "phi"], 1)
                    remedy = f"Did you mean {close[0]}?" if close else "Correct it or leave it out."
                    raise UnknownOptionError(
                        f"The option {name} is unknown to the notion and to the solver. {remedy}"
                    ) from error
            raise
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
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend can only return all outcomes at once
        parallel = joblib.Parallel(n_jobs)
    taken = _TakenIds(next_cvxpy_id())
    with progress_bar(len(tasks), label, progress) as bar:
        for taken_there, outcome, messages in parallel(
            joblib.delayed(_run)(taken, function, *task) for task in tasks
        ):
            taken_there.skip()
            for message in messages:
                notices.warn(message)
            bar.update()
            yield outcome


class _TakenIds:
    """The CVXPY ids that a process has used. Ids restart in each, and two variables with one id are one.

    They are skipped on the way to a worker, so that what a task makes differs from what it was sent.
    They are skipped on the way back too, because a reused worker may keep variables in its modules.
    """

    def __init__(self, below: int) -> None:
        self.below = below
        self.skip()

    def __reduce__(self) -> tuple[Any, ...]:
        # This runs before the task is unpickled, which can import a module that makes variables.
        return _TakenIds, (self.below,)

    def skip(self) -> None:
        # Without the test, this could undo a step that another thread's CVXPY has just taken.
        if next_cvxpy_id() < self.below:
            skip_cvxpy_ids(self.below)


def _run(taken: _TakenIds, function: Callable[..., Any], *task: Any) -> tuple[_TakenIds, Any, list[str]]:
    taken.skip()
    with notices.holding() as messages:
        outcome = function(*task)
    return _TakenIds(next_cvxpy_id()), outcome, messages
