"""A candidate with its compiled problem, and the context that declares such candidates.

Declaring and compiling a problem is much cheaper than solving it. A compiled problem can already give its
influences, and its count along any known witness, which is an upper bound on the candidate's count. So the
search declares many candidates, each as a `DeclaredCandidate`, and solves few of them. The `SearchContext`
holds what is the same for all of them: the notion with its data, the space, and the deadline.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import are_close, flattened, with_labels_of
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.final_solve import solve_from_warm_start
from depthmodel.errors import DepthError
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.spaces import Chart, Space
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import block_slices
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# Only this many of the latest witnesses are tried on a candidate. Older ones belong to candidates far away.
_MAX_RECENT_WITNESSES = 600
# Only this many are tried if each takes a solve by CVXPY. At most half of them go into a linearisation,
# which has to try each again for every coordinate.
_MAX_RECENT_WITNESSES_CVXPY = 10
# At most this many margins are held at once, which take 8 MB.
_MAX_BLOCK_ENTRIES = 2**20


class DeadlinePassed(Exception):
    """The deadline of the search for the deepest candidate has passed."""


@dataclass(frozen=True, eq=False)
class SearchContext:
    """What all local searches of one call of `deepest` share.

    Attributes
    ----------
    depth : DepthFunction
    space : Space
        The set of candidates.
    start
        The first candidate, as plain arrays.
    label_template
        A candidate whose containers and labels every other candidate gets before the notion sees it, or None.
    is_candidate_recorded : bool
        Whether ``Problem.candidate`` records the notion's argument, at most cleaned of rounding errors. That
        is not so if the notion transforms its argument and then calls another notion.
    total : float
        The start's total weight. Every count of the search is scaled to be a part of this total, so that
        counts can be compared even if the weights move with the candidate.
    needs_secants : bool
        Whether the weights move with the candidate, or some rows are simulated at it. A linearisation of the
        margins then cannot predict the counts, and `secant_moves` and `weighted_refits` take its place.
    deadline : float
        A value of ``time.time``.
    """

    depth: DepthFunction
    space: Space
    start: Any
    label_template: Any
    is_candidate_recorded: bool
    total: float
    needs_secants: bool
    deadline: float

    @property
    def is_out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return time.time() > self.deadline

    @property
    def is_in_one_piece(self) -> bool:
        """Whether the space has no separate pieces to jump between, such as the supports of a sparse fit."""
        return type(self.space).jump is Space.jump

    def count_of(self, result: Result) -> float:
        """Return a result's count as a part of `total`."""
        return result.count * (self.total / result.total)

    def check_time(self) -> None:
        """Raise `DeadlinePassed` if the deadline has passed."""
        if self.is_out_of_time:
            raise DeadlinePassed

    def problem_of(self, candidate: Any) -> Problem:
        """Call the notion on a plain candidate."""
        return self.depth.declare(with_labels_of(candidate, self.label_template))

    def try_declare(self, candidate: Any, admit: bool = True) -> "DeclaredCandidate | None":
        """Declare a candidate, or return None if the space or the notion refuses it.

        If `admit` is true, the candidate is first moved to the nearest member of the space.
        """
        if not np.isfinite(flattened(candidate)).all():
            return None
        try:
            if admit:
                candidate = self.space.admit(candidate)
            return DeclaredCandidate(self, candidate)
        except (DepthError, np.linalg.LinAlgError):
            return None


class DeclaredCandidate:
    """A candidate with its compiled problem. Its methods take flat directions, stacked as rows.

    Attributes
    ----------
    context : SearchContext
    candidate
        As plain arrays.
    problem : Problem
    compiled : Compiled
    counts_signs : bool
        Whether the count depends only on the signs of the margins, as in a 0-1 depth. That is not so for a
        smooth discrepancy or a statistic.
    """

    def __init__(self, context: SearchContext, candidate: Any) -> None:
        self.context = context
        self.candidate = candidate
        self.problem = context.problem_of(candidate)
        if context.is_candidate_recorded and not _is_unchanged(candidate, self.problem.candidate):
            # The search goes on from the candidate as the notion has cleaned it. That candidate is declared
            # again, so that the problem is exactly the one that a user would get from it.
            self.candidate = self.problem.candidate
            self.problem = context.problem_of(self.candidate)

        settings = context.depth.settings
        compiled = self.problem.compile(solver=settings.solver, shortcuts=settings.shortcuts)
        self.compiled = compiled.with_total(context.total)
        self.counts_signs = not {"smooth phi", "statistic"} & self.compiled.features
        distances = self.problem.kink_distances
        if self.counts_signs and distances is not None:
            # The gradient of a piecewise linear loss only jumps, so it has no slope for the search to follow.
            # Multiplied by the sample's distance from the kink it has a slope, and no sign changes.
            self.compiled = self.compiled.rescaled(np.where(distances > 0, distances, 1.0))

    def chart(self) -> Chart:
        """Return the space's chart around this candidate."""
        return self.context.space.chart(self.candidate)

    def has_coordinates_of(self, other: "DeclaredCandidate") -> bool:
        """Tell whether the coordinates of another candidate's chart correspond to those of this one's."""
        if other.chart().dimension != self.chart().dimension:
            return False
        if other.context.is_in_one_piece:
            return True
        # The coordinates of a sparse candidate are those of its support.
        return np.array_equal(flattened(other.candidate) == 0, flattened(self.candidate) == 0)

    def declare_other(self, candidate: Any, admit: bool = True) -> "DeclaredCandidate | None":
        """Declare another candidate on which this one's witnesses can be tried.

        Return None if it is refused, or if its flat directions have another length.
        """
        other = self.context.try_declare(candidate, admit)
        if other is None or other.compiled.size != self.compiled.size:
            return None
        return other

    def tightest_witnesses(self, witnesses: Array, limit: int) -> Array:
        """Return up to `limit` recent witnesses that give this candidate the least counts, the best last."""
        recent = witnesses[-_MAX_RECENT_WITNESSES:]
        if self.compiled.uses_cvxpy:
            recent = witnesses[-_MAX_RECENT_WITNESSES_CVXPY:]
            limit = min(limit, _MAX_RECENT_WITNESSES_CVXPY // 2)
        counts = np.concatenate([self.compiled.counts(block) for block in self.split_into_blocks(recent)])
        return recent[counts.argsort(kind="stable")[:limit][::-1]]

    def split_into_blocks(self, directions: Array) -> list[Array]:
        """Split directions into blocks whose margins take a few megabytes."""
        size = _MAX_BLOCK_ENTRIES // len(self.compiled.weights())
        return [directions[block] for block in block_slices(len(directions), size)]

    def solve(self, direction: Array, **settings: Any) -> Result:
        """Solve the candidate's depth from a starting direction, within the time that is left."""
        self.compiled.assign(direction)
        return solve_from_warm_start(self.context.depth, self.problem, self.context.deadline, **settings)


def random_directions(compiled: Compiled, count: int, rng: np.random.Generator) -> Array:
    """Return `count` flat directions as rows, each a random combination of the problem's axes."""
    axes = compiled.axes(count)
    return rng.normal(size=(count, len(axes))) @ axes


def _is_unchanged(candidate: Any, cleaned: Any) -> bool:
    """Tell whether cleaning has changed a candidate by no more than rounding, and set no entry to zero."""
    has_same_nonzeros = np.count_nonzero(flattened(candidate)) == np.count_nonzero(flattened(cleaned))
    return are_close(candidate, cleaned, AGREEMENT_RTOL) and has_same_nonzeros
