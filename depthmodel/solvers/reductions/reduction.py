"""`Reduction`: the interface of a transformation that turns a problem into simpler parts.

Each part is again a `Subproblem`, so reductions can be chained. A method lists those that it needs in a call
of `reduce`, and then has to handle only the simple parts.
"""

from abc import ABC, abstractmethod

from depthmodel.solvers.subproblem import Subproblem


class Reduction(ABC):
    """Turns a problem into simpler parts.

    A direction of a part maps back to the problem by that part's `Subproblem.lift`. If each part has a lower
    bound, the least of them is a lower bound for the problem. A subclass states any exception to that.
    """

    @abstractmethod
    def accepts(self, problem: Subproblem) -> bool:
        """Tell whether the problem has anything for this reduction to simplify."""

    @abstractmethod
    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the parts, or raise `NotProvableError` with the reason why the problem cannot be reduced."""


def reduce(problem: Subproblem, *chain: Reduction) -> list[Subproblem]:
    """Apply each reduction in turn to every part that it accepts, and return the final parts."""
    parts = [problem]
    for reduction in chain:
        new_parts = []
        for part in parts:
            if reduction.accepts(part):
                new_parts.extend(reduction.apply(part))
            else:
                new_parts.append(part)
        parts = new_parts
    return parts
