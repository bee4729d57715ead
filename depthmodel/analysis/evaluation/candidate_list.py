"""Solve many candidates: in a notion's own batches where it has them, and otherwise by declaring each."""

import contextlib
import copy
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import is_labelled
from depthmodel.analysis.depth_function import DepthFunction, in_parallel, is_serial, progress_bar
from depthmodel.analysis.evaluation.outcomes import (
    Outcome,
    batched_outcomes,
    block_outcomes,
    own_outcome,
    shared_outcome,
)
from depthmodel.errors import DeclarationError, DepthError
from depthmodel.inputs import notices
from depthmodel.inputs.data import Data, stored_data
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.stored_values import as_stored, is_guessed
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import runs
from depthmodel.utilities.tolerances import TINY

_BLOCK = 128  # A worker declares so many candidates, and solves them together.
_NEIGHBOURS = 128  # On each side in the list: the candidates whose witnesses one without batches tries.
# A declaration bounds errors in its own way, so it may differ from its batch by a tie, within these shares.
_OTHER_TIES, _MOST_ABOVE, _MOST_BELOW = 1.5, 0.01, 0.1
# In seconds: when the pace is first judged, the wait that is worth a word, and the gain that then is.
_SETTLED, _LONG, _WORTHWHILE = 5, 120, 5
_TIMED_IN_A_BATCH, _TIMED_ALONE = 128, 3  # Candidates on which the joint search is timed for that.
_MAX_CHECKED = 8  # So many of the depths that a guess seems to change most get a solve of their own.


