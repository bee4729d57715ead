"""Limits on a solve: the user's clock, and a repeatable measure of work."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it gets through a method's ``except Exception``."""


class OutOfWork(Exception):
    """A method has used the work that it was allowed."""


class Budget:
    """Work is counted in nominal seconds, from the sizes of the operations and never from the clock."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.time_limit = math.inf if time_limit is None else time_limit
        self.work, self.work_limit = 0.0, math.inf

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        """Seconds until the limit. They are negative once it has passed."""
        return self.time_limit - self.elapsed

    @property
    def work_left(self) -> float:
        """The work that is still allowed."""
        return self.work_limit - self.work

    def check(self) -> None:
        """Raise `OutOfTime` if the limit has passed."""
        if self.remaining < 0:
            raise OutOfTime

    def spend(self, work: float) -> None:
        """Count work that is about to be done, or raise if either limit forbids it."""
        self.check()
        if self.work + work > self.work_limit:
            raise OutOfWork
        self.work += work

    @contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """Limit the work of a block, within any limit that already holds."""
        outer, self.work_limit = self.work_limit, min(self.work_limit, self.work + work)
        try:
            yield
        finally:
            self.work_limit = outer
