"""Choose the proof that fits a problem, and drive it."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.errors import NotProvableError
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import unit_rows
from depthmodel.solvers.frames import DenseFrame, Frame
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.preconditioning import choose_frame
from depthmodel.solvers.proofs.arrangement import Arrangement, Target
from depthmodel.solvers.proofs.circle import best_on_circle
from depthmodel.solvers.proofs.cones import MAX_DIMENSION
from depthmodel.solvers.proofs.covers import hitting_bounds, packing_bounds
from depthmodel.solvers.proofs.curved import CurvedSearch
from depthmodel.solvers.proofs.frontier import MAX_BYTES
from depthmodel.solvers.proofs.line import settle_on_a_line
from depthmodel.solvers.proofs.linear import least_count
from depthmodel.solvers.proofs.pieces import (
    Polyhedron,
    Rows,
    enclosing_points,
    inner_polyhedron,
    polyhedron,
    ray_piece,
    swamped_at,
    vertex_piece,
)
from depthmodel.solvers.proofs.precision import BLURRED, MAX_TOLERANCE, TOO_THIN, false_zeros
from depthmodel.solvers.search.landscapes import FrameSlack, SecondOrderLandscape

_MAX_ROUNDS = 30
_CURVED_AND_UNBOUNDED = "its slack set is both unbounded and curved"


def check_provable(form: CanonicalForm) -> None:
    """Refuse the kinds of problem that have no proof."""
    if not form.is_counting:
        raise NotProvableError(f"its phi, {type(form.phi).__name__}, is not a 0-1 indicator")
    if form.slack and form.slack.per_sample is not None:
        raise NotProvableError("its slack differs by sample")


def expected_work(size: int, samples: int, counted: float) -> float:
    """Estimate the nominal seconds of a cone search, from a fit to runs on normal samples."""
    if size > MAX_DIMENSION:
        return math.inf
    cones = 3.2**size * max(counted, 1) ** (0.45 * (size - 1)) * math.factorial(size) ** 0.75 / 40
    return cones * (size * 6e-8 + samples * 1e-9)


class Proof:
    """Raises a judge's lower bound. `NotProvableError` says why it cannot go on.

    Parameters
    ----------
    affordable : float
        A cone search that is expected to take more nominal seconds is not started.
    wants_bound : bool
        Whether a bound that falls short of a proof is worth working for.
    """

    def __init__(self, plan: Plan, judge: Judge, affordable: float, wants_bound: bool) -> None:
        self.plan, self.judge, self.meter = plan, judge, plan.meter
        self.affordable, self.wants_bound = affordable, wants_bound
        self._defences: list[Array] = []
        self._missed: Array | None = None

    def run(self) -> None:
        """Prove the depth, lowering the witness's count where the search missed."""
        check_provable(self.plan.form)
        self.judge.stage = "proof"
        for _ in range(_MAX_ROUNDS):
            self._attempt()
            if self.judge.is_closed:
                return
            if not self.plan.is_outdated and not self._add_defence():
                break
        if self.plan.is_curved_and_unbounded:
            raise NotProvableError(_CURVED_AND_UNBOUNDED)
        raise NotProvableError(TOO_THIN)

    def _add_defence(self) -> bool:
        """Add the slack that defeats the last attempt's best direction, and tell whether it is new."""
        oracle, missed, self._missed = self.plan.oracle, self._missed, None
        if oracle is None or missed is None or not self._defences:
            return False
        witness = self.judge.witness(missed)
        if witness is None or witness.slack is None:
            return False
        point, uncertainty, _ = witness.slack
        if (np.abs(np.array(self._defences) - point) <= 2 * uncertainty).all(axis=1).any():
            return False
        self._defences.append(point)
        return True

    def _attempt(self) -> None:
        """Try once. A defending slack may show new rays on the way, which call for another try."""
        form, frame = self.plan.search_space()
        if not self.plan.has_sure_cone:
            raise NotProvableError(_CURVED_AND_UNBOUNDED)
        if frame is not None and not isinstance(frame, DenseFrame):
            raise NotProvableError(f"its {frame.dimension} dimensions are too many to write out")
        if frame is None or frame.size <= 1:
            settle_on_a_line(self.plan, self.judge)
        elif form.hessians:
            self._prove_second_order(form, frame)
        else:
            self._prove_first_order(form, frame)

    def _prove_second_order(self, form: CanonicalForm, frame: DenseFrame) -> None:
        assert form.hessians is not None
        if len(form.space.cone):
            raise NotProvableError("it is of order 2 and has a cone of directions")
        if frame.size == 2:
            if len(false_zeros(form, frame)):
                raise NotProvableError(TOO_THIN)
            count, direction = best_on_circle(SecondOrderLandscape(form, frame), frame.tolerance)
            self.judge.offer(frame.lift(direction))
            return self.judge.prove(count)
        values = np.linalg.eigvalsh(form.hessians.forms) + form.hessians.errors[:, None]
        convex = values[:, 0] >= 0
        if not (convex | (values[:, -1] < 0)).all():
            raise NotProvableError(f"it is of order 2, with indefinite curvatures in {frame.size} dimensions")
        # No curvature changes sign, so this is a weighted depth of order 1.
        weights = form.weights * (form.weights @ convex if form.combine == "product" else convex)
        first_order = replace(form, hessians=None, weights=weights)
        first_frame = choose_frame(first_order)
        assert isinstance(first_frame, DenseFrame)
        self._prove_first_order(first_order, first_frame)

    def _prove_first_order(self, form: CanonicalForm, frame: DenseFrame) -> None:
        oracle = self.plan.oracle
        if form.tie != 1 and (len(form.space.cone) or self.plan.defends):
            raise NotProvableError('it has half-weight ties together with a cone or slack="max"')
        counted = min(self.judge.count / (form.weights.mean() or 1), len(form.weights) / 2)
        self._work = expected_work(frame.size, len(form.weights), counted) if frame.size > 2 else 0.0
        # Hitting sets prove a small count in any dimension, at a cost that is exponential in it.
        self._is_small = (counted - 1) / 2 * math.log(frame.size + 1) <= math.log(2 * self.affordable)
        if self._work > self.affordable and not (self._is_small or self.wants_bound):
            raise self._too_large(frame.size)
        rows = Rows.of(form, frame)
        target = Target(min(self.judge.count, 1.5 * form.total), slop=1e-13 * form.total)
        if oracle is None:
            problem = rows.arranged(form.tie)
            if len(form.space.cone) and not problem.has_room(form.total):
                raise NotProvableError(TOO_THIN)
            return self._drive([self._bounds(frame, problem, target, MAX_BYTES)], target)
        slack = FrameSlack(oracle, frame)
        shifts = None
        if self.plan.is_curved_and_unbounded:
            shifts = inner_polyhedron(slack)
        elif self._work <= self.affordable or not self.plan.defends:
            shifts = polyhedron(slack, self.meter)
            if self.plan.is_outdated:
                return
        if shifts is not None and (self.plan.defends or self._is_resolved(shifts, frame)):
            return self._drive(self._piece_provers(form, frame, rows, shifts, target), target)
        if form.tie != 1:
            raise NotProvableError(
                "it has half-weight ties together with a slack set that is not a small polyhedron"
            )
        self._drive([self._curved_bounds(rows, slack, target)], target)

    def _is_resolved(self, shifts: Polyhedron, frame: DenseFrame) -> bool:
        """Tell whether no vertex that matters can have been missed. A defending slack can spare any."""
        return bool(shifts.resolution * np.median(frame.gain) <= MAX_TOLERANCE * self.plan.squeeze)

    def _piece_provers(
        self, form: CanonicalForm, frame: DenseFrame, rows: Rows, shifts: Polyhedron, target: Target
    ) -> list[Iterator[float]]:
        points, rays = shifts.points, shifts.rays
        if self.plan.defends:
            self._defences = self._defences or list(points)
            points = np.array(self._defences)
            is_sharp = [swamped_at(self.plan, point).mean() < 0.5 for point in points]
            points, rays = points[is_sharp], rays[:0]
            if not len(points):
                raise NotProvableError(BLURRED)
        parts = [vertex_piece(self.plan, form, points, index) for index in range(len(points))]
        parts += [(frame, ray_piece(rows, ray, form)) for ray in rays]
        self.meter.spend(1e-3 * len(parts))
        return [self._bounds(*part, target, MAX_BYTES / len(parts)) for part in parts]

    def _bounds(
        self, frame: DenseFrame, problem: Arrangement, target: Target, max_bytes: float
    ) -> Iterator[float]:
        """Yield the bounds of one arrangement, whose directions are in the coordinates of `frame`."""
        bounds = self._arrangement_bounds(problem, target, max_bytes)
        while True:
            target.on_improve = partial(self._verify, frame, target)
            yield next(bounds, math.inf)

    def _arrangement_bounds(self, problem: Arrangement, target: Target, max_bytes: float) -> Iterator[float]:
        size = len(problem.basis)
        if size > 5 and self._is_small or size > 2 and self._work > 0.3 and self.wants_bound:
            # They get a quarter of the cone search's expected work, since they often need far less.
            allowance = min(self._work / 4, self.affordable / 500 + 1)
            yield from hitting_bounds(
                problem,
                target,
                self.meter,
                allowance * (self._is_small or size > 8 and len(problem.rows) <= 100),
            )
        if size > 2 and self._work > self.affordable and target.is_above(problem.base):
            raise self._too_large(size)
        yield from least_count(problem, target, self.meter, max_bytes)

    def _curved_bounds(self, rows: Rows, slack: FrameSlack, target: Target) -> Iterator[float]:
        size, defends = slack.frame.size, self.plan.defends
        target.on_improve = partial(self._verify, slack.frame, target)
        error = float(slack.errors(slack.oracle.centre))
        is_sharp = error * rows.gain.max() <= MAX_TOLERANCE * self.plan.squeeze
        if self._work > 0.3 and self.wants_bound and is_sharp:
            shifts = slack.shifts(slack.oracle.centre[None]) if defends else enclosing_points(slack)
            yield from packing_bounds(rows, shifts, error, self.meter)
        if self._work > self.affordable:
            raise self._too_large(size)
        yield from CurvedSearch(
            rows, slack, -1 if defends else 1, self.plan.squeeze, target, self.meter
        ).run()

    def _drive(self, provers: list[Iterator[float]], target: Target) -> None:
        """Advance the prover whose bound is lowest, since that one is the overall bound."""
        heap = [(0.0, index) for index in range(len(provers))]
        while heap and target.is_above(heap[0][0]):
            bound, index = heap[0]
            heapq.heapreplace(heap, (max(bound, next(provers[index], math.inf)), index))
            self.judge.prove(min(heap[0][0], target.count))
        if self.judge.best is None:
            self.judge.offer(self.plan.form.space.any_direction())
        self.judge.prove(target.count)

    def _verify(self, frame: Frame, target: Target, direction: Array) -> None:
        self._missed = frame.lift(direction)
        # A nudge steps off the ties of rows that the arrangement had cancelled.
        nudge = np.cos(2.5 * np.arange(1, frame.size + 1))
        for size in (0, 1e-9, -1e-9, 1e-6, -1e-6, 1e-4, -1e-4, 1e-2, -1e-2):
            if (
                self.judge.offer(frame.lift(unit_rows(direction) + size * nudge))
                <= target.count + target.slop
            ):
                break

    @staticmethod
    def _too_large(size: int) -> NotProvableError:
        return NotProvableError(f"a proof in {size} dimensions at this depth would take too long")