class Candidates:
    """One call of `evaluate`. Each outcome is an `Outcome`, or the exception of a candidate that failed."""

    def __init__(
        self,
        depth: DepthFunction,
        candidates: Any,
        members: list[Any],
        full: bool,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self.depth, self.members, self.full = depth, members, full
        self.n_jobs, self.progress = n_jobs, progress
        self.outcomes: list[Any] = [None] * len(members)
        self._witnesses: dict[int, Array] = {}  # From a batch, and yet to be made into whole results.
        self._table: Data | None = None
        sweep: Any = getattr(depth.notion, "sweep", None)
        self._sweep = sweep
        if getattr(sweep, "notion", None) is depth.notion:
            # If this fails, each candidate gets its own solve, and the notion says why in its own words.
            with contextlib.suppress(DepthError):
                depth.data = tuple(map(checked, depth.data))
                if sweep.takes(depth.data) and not (depth.options or depth.settings.verbose):
                    self._table = _as_table(candidates, members)

    def solve(self) -> list[Any]:
        """Return the outcomes, in order."""
        self.solve_batches()
        if any(map(is_guessed, self.depth.data)) and any(self.outcomes):
            self._check_guess()
        self._declare_the_rest()
        if self.depth.together == "joint":
            self._share_one_by_one()
        return self.outcomes

    def solve_batches(self) -> None:
        """Fill in the outcomes that the notion's batches give."""
        depth, settings = self.depth, self.depth.settings
        try:
            if self._table is not None and depth.together and not (settings.optimizer or settings.bound):
                self._in_batches(self._table)
            elif self._table is not None and settings.method in ("auto", "exact") and not self.full:
                self._sweep_all(self._table)
        except DeclarationError as error:
            notices.warn(f"Each candidate was solved by itself, since dm.batched failed. {error}")
        except DepthError:
            pass  # The notion will say why, for the candidates that it concerns.

    def _check_guess(self) -> None:
        """Repeat the batches on the data as stored. Only a solve of its own can warn about a candidate."""
        depth = copy.copy(self.depth)
        depth.data = tuple(map(as_stored, depth.data))
        stored = Candidates(depth, self._table, self.members, False, self.n_jobs, False)
        with notices.holding():
            stored.solve_batches()
        changes = np.zeros(len(self.members))
        for index, (ours, theirs) in enumerate(zip(self.outcomes, stored.outcomes)):
            if ours is not None:
                changes[index] = TINY if theirs is None else abs(ours.value - theirs.value)
        for index in (-changes).argsort(kind="stable")[: min(np.count_nonzero(changes), _MAX_CHECKED)]:
            own = own_outcome(self.depth, self.members[index], False)
            if isinstance(own, Outcome) and own.warning:
                notices.warn(f"For candidate {index}, and perhaps for others: {own.warning}")
                return

    def _keep(self, start: int, depths: Array) -> None:
        for index, value in enumerate(depths.tolist(), start):
            self.outcomes[index] = None if np.isnan(value) else Outcome(value)

    def _sweep_all(self, table: Data) -> None:
        done = 0
        with progress_bar(len(table), "depths", self.progress) as bar:
            for depths in self._sweep(table, *self.depth.data):
                self._keep(done, depths)
                done += len(depths)
                bar.update(len(depths))

    def _in_batches(self, table: Data) -> None:
        settings, first = self.depth.settings, self._sweep.family(table[:1], self.depth.data)
        blocks = [table[block] for block in self._sweep.blocks(first, len(table))]
        if not blocks or (first.is_provable and self.full):
            return
        if first.is_provable:
            self._keep(0, np.concatenate(self._spread("prove", [(block,) for block in blocks])))
            return
        shares = self.depth.together == "joint"
        found = self._spread("search", [(block, settings.effort, settings.seed, shares) for block in blocks])
        depths, witnesses = map(np.concatenate, zip(*found))
        if not self._agrees_with_the_notion(depths, witnesses, _OTHER_TIES / first.samples):
            notices.warn(
                "The notion's dm.batched does not give the depths of its own declaration, so each candidate "
                "was solved by itself. Give both the same influences, in the same coordinates."
            )
        elif self.full:
            found = np.flatnonzero(~np.isnan(depths)).tolist()
            self._witnesses = dict(zip(found, witnesses[found]))
        else:
            self._keep(0, depths)

    def _spread(self, step: str, tasks: list[tuple]) -> list[Any]:
        tasks = [(self.depth, step, *task) for task in tasks]
        return list(in_parallel(_batch_step, tasks, self.n_jobs, "batches", self.progress))

    def _agrees_with_the_notion(self, depths: Array, witnesses: Array, tie: float) -> bool:
        """Verify some witnesses against their own declarations: the first, the last and the deepest."""
        found, allowed = np.flatnonzero(~np.isnan(depths)), min(tie, _MOST_ABOVE)
        for index in {*found[:1], *found[-1:], *found[np.argsort(depths[found])[-1:]]}:
            own = own_outcome(self.depth, self.members[index], False, witnesses[index])
            if isinstance(own, Exception) or not -_MOST_BELOW <= own.value - depths[index] <= allowed:
                return False
        return True

    def _declare_the_rest(self) -> None:
        """Solve the candidates that have no outcome yet. Those that are equal are solved once."""
        equals: dict[Any, list[int]] = {}
        for index, outcome in enumerate(self.outcomes):
            if outcome is None:
                equals.setdefault(_identity(self.members[index], index), []).append(index)
        if not equals:
            return
        groups = {indices[0]: indices for indices in equals.values()}
        began = time.perf_counter()
        may_advise = self.depth.settings.method == "auto" and not self.depth.together
        for done, (first, outcome) in enumerate(self._solved(list(groups)), 1):
            for index in groups[first]:
                self.outcomes[index] = outcome
            elapsed = time.perf_counter() - began
            left = elapsed * (len(groups) / done - 1)
            if may_advise and elapsed > _SETTLED and left > _LONG and done >= _TIMED_ALONE:
                may_advise = False
                self._advise(left)

    def _solved(self, indices: list[int]) -> Iterator[tuple[int, Any]]:
        """Yield each index with its outcome. Workers get whole blocks, and then those that are left."""
        depth, full = self.depth, self.full
        unsolved = [index for index in indices if index not in self._witnesses]
        blocks = [
            {index: self.members[index] for index in unsolved[run]} for run in runs(len(unsolved), _BLOCK)
        ]
        if blocks and is_serial(self.n_jobs):
            with progress_bar(len(unsolved), "depths", self.progress) as bar:
                for block in blocks:
                    for pair in block_outcomes(depth, block, full):
                        yield pair
                        bar.update()
        else:
            tasks = [(depth, block, full) for block in blocks]
            for pairs in in_parallel(batched_outcomes, tasks, self.n_jobs, "batches", self.progress):
                yield from pairs
        left = [index for index in indices if self.outcomes[index] is None]
        alone = [(depth, self.members[index], full, self._witnesses.get(index)) for index in left]
        yield from zip(
            left, in_parallel(own_outcome, alone, self.n_jobs, "depths", self.progress), strict=True
        )

    def _advise(self, seconds_left: float) -> None:
        """Time a fast joint search on a few candidates, and speak if it would end the wait much sooner."""
        depth = copy.copy(self.depth)
        depth.together, depth.settings = "joint", replace(depth.settings, effort="fast", verbose=False)
        is_batched = self._table is not None
        with notices.holding():
            is_batched = is_batched or bool(batched_outcomes(depth, {0: self.members[0]}, False))
        few = self.members[: _TIMED_IN_A_BATCH if is_batched else _TIMED_ALONE]
        began = time.perf_counter()
        with notices.holding():
            table = few if self._table is None else self._table[: len(few)]
            Candidates(depth, table, few, False, 1, False).solve()
        seconds = (time.perf_counter() - began) * len(self.members) / len(few)
        if seconds * _WORTHWHILE < seconds_left:
            notices.warn_now(
                f"These {len(self.members)} depths will take about {seconds_left / 60:.0f} more minutes, "
                'since each gets a full solve. method="joint" with effort="fast" would take about '
                f"{max(seconds, 1):.0f} s. Its depths are attained, but seldom proven."
            )

    def _share_one_by_one(self) -> None:
        """Offer each unproven candidate the witnesses of its neighbours in the list, the nearest first."""
        groups: dict[Any, list[int]] = {}
        for index, outcome in enumerate(self.outcomes):
            if isinstance(outcome, Outcome) and outcome.direction is not None:
                groups.setdefault(_identity(self.members[index], index), []).append(index)
        firsts = [indices[0] for indices in groups.values()]
        directions, tasks = [self.outcomes[index].direction for index in firsts], []
        for place, index in enumerate(firsts):
            near = (place + side * step for step in range(1, _NEIGHBOURS) for side in (-1, 1))
            pool = [directions[other] for other in near if 0 <= other < len(firsts)]
            pool = [direction for direction in pool if len(direction) == len(directions[place])]
            tasks.append((self.depth, self.members[index], self.full, self.outcomes[index].value, pool))
        shared = list(in_parallel(shared_outcome, tasks, self.n_jobs, "sharing", self.progress))
        for indices, better in zip(groups.values(), shared):
            for index in indices:
                self.outcomes[index] = better or self.outcomes[index]


def _batch_step(depth: DepthFunction, step: str, candidates: Data, *arguments: Any) -> Any:
    """Run a step of a notion's batches in a worker, to which only the notion itself can be sent."""
    sweep: Any = getattr(depth.notion, "sweep")  # noqa: B009
    with np.errstate(all="ignore"):
        return getattr(sweep, step)(candidates, depth.data, *arguments)


def _as_table(candidates: Any, members: list[Any]) -> Data | None:
    """Return the candidates as rows, unless one array would lose their own labels, masks or precisions."""
    if not is_labelled(candidates):
        precisions = {getattr(member, "dtype", None) for member in members}
        if len(precisions) > 1 or any(is_labelled(member) or np.ma.is_masked(member) for member in members):
            return None
        candidates = members
    return checked(stored_data(candidates, "candidates"), ndim=2)


def _identity(candidate: Any, index: int) -> Any:
    """Return a key that equal plain arrays share, so that repeated rows are solved once."""
    is_plain = type(candidate) is np.ndarray and candidate.dtype.kind in "biuf"
    return (candidate.dtype.str, candidate.shape, candidate.tobytes()) if is_plain else index
