"""Limits on a solve: the user's clock, and a repeatable measure of work."""

import math
import time


class OutOfTime(Exception):
    """The time limit has passed."""


class OutOfWork(Exception):
    """A proof has used its budget."""


class Meter:
    """Work is counted in nominal seconds, from the sizes of the operations and never from the clock."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.time_limit = math.inf if time_limit is None else time_limit
        self.work = 0.0
        self.budget = math.inf

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        """Seconds until the limit. They are negative once it has passed."""
        return self.time_limit - self.elapsed

    def check(self) -> None:
        """Raise `OutOfTime` if the limit has passed."""
        if self.remaining < 0:
            raise OutOfTime

    def spend(self, work: float) -> None:
        """Count work, and raise if either limit is passed."""
        self.work += work
        self.check()
        if self.work > self.budget:
            raise OutOfWork
