"""`Result`, which holds the depth from one solve, its witness, and how both were obtained.

All result classes share one vocabulary: ``depth``, ``status``, ``notes`` and ``details``. The older names
``value``, ``warning`` and ``account`` still work, but the manual no longer teaches them.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from depthmodel.compiler.declaration import Declaration
from depthmodel.errors import InputError
from depthmodel.language.printing import describe
from depthmodel.problem.summary import PrintedRows, readable_rows
from depthmodel.solvers.incumbent import Progress
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import assign, borrowed
from depthmodel.utilities.display import Facts, brief, brief_with_labels
from depthmodel.verifier.slack_step import Optimum, confirm_optimum
from depthmodel.verifier.witness import Claim, Rejected, check_witness


@dataclass(frozen=True, eq=False, repr=False)
class Result(Facts):
    """A depth with its witness.

    A pickle serves workers that run the same version of depthmodel. It is not a storage format.

    Attributes
    ----------
    depth : float
        The depth that the witness attains, and so an upper bound. It can be too low where a defending slack
        is searched on a grid, or where a statistic's margins are mostly rounding.
    lower_bound : float
        A proven bound on the same scale. A set of directions that is thinner than the data's errors counts
        as a tie, so the bound can be above the depth of the stored numbers.
    status : {"exact", "upper_bound"}
        ``"exact"`` if `depth` and `lower_bound` have met.
    count, total : float
        The numerator and the denominator of `depth`. The total is n, the sum of the weights, or its
        square for a product of counts. For a statistic it is 1.
    margins : ndarray
        Each sample's margin at the witness, with ties set to zero.
    counted : ndarray
        The positions of the samples that add to `count`. For a statistic, all that have a weight.
    history : list
        A tuple of the seconds, the depth, the lower bound and the stage, for each time that a bound moved.
    seconds : float
        The time of the solve, compilation included. In a batch that includes work on the other candidates.
    stopped : {None, "time_limit", "interrupted"}
        Why the solve ended early.
    details : dict
        What the notion reports, such as the support or the rank that it used.
    notes : list of str
        What was adjusted in the input, what failed underneath, the text of any `DepthWarning`, and why
        there is no proof.
    direction : ndarray
        The witness's directions as one flat vector, the form that `Compiled` takes. If the margin has an
        offset, a last entry of 1 stands for it.
    labels : sequence or None
        The samples' labels, in the order of `margins`.
    """

    depth: float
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
    direction: Array
    labels: Sequence[Hashable] | None
    warning: str | None  # This is the note that is also raised as a `DepthWarning`.
    account: dict[str, str]  # These are the printed rows on the two steps and on the bound.
    _declaration: Declaration
    _claim: Claim
    _defending_optima: list[tuple[list[cp.Variable], list[cp.Constraint], Optimum]]
    _entry_labels: dict[int, list[Any]]

    @property
    def value(self) -> float:
        """Another name for `depth`.

        :meta private:
        """
        return self.depth

    @property
    def witness(self) -> dict[str, Array]:
        """The value of each direction and slack, under its CVXPY ``name()``."""
        names = [variable.name() for variable, _ in self._claim.variables]
        witness = {}
        for name, (variable, value) in zip(names, self._claim.variables):
            if names.count(name) > 1:
                name = f"{name}#{variable.id}"
            witness[name] = value
        return witness

    def value_of(self, variable: cp.Variable) -> Array:
        """Return a direction's or a slack's value in this result, whatever was solved since.

        Parameters
        ----------
        variable : cp.Variable or Direction

        Returns
        -------
        ndarray
        """
        for known, value in self._claim.variables:
            if (known.id, known.shape) == (variable.id, variable.shape):
                return value
        raise InputError(
            f"{describe(variable)} is not in this problem. Pass one of its directions or slacks."
        )

    def verify(self) -> bool:
        """Repeat the check that the solve made, with the parameters at the values that they had then.

        Returns
        -------
        bool
            Whether the direction is admissible, the slack is feasible, they attain `depth`, and CVXPY
            finds no better defending slack. The last test is made only for a monotone objective, and for a
            set that the solve could check. The proof behind `lower_bound` is not repeated.
        """
        declaration = self._declaration
        parameters = self._claim.parameters
        try:
            with borrowed(parameter for parameter, _ in parameters):
                assign(parameters)
                check_witness(declaration.objective, declaration.constraints, self._claim)
                for slacks, constraints, optimum in self._defending_optima:
                    confirm_optimum(slacks, constraints, optimum)
        except Rejected:
            return False
        return True

    def _facts(self) -> tuple[str, PrintedRows]:
        """List the count, the witness, the notion's details, what each step did, and the notes."""
        rows = []
        if self._declaration.objective.statistic is None:
            rows.append(("count", f"{self.count:.10g} of {self.total:.10g}"))
        account = dict(self.account)
        proof = account.pop("bound", None)
        if self.status != "exact":
            rows.append(("lower bound", ", ".join(filter(None, [f"{self.lower_bound:.6g}", proof]))))
        elif proof:
            rows.append(("exact", proof))
        for variable, value in self._claim.variables:
            labels = self._entry_labels.get(variable.id)
            rows.append((variable.name(), brief_with_labels(value, labels)))
        rows += [(name, brief(value)) for name, value in self.details.items()]
        rows += account.items()
        rows.append(("time", self._time_text()))
        rows += [("note", note) for note in self.notes]
        return f"Depth {self.depth:.6g} ({self.status})", readable_rows(self._declaration, rows)

    def _time_text(self) -> str:
        if self.stopped:
            return f"{self.seconds:.3g} s, stopped: {self.stopped}"
        return f"{self.seconds:.3g} s"
