"""`Method`, the base class of every search and every proof.

A method is given a `Task`. It may refuse the task with a reason. Otherwise its `run` offers directions
through `Task.offer` and, if it is a proof, lower bounds through `Task.prove`. Users subclass it in their own
code, and the built-in methods are listed in ``methods.py``.

Each method has a *role*. A "search" finds witnesses, and a "proof" aims to raise the lower bound until it
meets the witness. The built-in methods have two more roles than a user's. A "structure" method settles a
special case before any search. A "bound" method proves lower bounds that may stop short of the depth.
"""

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
    description : str
        What printed results call the method, as in "proven by an angular sweep". By default its `name`.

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
    description = ""

    @property
    def name(self) -> str:
        """What error messages and `Compiled.methods` call the method. By default the name of its class."""
        return type(self).__name__

    @property
    def finds_witness(self) -> bool:
        """Whether this proof finds the best direction itself, and so gains nothing from a search before it.

        :meta private:
        """
        return False

    @property
    def speciality(self) -> str | None:
        """The feature that this proof is made for. Its refusal of other problems is not shown to users.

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
        """Run as a generator, which yields wherever another proof may take a turn. By default it never does.

        :meta private:
        """
        self.run(task)
        yield from ()


def built_in(run: Callable[[Any, Task], None]) -> Callable[[Any, Task], None]:
    """Decorate the run of a built-in proof, so that it is trusted even if a user's method calls it."""

    @functools.wraps(run)
    def trusted_run(method: Any, task: Task) -> None:
        with task.trusting(True):
            run(method, task)

    return trusted_run


def unhandled(method: Method, task: Task) -> str | None:
    """Return a refusal if the problem has a feature that a proof does not declare. A search handles any."""
    for feature, why in task.declared.features.items():
        if feature not in method.handles and method.role in ("bound", "proof"):
            return why
    return None


def refusal_of(method: Method, task: Task) -> str | None:
    """Say why a method does not apply, from its `handles` and then from its own `refusal`, or return None."""
    return unhandled(method, task) or method.refusal(task)


def description_of(method: Method) -> str:
    """Return what printed results call a method."""
    return method.description or method.name
