"""The outcome of a solve."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from depthmodel.compiler.declaration import Declaration
from depthmodel.errors import InputError
from depthmodel.solvers.incumbent import Progress
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import assign, borrowed
from depthmodel.utilities.display import Facts, brief
from depthmodel.verifier.slack_step import Optimum, confirm_optimum
from depthmodel.verifier.witness import Claim, Rejected, check_witness


@dataclass(frozen=True, eq=False, repr=False)
class Result(Facts):
    """A depth with its witness.

    A pickle serves workers that run the same version of depthmodel. It is not a storage format.

    Attributes
    ----------
    value : float
        The depth that the witness attains, and so an upper bound. It can be too low where a defending slack
        is searched on a grid, or where a statistic's margins are mostly rounding.
    lower_bound : float
        A proven bound on the same scale. A set of directions that is thinner than the data's errors counts
        as a tie, so the bound can be above the depth of the stored numbers.
    status : {"exact", "upper_bound"}
        ``"exact"`` if the two have met.
    count, total : float
        The numerator and the denominator of `value`. The total is n, the sum of the weights, or its
        square for a product of counts. For a statistic it is 1.
    margins : ndarray
        Each sample's margin at the witness, with ties set to zero.
    counted : ndarray
        The positions of the samples that add to `count`. For a statistic, all that have a weight.
    history : list
        ``(seconds, value, lower_bound, stage)`` each time a bound moved.
    seconds : float
        The time of the solve, compilation included. In a batch that includes work on the other candidates.
    stopped : {None, "time_limit", "interrupted"}
        Why the solve ended early.
    details : dict
        What the notion reports, such as the support or the rank that it used.
    notes : list of str
        What was adjusted in the input, what failed underneath, and why there is no proof.
    warning : str or None
        Why this is probably not the depth that was wanted, as when it is 0 whatever the candidate.
    account : dict
        What took the slack step and the direction step, and what proved the bound, in words.
    direction : ndarray
        The witness's directions as one flat vector, the form that `Compiled` takes.
    labels : sequence or None
        The samples' labels, in the order of `margins`.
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
    account: dict[str, str]
    direction: Array
    labels: Sequence[Hashable] | None
    _declaration: Declaration
    _claim: Claim
    _defence: Optimum | None

    @property
    def witness(self) -> dict[str, Array]:
        """The value of each direction and slack, by name."""
        names = [variable.name() for variable, _ in self._claim.variables]
        return {
            name if names.count(name) == 1 else f"{name}#{variable.id}": value
            for name, (variable, value) in zip(names, self._claim.variables)
        }

    def value_of(self, variable: cp.Variable) -> Array:
        """Return a direction's or a slack's value in this result, whatever was solved since.

        Parameters
        ----------
        variable : cp.Variable or Direction

        Returns
        -------
        ndarray
        """
        for own, value in self._claim.variables:
            if (own.id, own.shape) == (variable.id, variable.shape):
                return value
        raise InputError(f"{variable.name()} is not in this problem. Pass one of its directions or slacks.")

    def verify(self) -> bool:
        """Repeat the check that the solve made, with the parameters at the values that they had then.

        Returns
        -------
        bool
            Whether the direction is admissible, the slack is feasible, they attain `value`, and CVXPY
            finds no better defending slack. That last is asked only for a monotone objective, and a set
            that the solve could check. The proof behind `lower_bound` is not repeated.
        """
        declaration, parameters = self._declaration, self._claim.parameters
        try:
            with borrowed(parameter for parameter, _ in parameters):
                assign(parameters)
                check_witness(declaration.objective, declaration.constraints, self._claim)
                if self._defence is not None:
                    confirm_optimum(declaration.slacks, declaration.slack_constraints, self._defence)
        except Rejected:
            return False
        return True

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [
            ("count", f"{self.count:.10g} of {self.total:.10g}"),
            ("lower bound", f"{self.lower_bound:.6g}"),
            *((name, brief(value)) for name, value in [*self.witness.items(), *self.details.items()]),
            *self.account.items(),
            ("time", f"{self.seconds:.3g} s" + (f", stopped: {self.stopped}" if self.stopped else "")),
            *(("note", note) for note in [*self.notes, self.warning] if note),
        ]
        return f"Depth {self.value:.6g} ({self.status})", facts
