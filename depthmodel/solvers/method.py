"""`Method`: what every search and every proof is."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any

from depthmodel.solvers.task import Task


class Method:
    """The base of searches and proofs. Pass an instance as ``method=`` to `Problem.solve`.

    A subclass defines `run`. Nothing is taken at its word: each direction that it offers is made
    admissible and counted again, the best goes through the verifier, and our own methods try to refute
    any bound that it claims.

    Attributes
    ----------
    role : {"search", "proof"}
        A search offers directions. A proof also claims lower bounds.
    handles : collection of str
        For a proof, the `Task.features` that its argument covers. It refuses all others, those of later
        releases too.

    Examples
    --------
    >>> class RandomSearch(dm.Method):
    ...     def run(self, task):
    ...         task.offer(task.rng.normal(size=(1000, task.dimension)))
    >>> problem = dm.catalog.halfspace([4.4, 5.0], dm.datasets.stars().values)
    >>> problem.solve(method=RandomSearch()) == problem.solve(method="exact")
    True
    """

    role = "search"
    handles: Collection[str] = ()

    @property
    def name(self) -> str:
        """What accounts and messages call the method. By default the name of its class."""
        return type(self).__name__

    @property
    def finds_witness(self) -> bool:
        """Whether this proof gains nothing from a search before it.

        :meta private:
        """
        return False

    @property
    def speciality(self) -> str | None:
        """The feature without which this method is beside the point, and is left out of a refusal.

        :meta private:
        """
        return None

    def refusal(self, task: Task) -> str | None:
        """Say why the method does not apply.

        Parameters
        ----------
        task : Task

        Returns
        -------
        str or None
            A clause such as "it has more than two dimensions", or None if the method applies.
        """
        return None

    def cost(self, task: Task) -> float:
        """Estimate the work of a run, by which ``"auto"`` decides whether a listed proof is worth trying.

        Parameters
        ----------
        task : Task

        Returns
        -------
        float
            Nominal seconds.
        """
        return 0.0

    def run(self, task: Task) -> None:
        """Offer directions to the task and, in a proof, bounds.

        Parameters
        ----------
        task : Task
        """
        raise NotImplementedError(f"{self.name} does nothing. Define its run(self, task).")

    def steps(self, task: Task) -> Iterator[None]:
        """Run, and pause wherever another proof may take a turn. By default that is nowhere.

        :meta private:
        """
        self.run(task)
        yield from ()


def built_in(run: Callable[[Any, Task], None]) -> Callable[[Any, Task], None]:
    """Decorate the run of one of our proofs, whose bounds need no challenge when a user's method calls it."""

    @functools.wraps(run)
    def trusted_run(method: Any, task: Task) -> None:
        with task.trusting(True):
            run(method, task)

    return trusted_run


def unhandled(method: Method, task: Task) -> str | None:
    """Name a feature of the problem that a proof does not declare. A search is safe on any."""
    for feature, why in task.declared.features.items():
        if feature not in method.handles and method.role in ("bound", "proof"):
            return why
    return None


def refusal_of(method: Method, task: Task) -> str | None:
    """Say why a method does not apply. Its own `refusal` need not repeat what it has declared."""
    return unhandled(method, task) or method.refusal(task)
