"""Declare and solve on a user's behalf, in parallel and with a progress bar."""

import contextlib
import difflib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import joblib
from tqdm import tqdm

from depthmodel.analysis.keywords import SOLVER_KEYWORDS
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.settings import Settings, without_batching
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.typing import Notion
from depthmodel.utilities.cvxpy_objects import TakenIds

_PATIENCE = 2  # Seconds before a bar appears unasked, so that short calls stay silent.
_FEW_DIMENSIONS = 3


class UnknownOptionError(InputError, TypeError):
    """A keyword that neither the notion nor the solver takes. No candidate is to blame for it."""


class DepthFunction:
    """A notion with its data, its options and the settings of its solves: a function of the candidate.

    A caller that `takes_many` finds any method for many problems at once in `together`.
    """

    def __init__(
        self,
        notion: Notion,
        data: tuple,
        keywords: dict,
        solve_options: Mapping | None,
        takes_many: bool = False,
    ) -> None:
        self.notion, self.data, self.options = notion, data, dict(keywords)
        taken = {name: self.options.pop(name) for name in SOLVER_KEYWORDS if name in keywords}
        taken |= solve_options or {}
        self.together, taken = without_batching(taken) if takes_many else (None, taken)
        self.settings = Settings(**taken)

    def declare(self, candidate: Any, data: tuple | None = None, **options: Any) -> Problem:
        """Return the problem of a candidate, on other data or with other options if any are given."""
        try:
            problem = self.notion(candidate, *(self.data if data is None else data), **self.options | options)
        except TypeError as error:
            # A notion may hand its options on, so its signature cannot tell which ones it takes.
            for name in self.options:
                if f"unexpected keyword argument '{name}'" in str(error):
                    close = difflib.get_close_matches(name, [*SOLVER_KEYWORDS, "weights", "phi"], 1)
                    remedy = f"Did you mean {close[0]}?" if close else "Correct it or leave it out."
                    raise UnknownOptionError(
                        f"The option {name} is unknown to the notion and to the solver. {remedy}"
                    ) from error
            raise
        if not isinstance(problem, Problem):
            raise InputError(f"The notion returned {problem!r:.60}. It must return an unsolved dm.Problem.")
        return problem

    def solve(self, problem: Problem, **settings: Any) -> Result:
        """Solve as one of many: Ctrl-C ends them all, and the caller reports the result's warning."""
        if self.together and not _is_quickly_proven(problem):
            settings.setdefault("method", "alternating")
        with notices.holding():
            problem.solve(**vars(self.settings) | settings)
        assert problem.result is not None
        if problem.result.stopped == "interrupted":
            raise KeyboardInterrupt
        return problem.result


def _is_quickly_proven(problem: Problem) -> bool:
    """Tell where a proof costs no more than a search: in few dimensions, and by a statistic's own program."""
    size = sum(direction.size for direction in problem.directions)
    return size <= _FEW_DIMENSIONS or problem.objective.statistic is not None


class ProgressBar:
    """A bar that by default appears only once the work has taken a while. Until then it costs nothing."""

    def __init__(self, total: int | None, label: str, progress: bool | None) -> None:
        self._options = {"total": total, "desc": label, "miniters": 0, "leave": False}
        self._appears = time.perf_counter() + _PATIENCE
        if progress is not None:
            self._appears = -math.inf if progress else math.inf
        self._done = 0
        self._bar: tqdm | None = None
        self.update(0)

    def update(self, steps: int = 1) -> None:
        """Count steps that are done."""
        if self._bar is None and time.perf_counter() >= self._appears:
            self._bar = tqdm(initial=self._done, **self._options)
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)

    def close(self) -> None:
        """Take the bar off the screen."""
        if self._bar is not None:
            self._bar.close()


def progress_bar(total: int | None, label: str, progress: bool | None) -> contextlib.closing[ProgressBar]:
    """Return a `ProgressBar` for a ``with`` block."""
    return contextlib.closing(ProgressBar(total, label, progress))


def is_serial(n_jobs: int | None) -> bool:
    """Tell whether joblib has just one worker."""
    return joblib.effective_n_jobs(n_jobs) == 1


def in_parallel(
    function: Callable[..., Any], tasks: list[tuple], n_jobs: int | None, label: str, progress: bool | None
) -> Iterator[Any]:
    """Yield ``function(*task)`` for each task, in order."""
    if not tasks:
        return
    if len(tasks) == 1 or is_serial(n_jobs):
        with progress_bar(len(tasks), label, progress) as bar:
            for task in tasks:
                yield function(*task)
                bar.update()
        return
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend can only return all outcomes at once
        parallel = joblib.Parallel(n_jobs)
    taken = TakenIds()
    with progress_bar(len(tasks), label, progress) as bar:
        for _, outcome, messages in parallel(joblib.delayed(_run)(taken, function, *task) for task in tasks):
            for message in messages:
                notices.warn(message)
            bar.update()
            yield outcome


def _run(taken: TakenIds, function: Callable[..., Any], *task: Any) -> tuple[TakenIds, Any, list[str]]:
    """Run a task in a worker, so that the variables which it makes differ from those it was sent."""
    # `taken` comes first, since unpickling the task can import a module that makes variables.
    with notices.holding() as messages:
        outcome = function(*task)
    return TakenIds(), outcome, messages  # A reused worker may keep variables in its modules.
