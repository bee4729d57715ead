"""`Deepest`, the result of a search for the deepest candidate.

It keeps two questions apart. `status` says whether the estimate's own depth is proven. `is_maximum` says
whether it is also proven that no other candidate is deeper, which only a few searches can show.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from depthmodel.problem.result import Result
from depthmodel.typing import Candidate
from depthmodel.utilities.display import Facts, brief
from depthmodel.utilities.tolerances import AGREEMENT_RTOL


@dataclass(frozen=True, eq=False, repr=False)
class Deepest(Facts):
    """The deepest candidate that was found. Unless `is_maximum`, a deeper one may exist.

    Attributes
    ----------
    estimate
        An array, or a tuple of them. For a catalogue notion it follows the order of the data's columns.
        A notion of your own gets it in the start's labelled container, if there was one.
    result : Result
        The final solve of the estimate, with its witness.
    start_depth : float
        The depth of the candidate at which the search began.
    solves : int
        The number of depths that were computed.
    seconds : float
    upper_bound : float
        It is proven that no candidate is deeper than this. It is infinite if nothing is known.
    stopped : {None, "time_limit", "interrupted"}
        Why the search ended early.
    """

    estimate: Candidate
    result: Result
    start_depth: float
    solves: int
    seconds: float
    upper_bound: float = math.inf
    stopped: str | None = None

    @property
    def depth(self) -> float:
        """The depth of the estimate."""
        return self.result.depth

    @property
    def status(self) -> str:
        """Whether the estimate's own depth is ``"exact"`` or an ``"upper_bound"``."""
        return self.result.status

    @property
    def notes(self) -> list[str]:
        """The notes of `result`, which also say what the search left out because of the problem's size."""
        return self.result.notes

    @property
    def details(self) -> dict[str, Any]:
        """What the notion reports about the estimate, such as its support."""
        return self.result.details

    @property
    def is_maximum(self) -> bool:
        """Whether it is proven that no candidate is deeper than the estimate."""
        return self.status == "exact" and self.depth >= self.upper_bound - AGREEMENT_RTOL

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        parts = self.estimate if isinstance(self.estimate, tuple) else (self.estimate,)
        result = self.result
        if self.is_maximum:
            maximum = "proven: no candidate is deeper"
        elif self.upper_bound < 1:
            maximum = f"not proven: between {result.lower_bound:.6g} and {self.upper_bound:.6g}"
        else:
            maximum = "not proven: a deeper candidate may exist"
        proof = "proven" if self.status == "exact" else "not proven: it may be lower"
        stopped = f", stopped: {self.stopped}" if self.stopped else ""
        facts = [
            ("estimate", ", ".join(map(brief, parts))),
            ("its depth", f"{result.count:.10g} of {result.total:.10g}, {proof}"),
            ("the maximum", maximum),
            ("depth of the start", f"{self.start_depth:.6g}"),
            ("work", f"{self.solves} solves in {self.seconds:.3g} s{stopped}"),
        ]
        facts += [("note", note) for note in self.notes]
        verdict = "the proven maximum" if self.is_maximum else "the best found"
        return f"Deepest estimate, of depth {self.depth:.6g} ({verdict})", facts
