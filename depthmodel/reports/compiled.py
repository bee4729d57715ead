"""The two subproblems that the compiler makes of a declaration."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pymanopt

from depthmodel.borrowing import assign
from depthmodel.compiler.directions import DirectionLayout
from depthmodel.display import Facts
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import unit_rows
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.search.landscapes import landscape_of
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.per_sample import PerSampleStep

_STARTS = 8


class Compiled(Facts):
    """The result of `Problem.compile`. Printing it gives an account of the steps."""

    def __init__(self, plan: Plan, directions: list) -> None:
        self._plan, self._directions = plan, directions

    @property
    def _form(self) -> Any:
        return self._plan.search_space()[0]

    @property
    def _frame(self) -> Any:
        return self._plan.search_space()[1]

    @property
    def size(self) -> int:
        """The length of a flat direction."""
        return self._plan.form.space.size

    @property
    def free_dimension(self) -> int:
        """The dimension that the manifolds and the equalities leave."""
        return self._plan.form.space.dimension

    @property
    def total(self) -> float:
        """What a count is divided by to give the depth."""
        return self._plan.form.total

    @property
    def features(self) -> frozenset[str]:
        """What sets the problem apart from a plain count, such as "smooth phi" or "cone"."""
        form = self._plan.form
        has = {"smooth phi": not form.is_counting, "cone": len(form.space.cone), "order 2": form.hessians}
        return frozenset(name for name, holds in has.items() if holds)

    @property
    def slack_work(self) -> float:
        """The nominal seconds of one slack step: under 1e-4 in closed form, and over 1e-3 by CVXPY."""
        return 2e-3 if self._plan.convex else 0.0

    @property
    def influences(self) -> Array:
        """The influences without the slack, one flat row per sample."""
        return self._plan.form.influences.dense()

    def axes(self, limit: int) -> Array:
        """Return up to `limit` flat directions that span those on which the influences alone act."""
        frame = self._plan.untouched
        frame = frame if frame and frame.size else self._plan.search_space()[1]
        if frame is None or not frame.size:
            return self._plan.form.space.any_direction()[None]
        if frame.size <= limit:
            return frame.lift(np.eye(frame.size))
        return frame.lift(np.random.default_rng(0).normal(size=(limit, frame.size)))

    def _admit(self, directions: Array) -> Array:
        space = self._plan.form.space
        if not len(space.cone):
            directions = space.project(directions)
            return directions if self._plan.form.is_counting else unit_rows(directions)
        admitted = [space.admit(direction) for direction in directions]
        return np.array([space.any_direction() if direction is None else direction for direction in admitted])

    def fixed_margins(self, directions: Array) -> Array:
        """Return the margins without the slack, which are linear in the directions."""
        return self._plan.form.influences.margins(self._plan.form.space.project(directions))

    def margins(self, directions: Array) -> Array:
        """Return the margins under the slack's best answer, with ties set to zero."""
        directions, form = self._admit(directions), self._plan.form
        margins = form.influences.margins(directions)
        if (oracle := self._plan.oracle) is not None:
            costs, sign = oracle.slack.costs(directions), -1 if self._plan.defends else 1
            points, rays = oracle.minimise(sign * costs)
            reach = 1e3 * np.abs(margins).max(axis=1) * rays.any(axis=1)
            margins += ((costs * points).sum(axis=1) - sign * reach)[:, None]
        elif (step := self._plan.slack_step) is not None:
            assert form.slack is not None
            margins += [form.slack.margins(direction, step(direction).point) for direction in directions]
        return np.where(np.abs(margins) <= form.errors(directions), 0.0, margins)

    def weights(self, directions: Array | None = None) -> Array:
        """Return the samples' weights: as declared, or one row per direction, with order 2's curvatures."""
        form = self._plan.form
        weights, hessians = form.weights, form.hessians
        if directions is None:
            return weights
        if hessians is None:
            return np.broadcast_to(weights, (len(directions), len(weights)))
        signs = np.array([hessians.signs(direction) for direction in self._admit(directions)])
        return weights * (signs @ weights)[:, None] if form.combine == "product" else weights * signs

    def counts(self, directions: Array, margins: Array | None = None) -> Array:
        """Return the count along each direction, at its own margins or at others: many rows for one."""
        margins = self.margins(directions) if margins is None else margins
        return np.vecdot(self._plan.form.phi(margins), self.weights(directions))

    def assign(self, direction: Array) -> None:
        """Put a flat direction into the problem's `Direction` variables, as for a warm start."""
        values = DirectionLayout(self._directions).split(direction)
        assign((variable, values[variable.id]) for variable in self._directions)

    @property
    def dimension(self) -> int:
        """The dimension that is left to search."""
        return self._frame.dimension if self._frame else 0

    @cached_property
    def slack_problem(self) -> cp.Problem | None:
        """The slack step, or None without a slack.

        For a shared slack it is stated on your own variables and constraints. Its parameter ``cost`` is
        what each of their entries adds to the margins along the current direction.
        """
        plan, slack = self._plan, self._plan.form.slack
        if isinstance(plan.slack_step, PerSampleStep):
            return plan.slack_step.problem
        if slack is None:
            return None
        cost = cp.Parameter(slack.layout.size, name="cost", value=np.zeros(slack.layout.size))
        return cp.Problem(cp.Minimize(cost @ slack.layout.flat), slack.constraints)

    @cached_property
    def direction_problem(self) -> pymanopt.Problem | None:
        """The direction step for eight starts, one per column; None if no dimension is left."""
        if self._frame is None or not self._frame.size:
            return None
        return landscape_of(self._form, self._frame, self._plan.oracle).problem(_STARTS)

    def lift(self, point: Array) -> Array:
        """Map the columns of a point of `direction_problem` to flat directions, one per row."""
        assert self._frame is not None
        return self._frame.lift(point.T)

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        plan, form, frame = self._plan, self._plan.form, self._frame
        space = form.space
        removed = {
            "normal to the manifold": space.size - space.tangent_dimension,
            "fixed by equalities": space.tangent_dimension - space.dimension,
            "barred by the unbounded slack": space.dimension - self._form.space.dimension,
            "without influence": self._form.space.dimension - self.dimension,
        }
        facts = [
            ("samples", str(form.influences.count)),
            ("dimensions", f"{space.size} declared, {self.dimension} searched"),
            ("removed", ", ".join(f"{count} {why}" for why, count in removed.items() if count) or "nothing"),
        ]
        if inequalities := len(self._form.space.cone):
            facts.append(("cone", f"{inequalities} inequalities"))
        slack = plan.oracle or plan.slack_step
        facts.append(("slack step", f"{form.sense}imise {slack}" if slack else "none"))
        if isinstance(slack, ClosedFormOracle):
            check = "CVXPY will solve it at the witness, on your constraints"
            facts.append(("", "too large for CVXPY to check" if slack.is_too_large_for_cvxpy() else check))
        if frame is None or frame.size <= 1:
            step = "none: there are two directions at most"
        else:
            coordinates = "whitened" if form.is_counting else "orthonormal"
            storage = "" if isinstance(frame, DenseFrame) else ", influences kept factored"
            step = f"annealed starts on pymanopt's Oblique({frame.size}, k), {coordinates}{storage}"
            if form.is_counting and frame.size == 2 and not isinstance(slack, PerSampleStep):
                step = f"a proof on the circle; if that is refused or not asked for, {step}"
        facts += [("direction step", step), *(("note", note) for note in form.notes + form.warnings)]
        order = " of order 2" if form.hessians else ""
        return f"Compiled depth{order} with phi = {type(form.phi).__name__}", facts
