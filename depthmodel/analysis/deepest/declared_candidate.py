"""A declared candidate, on which directions can be tried without a solve."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import agree, flattened, relabelled
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.final_solve import solve_by
from depthmodel.errors import DepthError
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.spaces import Space
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import AGREEMENT

_RECALLED = 600  # The witnesses that are tried on a candidate. Older ones are of candidates far away.
_RECALLED_IF_COSTLY = 10  # Half of these go into a surrogate, whose every neighbour has to try them too.
_BLOCK_ENTRIES = 2**20  # The margins that are held at once: 8 MB.


class OutOfTime(Exception):
    """The search's deadline has passed."""


@dataclass(frozen=True, eq=False)
class Search:
    """What all climbs share.

    Attributes
    ----------
    depth : DepthFunction
    space : Space
    start
        The first candidate, as plain arrays.
    labelled
        A candidate in whose containers and labels the notion gets all others, or None.
    is_own : bool
        Whether a problem's ``candidate`` is the user's, and not one that a wrapper made of it.
    deadline : float
        On the clock of ``time.time``.
    """

    depth: DepthFunction
    space: Space
    start: Any
    labelled: Any
    is_own: bool
    deadline: float

    @property
    def is_out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return time.time() > self.deadline

    @property
    def is_in_one_piece(self) -> bool:
        """Whether the space has no separate pieces to jump between."""
        return type(self.space).jump is Space.jump

    def check_time(self) -> None:
        """Raise `OutOfTime` past the deadline."""
        if self.is_out_of_time:
            raise OutOfTime

    def declare(self, candidate: Any) -> Problem:
        """Return the problem of a plain candidate."""
        return self.depth.declare(relabelled(candidate, self.labelled))

    def probe(self, candidate: Any, admit: bool = True) -> "Probe | None":
        """Return the probe of a candidate's nearest member, or None if the space or the notion refuses it."""
        if not np.isfinite(flattened(candidate)).all():
            return None
        try:
            return Probe(self, self.space.admit(candidate) if admit else candidate)
        except (DepthError, np.linalg.LinAlgError):
            return None


class Probe:
    """A candidate with its compiled problem. Directions are flat, and stacked as rows."""

    def __init__(self, search: Search, candidate: Any) -> None:
        self.search, settings = search, search.depth.settings
        self.candidate, self.problem = candidate, search.declare(candidate)
        if search.is_own and not _is_unchanged(candidate, cleaned := self.problem.candidate):
            # Go on from the candidate as the notion cleaned it. Its problem must be the one it gives.
            self.candidate, self.problem = cleaned, search.declare(cleaned)
        self.compiled = self.problem.compile(solver=settings.solver, shortcuts=settings.shortcuts)
        self.is_counting = not {"smooth phi", "statistic"} & self.compiled.features
        distances = self.problem.kink_distances
        if self.is_counting and distances is not None:
            # A gradient that only jumps has no slope to follow. Times its distance from the jump, it has.
            self.compiled = self.compiled.rescaled(np.where(distances > 0, distances, 1.0))

    def neighbour(self, candidate: Any, admit: bool = True) -> "Probe | None":
        """Return another candidate's probe, or None if it is refused or has other directions than this."""
        probe = self.search.probe(candidate, admit)
        return probe if probe and probe.compiled.size == self.compiled.size else None

    def tightest(self, witnesses: Array, limit: int) -> Array:
        """Return the recent witnesses that bound this candidate's count most tightly, the tightest last."""
        recent = witnesses[-_RECALLED:]
        if self.compiled.uses_cvxpy:
            recent, limit = witnesses[-_RECALLED_IF_COSTLY:], min(limit, _RECALLED_IF_COSTLY // 2)
        counts = np.concatenate([self.compiled.counts(block) for block in self.blocks(recent)])
        return recent[counts.argsort(kind="stable")[:limit][::-1]]

    def blocks(self, directions: Array) -> list[Array]:
        """Split directions into blocks whose margins take a few megabytes."""
        step = max(_BLOCK_ENTRIES // len(self.compiled.weights()), 1)
        return [directions[start : start + step] for start in range(0, len(directions), step)]

    def solve(self, start: Array, **settings: Any) -> Result:
        """Solve from a direction, within the time that is left."""
        self.compiled.assign(start)
        return solve_by(self.search.depth, self.problem, self.search.deadline, **settings)


def _is_unchanged(candidate: Any, cleaned: Any) -> bool:
    ours, theirs = flattened(candidate), flattened(cleaned)
    return agree(candidate, cleaned, AGREEMENT) and np.count_nonzero(ours) == np.count_nonzero(theirs)
