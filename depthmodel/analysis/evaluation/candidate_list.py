"""Decide how each candidate of one call of `depthmodel.evaluate` is solved.

`CandidateList.solve` fills in the outcomes in up to four stages.

1. A notion that is decorated with `depthmodel.batched` gives the influences of many candidates at once,
   through its attribute ``sweep``. Below, these are the notion's *batches*. Their depths are proven or
   searched without declaring a problem for each candidate.
2. `depthmodel.data` may have guessed that some entries differ only by rounding. If so, the first stage is
   repeated on the data as it was stored, to see whether the guess changes a depth.
3. The remaining candidates are declared and solved in blocks, by the functions of `outcomes`.
4. Under ``method="joint"``, each candidate that was searched alone tries the witnesses of its neighbours in
   the list.

An *outcome* is a candidate's depth, or the exception that it raised. `evaluate` describes the methods
``"joint"`` and ``"batched"``, which ``depth.joint_method`` holds. With `full`, the user wants a whole
`Result` for each candidate, which needs a verified witness.

The section "What is searched together" of ``docs/limits.md`` says which problems take which path.
"""

import contextlib
import copy
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import is_labelled
from depthmodel.analysis.depth_function import DepthFunction, in_parallel, is_serial, progress_bar
from depthmodel.analysis.evaluation.outcomes import (
    CandidateDepth,
    improve_with_witnesses,
    solve_alone,
    solve_batchable,
    solve_block,
)
from depthmodel.errors import DeclarationError, DepthError
from depthmodel.inputs import notices
from depthmodel.inputs.data import Data, data, stored_data
from depthmodel.inputs.stored_values import as_stored, is_guessed
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import block_slices
from depthmodel.utilities.tolerances import TINY

# A worker declares this many candidates, and solves them together. Memory grows with the number.
_BLOCK_SIZE = 128
# A candidate that was searched alone tries the witnesses of those fewer than this many places away.
_SHARING_DISTANCE = 128
# At most this many of the depths that a guess about rounding changes most are solved again, to get a warning.
_MAX_GUESS_CHECKS = 8

# A declaration bounds its rounding errors in another way than `batched` does, so the two may disagree on a
# tie. The declared count may exceed the batched count by this many samples, which allows for one tie.
_MAX_EXCESS_SAMPLES = 1.5
# However few the samples, the declared depth may exceed the batched depth by no more than this.
_MAX_DEPTH_EXCESS = 0.01
# The declared depth may fall short of the batched depth by this much.
_MAX_DEPTH_SHORTFALL = 0.1

# A slow call advises the user to try ``method="joint"``. Its pace is first judged after this many seconds.
_MIN_SECONDS_BEFORE_ADVICE = 5
# The advice is given only if more than this many seconds are left to wait.
_MIN_SECONDS_LEFT = 120
# The advice is given only if the joint search would be more than this many times faster.
_MIN_SPEEDUP = 5
# The joint search is timed on this many candidates if they can be solved together.
_TIMED_TOGETHER = 128
# Candidates that are solved one by one are timed on this many.
_TIMED_ALONE = 3


