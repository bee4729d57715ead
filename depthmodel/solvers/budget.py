"""The two limits on a solve: the user's time limit, and a limit on the work of a method.

The time limit reads the clock. Work does not: a method counts the operations that it is about to do, and
prices them in nominal seconds, about their time on one core. The schedule decides by work alone, so without
a time limit a seed gives the same answer on a fast machine and on a slow one.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(BaseException):
    """The time limit has passed. Like Ctrl-C, it gets through a method's ``except Exception``."""


class OutOfWork(Exception):
    """A method has used the work that it was allowed."""


class Budget:
    """The time and the work that one solve has used, and the limit on each."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.time_limit = math.inf if time_limit is None else time_limit
        self.work = 0.0
        self.work_limit = math.inf

    @property
    def elapsed(self) -> float:
        """The seconds since the start."""
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        """The seconds until the time limit. They are negative once it has passed."""
        return self.time_limit - self.elapsed

    @property
    def work_left(self) -> float:
        """The work that is still allowed."""
        return self.work_limit - self.work

    def check(self) -> None:
        """Raise `OutOfTime` if the time limit has passed."""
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
        """Limit the work of a ``with`` block, within any limit that already holds."""
        outer_limit = self.work_limit
        self.work_limit = min(outer_limit, self.work + work)
        try:
            yield
        finally:
            self.work_limit = outer_limit
