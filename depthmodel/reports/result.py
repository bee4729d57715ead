"""The outcome of a solve."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from depthmodel.compiler.rules import Declaration
from depthmodel.errors import InputError
from depthmodel.inputs.arrays import Array
from depthmodel.reports.display import Facts, brief
from depthmodel.reports.verification import is_valid
from depthmodel.solvers.judge import Progress


@dataclass(frozen=True, eq=False, repr=False)
class Result(Facts):
    """A depth with its witness.

    Attributes
    ----------
    value : float
        The depth that the witness attains. It is never below the true depth.
    lower_bound : float
        A proven bound on the same scale.
    status : {"exact", "upper_bound"}
        ``"exact"`` if the two have met.
    count, total : float
        The numerator and the denominator of `value`. The total is n, the sum of the weights, or its
        square for a product of counts.
    margins : ndarray
        Each sample's margin at the witness, with ties set to zero.
    counted : ndarray
        The positions of the samples that add to `count`.
    history : list
        ``(seconds, value, lower_bound, stage)`` each time a bound moved.
    seconds : float
        The time of the solve, compilation included.
    stopped : {None, "time_limit", "interrupted"}
        Why the solve ended early.
    details : dict
        What the notion reports, such as the support or the rank that it used.
    notes : list of str
        What was adjusted in the input, what failed underneath, and why there is no proof.
    warning : str or None
        The reason for a depth that is at its least whatever the candidate.
    """

    value: float
    lower_bound: float
    status: str
    count: float
    total: float
    margins: Array
    counted: Array
    history: list[Progress]
    seconds: float
    stopped: str | None
    details: dict[str, Any]
    notes: list[str]
    warning: str | None
    _declaration: Declaration
    _direction: Array
    _values: dict[int, Array]
    _uncertainty: Array | None

    @property
    def witness(self) -> dict[str, Array]:
        """The value of each direction and slack, by name."""
        variables = self._declaration.directions + self._declaration.slacks
        names = [variable.name() for variable in variables]
        return {
            name if names.count(name) == 1 else f"{name}#{variable.id}": self._values[variable.id]
            for name, variable in zip(names, variables)
        }

    def value_of(self, variable: cp.Variable) -> Array:
        """Return a direction's or a slack's value in this result, whatever was solved since."""
        if variable.id not in self._values:
            raise InputError(
                f"{variable.name()} is not in this problem. Pass one of its directions or slacks."
            )
        return self._values[variable.id]

    def verify(self) -> bool:
        """Check the witness against the declaration as it stands now.

        Returns
        -------
        bool
            Whether the direction is admissible, the slack is feasible, and they attain `value`. The
            proof behind `lower_bound` is not repeated.
        """
        return is_valid(self._declaration, self._values, self._uncertainty, self.value)

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [
            ("count", f"{self.count:.10g} of {self.total:.10g}"),
            ("lower bound", f"{self.lower_bound:.6g}"),
            *((name, brief(value)) for name, value in [*self.witness.items(), *self.details.items()]),
            ("time", f"{self.seconds:.3g} s" + (f", stopped: {self.stopped}" if self.stopped else "")),
            *(("note", note) for note in [*self.notes, self.warning] if note),
        ]
        return f"Depth {self.value:.6g} ({self.status})", facts