class CandidateList:
    """The candidates of one call of `evaluate`, and their outcomes so far.

    Parameters
    ----------
    depth : DepthFunction
        The notion, with its data, its options and the settings of each solve.
    container
        The candidates as the user passed them.
    candidates : list
        The same candidates, one by one.
    full, n_jobs, progress
        As for `evaluate`.

    Attributes
    ----------
    outcomes : list
        For each candidate a `CandidateDepth`, the exception that it raised, or None if it is not yet solved.
    """

    def __init__(
        self,
        depth: DepthFunction,
        container: Any,
        candidates: list[Any],
        full: bool,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self.depth = depth
        self.candidates = candidates
        self.full = full
        self.n_jobs = n_jobs
        self.progress = progress
        self.outcomes: list[Any] = [None] * len(candidates)
        # These witnesses come from the notion's batches, and have yet to be verified and made into results.
        self._witnesses: dict[int, Array] = {}
        # The table has one row for each candidate. It is None unless the notion's batches can be used.
        self._table: Data | None = None
        sweep: Any = getattr(depth.notion, "sweep", None)
        self._sweep = sweep
        # A wrapper may have copied the attribute from another notion, whose batches do not describe the
        # wrapper.
        if getattr(sweep, "notion", None) is depth.notion:
            # If the input is refused here, each candidate is declared, and the notion gives the reason.
            with contextlib.suppress(DepthError):
                depth.data = tuple(map(data, depth.data))
                # The batches describe the notion only under the options that they take, and print no log.
                self._sweep = sweep.with_options(depth.options)
                if self._sweep and sweep.takes(depth.data) and not depth.settings.verbose:
                    self._table = _as_table(container, candidates, depth.data)

    def solve(self) -> list[Any]:
        """Return the outcomes, in the order of the candidates."""
        self.solve_without_declaring()
        if any(map(is_guessed, self.depth.data)) and any(self.outcomes):
            self._check_rounding_guess()
        self._solve_remaining()
        if self.depth.joint_method == "joint":
            self._share_witnesses()
        return self.outcomes

    def solve_without_declaring(self) -> None:
        """Fill in the outcomes that the notion's batches give, if it has any."""
        if self._table is None:
            return
        settings = self.depth.settings
        try:
            # The user's own optimiser, or a request for a lower bound, needs a separate solve of each
            # candidate.
            if self.depth.joint_method and not (settings.optimizer or settings.bound):
                self._prove_or_search_batches(self._table)
            elif settings.method in ("auto", "exact") and not self.full:
                self._prove_batches(self._table)
        except DeclarationError as error:
            notices.warn(f"Each candidate was solved by itself, since dm.batched failed. {error}")
        except DepthError:
            pass  # The notion will raise the error again for each candidate that it concerns.

    def _record_depths(self, start: int, depths: Array) -> None:
        """Record the depths of consecutive candidates. A NaN leaves its candidate unsolved."""
        for index, value in enumerate(depths.tolist(), start):
            if not np.isnan(value):
                self.outcomes[index] = CandidateDepth(value)

    def _prove_batches(self, table: Data) -> None:
        """Record the exact depths that the notion's batches give, without using any workers."""
        done = 0
        with progress_bar(len(table), "depths", self.progress) as bar:
            for depths in self._sweep(table, *self.depth.data):
                self._record_depths(done, depths)
                done += len(depths)
                bar.update(len(depths))

    def _prove_or_search_batches(self, table: Data) -> None:
        """Let the workers prove the notion's batches if that is possible, and else search them."""
        settings = self.depth.settings
        # The problem of the first candidate shows whether a batched proof applies, and how large a block may
        # be.
        first = self._sweep.family(table[:1], self.depth.data)
        blocks = [table[block] for block in self._sweep.blocks(first, len(table))]
        # Without blocks, separate solves are better. A batched proof gives no witness for a full result.
        if not blocks or (first.is_provable and self.full):
            return
        if first.is_provable:
            proven = self._run_in_workers("prove", [(block,) for block in blocks])
            self._record_depths(0, np.concatenate(proven))
            return

        shares_witnesses = self.depth.joint_method == "joint"
        tasks = [(block, settings.effort, settings.seed, shares_witnesses) for block in blocks]
        depths, witnesses = map(np.concatenate, zip(*self._run_in_workers("search", tasks)))
        if not self._agrees_with_declarations(depths, witnesses, first.samples):
            notices.warn(
                "The notion's dm.batched does not give the depths of its own declaration, so each candidate "
                "was solved by itself. Give both the same influences, in the same coordinates."
            )
        elif self.full:
            solved = np.flatnonzero(~np.isnan(depths)).tolist()
            self._witnesses = dict(zip(solved, witnesses[solved]))
        else:
            self._record_depths(0, depths)

    def _run_in_workers(self, method_name: str, tasks: list[tuple]) -> list[Any]:
        """Call a method of the notion's ``sweep`` for each task, which starts with a block of candidates."""
        tasks = [(self.depth, method_name, *task) for task in tasks]
        return list(in_parallel(_call_sweep_method, tasks, self.n_jobs, "batches", self.progress))

    def _agrees_with_declarations(self, depths: Array, witnesses: Array, sample_count: int) -> bool:
        """Tell whether declaring the first, the last and the deepest candidate gives about these depths."""
        solved = np.flatnonzero(~np.isnan(depths))
        deepest = solved[np.argsort(depths[solved])[-1:]]
        max_excess = min(_MAX_EXCESS_SAMPLES / sample_count, _MAX_DEPTH_EXCESS)
        for index in {*solved[:1], *solved[-1:], *deepest}:
            declared = solve_alone(self.depth, self.candidates[index], False, witnesses[index])
            if isinstance(declared, Exception):
                return False
            if not -_MAX_DEPTH_SHORTFALL <= declared.value - depths[index] <= max_excess:
                return False
        return True

    def _check_rounding_guess(self) -> None:
        """Repeat the batches on the data as it was stored, and warn if the guess changes a depth.

        Only a separate solve writes that warning, so the candidates that change most are solved alone.
        """
        depth = copy.copy(self.depth)
        depth.data = tuple(map(as_stored, depth.data))
        repeated = CandidateList(depth, self._table, self.candidates, False, self.n_jobs, False)
        with notices.collecting():
            repeated.solve_without_declaring()

        changes = np.zeros(len(self.candidates))
        for index, (guessed, stored) in enumerate(zip(self.outcomes, repeated.outcomes)):
            if guessed is None:
                continue
            if stored is None:
                changes[index] = TINY  # The change is unknown, so the candidate is checked last.
            else:
                changes[index] = abs(guessed.value - stored.value)
        checks = min(np.count_nonzero(changes), _MAX_GUESS_CHECKS)
        for index in (-changes).argsort(kind="stable")[:checks]:
            outcome = solve_alone(self.depth, self.candidates[index], False)
            if isinstance(outcome, CandidateDepth) and outcome.warning:
                notices.warn(f"For candidate {index}, and perhaps for others: {outcome.warning}")
                return

    def _solve_remaining(self) -> None:
        """Declare and solve the candidates that have no outcome yet. Equal candidates are solved once."""
        groups = self._group_equal(index for index, outcome in enumerate(self.outcomes) if outcome is None)
        if not groups:
            return
        began = time.perf_counter()
        may_advise = self.depth.settings.method == "auto" and not self.depth.joint_method
        for done, (first, outcome) in enumerate(self._declare_and_solve(list(groups)), 1):
            for index in groups[first]:
                self.outcomes[index] = outcome
            elapsed = time.perf_counter() - began
            seconds_left = elapsed * (len(groups) / done - 1)
            is_pace_known = elapsed > _MIN_SECONDS_BEFORE_ADVICE and done >= _TIMED_ALONE
            if may_advise and is_pace_known and seconds_left > _MIN_SECONDS_LEFT:
                may_advise = False
                self._advise_joint_search(seconds_left)

    def _group_equal(self, indices: Iterable[int]) -> dict[int, list[int]]:
        """Group the indices of equal candidates. The key of a group is its first index."""
        groups: dict[Any, list[int]] = {}
        for index in indices:
            groups.setdefault(_equality_key(self.candidates[index], index), []).append(index)
        return {group[0]: group for group in groups.values()}

    def _declare_and_solve(self, indices: list[int]) -> Iterator[tuple[int, Any]]:
        """Yield each index with its outcome, which the caller must record before it asks for the next.

        Workers first get whole blocks, of which they solve what can be solved together. The other candidates
        then go out one by one, and so do those that only need their witness verified. A single worker solves
        the other candidates within their blocks.
        """
        depth = self.depth
        unsolved = [index for index in indices if index not in self._witnesses]
        blocks = [
            {index: self.candidates[index] for index in unsolved[run]}
            for run in block_slices(len(unsolved), _BLOCK_SIZE)
        ]
        if blocks and is_serial(self.n_jobs):
            with progress_bar(len(unsolved), "depths", self.progress) as bar:
                for block in blocks:
                    for pair in solve_block(depth, block, self.full):
                        yield pair
                        bar.update()
        else:
            block_tasks = [(depth, block, self.full) for block in blocks]
            for pairs in in_parallel(solve_batchable, block_tasks, self.n_jobs, "batches", self.progress):
                yield from pairs

        remaining = [index for index in indices if self.outcomes[index] is None]
        tasks = [
            (depth, self.candidates[index], self.full, self._witnesses.get(index)) for index in remaining
        ]
        outcomes = in_parallel(solve_alone, tasks, self.n_jobs, "depths", self.progress)
        yield from zip(remaining, outcomes, strict=True)

    def _advise_joint_search(self, seconds_left: float) -> None:
        """Time a fast joint search on a few candidates, and warn if it would finish much sooner."""
        depth = copy.copy(self.depth)
        depth.joint_method = "joint"
        depth.settings = replace(depth.settings, effort="fast", verbose=False)
        with notices.collecting():
            if self._table is not None or solve_batchable(depth, {0: self.candidates[0]}, False):
                timed = self.candidates[:_TIMED_TOGETHER]
            else:
                timed = self.candidates[:_TIMED_ALONE]

        began = time.perf_counter()
        with notices.collecting():
            container: Any = timed
            if self._table is not None:
                container = self._table[: len(timed)]
            CandidateList(depth, container, timed, False, 1, False).solve()
        seconds = (time.perf_counter() - began) * len(self.candidates) / len(timed)
        if seconds * _MIN_SPEEDUP < seconds_left:
            notices.warn_now(
                f"These {len(self.candidates)} depths will take about {seconds_left / 60:.0f} more minutes, "
                'since each gets a full solve. method="joint" with effort="fast" would take about '
                f"{max(seconds, 1):.0f} s. Its depths are attained, but seldom proven."
            )

    def _share_witnesses(self) -> None:
        """Let each unproven candidate that was searched alone try the witnesses of its neighbours."""
        groups = self._group_equal(
            index
            for index, outcome in enumerate(self.outcomes)
            if isinstance(outcome, CandidateDepth) and outcome.direction is not None
        )
        witnesses = [self.outcomes[index].direction for index in groups]
        tasks = []
        for place, index in enumerate(groups):
            nearby = _neighbouring_witnesses(witnesses, place)
            tasks.append((self.depth, self.candidates[index], self.full, self.outcomes[index].value, nearby))
        improvements = list(in_parallel(improve_with_witnesses, tasks, self.n_jobs, "sharing", self.progress))
        for group, improvement in zip(groups.values(), improvements):
            if improvement is not None:
                for index in group:
                    self.outcomes[index] = improvement


def _neighbouring_witnesses(witnesses: list[Array], place: int) -> list[Array]:
    """Return the witnesses around a place in the list that have the same length, the nearest first."""
    neighbours = []
    for distance in range(1, _SHARING_DISTANCE):
        for other in (place - distance, place + distance):
            if 0 <= other < len(witnesses) and len(witnesses[other]) == len(witnesses[place]):
                neighbours.append(witnesses[other])
    return neighbours


def _call_sweep_method(depth: DepthFunction, method_name: str, candidates: Data, *arguments: Any) -> Any:
    """Call a method of the notion's ``sweep`` in a worker, to which only the notion itself can be sent."""
    sweep: Any = getattr(depth.notion, "sweep").with_options(depth.options)  # noqa: B009
    with np.errstate(all="ignore"):
        return getattr(sweep, method_name)(candidates, depth.data, *arguments)


def _as_table(container: Any, candidates: list[Any], arrays: tuple) -> Data | None:
    """Return the candidates as rows, or None if one array would lose their labels, masks or precisions."""
    is_plain_array = type(container) is np.ndarray and container.dtype != object
    if not is_plain_array and not is_labelled(container):
        precisions = {getattr(candidate, "dtype", None) for candidate in candidates}
        if len(precisions) > 1:
            return None
        if any(is_labelled(candidate) or np.ma.is_masked(candidate) for candidate in candidates):
            return None
        container = candidates
    table = stored_data(container, "candidates")
    if table.ndim > 2 and arrays and table.shape[1:] == arrays[0].shape[1:]:
        return table  # Each candidate has several axes, as each sample does.
    return data(table, ndim=2)


def _equality_key(candidate: Any, index: int) -> Any:
    """Return a key that equal NumPy arrays of real numbers share. Any other candidate gets its index."""
    if type(candidate) is np.ndarray and candidate.dtype.kind in "biuf":
        return candidate.dtype.str, candidate.shape, candidate.tobytes()
    return index
