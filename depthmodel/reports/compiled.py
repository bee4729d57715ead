"""The two subproblems that the compiler makes of a declaration."""

from functools import cached_property

import cvxpy as cp
import numpy as np
import pymanopt

from depthmodel.inputs.arrays import Array
from depthmodel.reports.display import Facts
from depthmodel.solvers.direction.landscapes import landscape_of
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.per_sample import PerSampleStep

_STARTS = 8


class Compiled(Facts):
    """The result of `Problem.compile`. Printing it gives an account of the steps."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._form, self._frame = plan.search_space()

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
