"""Declare and solve problems on a user's behalf, in parallel and with a progress bar.

Every analysis is given a notion, data and options, and needs the depths of candidates of its own choice.
`DepthFunction` binds the three together, so that only the candidate is left to pass. `in_parallel` runs many
such tasks through joblib, and brings the workers' warnings back to the user's process. `ProgressBar` stays
hidden during short calls.

`depthmodel.evaluate` describes ``method="joint"`` and ``"batched"``, which solve many problems at once.
"""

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

# By default a progress bar appears only after this many seconds, so that short calls stay silent.
_PROGRESS_DELAY = 2
# If the directions have at most this many entries in all, a proof costs no more than a search.
_MAX_QUICK_PROOF_SIZE = 3


class UnknownOptionError(InputError, TypeError):
    """A keyword that neither the notion nor the solver takes. No candidate is to blame for it."""


class DepthFunction:
    """A notion with its data, its options and the settings of its solves: a function of the candidate.

    Parameters
    ----------
    notion : callable
    data : tuple
        The notion's arguments after the candidate.
    keywords : dict
        The user's keywords. Those of `Problem.solve` go to the solver, but for ``warm_start``. The others go
        to the notion.
    solve_options : mapping or None
        Further keywords for the solver.
    takes_many : bool
        Whether the caller solves many problems, and so accepts ``method="joint"`` and ``"batched"``.

    Attributes
    ----------
    options : dict
        The keywords for the notion.
    settings : Settings
        The keywords for the solver.
    joint_method : {"joint", "batched", None}
        The method for many problems at once that the user asked for. ``settings.method`` is then "auto".
    """

    def __init__(
        self,
        notion: Notion,
        data: tuple,
        keywords: dict,
        solve_options: Mapping | None,
        takes_many: bool = False,
    ) -> None:
        self.notion = notion
        self.data = data
        self.options = dict(keywords)
        solver_keywords = {name: self.options.pop(name) for name in SOLVER_KEYWORDS if name in keywords}
        solver_keywords |= solve_options or {}
        self.joint_method: str | None = None
        if takes_many:
            self.joint_method, solver_keywords = without_batching(solver_keywords)
        self.settings = Settings(**solver_keywords)

    def declare(self, candidate: Any, data: tuple | None = None, **options: Any) -> Problem:
        """Return the problem of a candidate, on other data or with other options if any are given."""
        if data is None:
            data = self.data
        try:
            problem = self.notion(candidate, *data, **self.options | options)
        except TypeError as error:
            self._raise_if_unknown_option(error)
            raise
        if not isinstance(problem, Problem):
            raise InputError(f"The notion returned {problem!r:.60}. It must return an unsolved dm.Problem.")
        return problem

    def _raise_if_unknown_option(self, error: TypeError) -> None:
        """Raise `UnknownOptionError` if the notion's `error` is about one of the user's keywords.

        A notion may hand its options on to another function, so its signature cannot tell which it takes.
        """
        for name in self.options:
            if f"unexpected keyword argument '{name}'" in str(error):
                similar = difflib.get_close_matches(name, [*SOLVER_KEYWORDS, "weights", "phi"], 1)
                remedy = "Correct it or leave it out."
                if similar:
                    remedy = f"Did you mean {similar[0]}?"
                raise UnknownOptionError(
                    f"The option {name} is unknown to the notion and to the solver. {remedy}"
                ) from error

    def solve(self, problem: Problem, **settings: Any) -> Result:
        """Solve one problem of many, with any `settings` in place of the user's.

        Ctrl-C is raised again, so that it ends the whole analysis and not only this solve. No warning is
        shown: it is up to the caller to report ``result.warning``.
        """
        # Under "joint" or "batched" the user wants speed, so a problem that is solved alone gets no slow
        # proof.
        if self.joint_method and not _is_quickly_proven(problem):
            settings.setdefault("method", "alternating")
        with notices.collecting():
            problem.solve(**vars(self.settings) | settings)
        assert problem.result is not None
        if problem.result.stopped == "interrupted":
            raise KeyboardInterrupt
        return problem.result


def _is_quickly_proven(problem: Problem) -> bool:
    """Tell whether a proof costs no more than a search.

    That is so in few dimensions, and for a statistic, which may come with an exact method.
    """
    size = sum(direction.size for direction in problem.directions)
    return size <= _MAX_QUICK_PROOF_SIZE or problem.objective.statistic is not None


class ProgressBar:
    """A progress bar that costs nothing until it appears.

    It appears at once if `progress` is True, never if it is False, and after a delay if it is None.
    """

    def __init__(self, total: int | None, label: str, progress: bool | None) -> None:
        self._options = {"total": total, "desc": label, "miniters": 0, "leave": False}
        self._appears_at = time.perf_counter() + _PROGRESS_DELAY
        if progress:
            self._appears_at = -math.inf
        elif progress is not None:
            self._appears_at = math.inf
        self._done = 0
        self._bar: tqdm | None = None
        self.update(0)

    def update(self, steps: int = 1) -> None:
        """Count steps that are done, and show the bar if its time has come."""
        if self._bar is None and time.perf_counter() >= self._appears_at:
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
    """Yield ``function(*task)`` for each task, in order, under a progress bar with the given `label`."""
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
    except ValueError:  # The multiprocessing backend can only return all outcomes at once.
        parallel = joblib.Parallel(n_jobs)
    taken_ids = TakenIds()
    calls = (joblib.delayed(_run_in_worker)(taken_ids, function, *task) for task in tasks)
    with progress_bar(len(tasks), label, progress) as bar:
        for _, outcome, messages in parallel(calls):
            for message in messages:
                notices.warn(message)
            bar.update()
            yield outcome


def _run_in_worker(
    taken_ids: TakenIds, function: Callable[..., Any], *task: Any
) -> tuple[TakenIds, Any, list[str]]:
    """Run a task, and return the CVXPY ids that the worker has used, the outcome, and the warnings.

    CVXPY numbers its variables afresh in each process, so two variables could get the same id. Unpickling
    `taken_ids` makes the worker skip the caller's ids. It is the first argument, because unpickling the task
    can import a module that makes variables. The worker's ids go back for the same purpose, since a worker
    that is used again may keep variables in its modules.
    """
    with notices.collecting() as messages:
        outcome = function(*task)
    return TakenIds(), outcome, messages
