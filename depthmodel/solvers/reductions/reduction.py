"""The interface of a reduction."""

from abc import ABC, abstractmethod

from depthmodel.solvers.subproblem import Subproblem


class Reduction(ABC):
    """Turns a problem into simpler parts.

    A direction of a part maps back by that part's `Subproblem.lift`. Bounds map back by their least:
    no direction of the problem counts less than every direction of every part.
    """

    @abstractmethod
    def accepts(self, problem: Subproblem) -> bool:
        """Tell whether there is anything to reduce."""

    @abstractmethod
    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the parts, or raise `NotProvableError` with the reason why there are none."""


def reduce(problem: Subproblem, *chain: Reduction) -> list[Subproblem]:
    """Apply each reduction in turn, to every part that it accepts."""
    parts = [problem]
    for reduction in chain:
        groups = [reduction.apply(part) if reduction.accepts(part) else [part] for part in parts]
        parts = [part for group in groups for part in group]
    return parts
