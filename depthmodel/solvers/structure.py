"""Depths that are 0 for a structural reason, found without a search."""

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import unit_rows
from depthmodel.solvers.frames import DenseFrame, Frame
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.preconditioning import choose_frame

UNBOUNDED = (
    "The slack is unbounded, so it can make every margin as negative as it likes and the depth is at its "
    'least whatever the data. Bound the slack, or use slack="max", in which it defends the candidate.'
)
INDEPENDENT = (
    "The depth is 0 because the {count} influences are linearly independent in their {size} dimensions, "
    "so one direction makes every margin negative. Any generic candidate has depth 0 here. Use more "
    "samples, fewer parameters, or a smooth phi."
)


def structural_zero(plan: Plan, judge: Judge) -> str | None:
    """Offer the witness of a structural zero, and return the reason if there is one."""
    form = plan.form
    if plan.oracle and not plan.defends and form.phi.monotone:
        for direction in _unbounded_directions(plan):
            judge.offer(direction)
            if judge.is_closed or judge.best and judge.best.slack and judge.best.slack.unbounded:
                return UNBOUNDED
    count = np.count_nonzero(form.weights)
    if not form.is_counting or count > form.space.dimension:
        return None
    if plan.defends:
        frame = plan.untouched
    else:
        frame = (
            choose_frame(plan.centred, None, plan.meter.remaining) if plan.oracle else plan.search_space()[1]
        )
    if frame is not None and np.count_nonzero(frame.gain) == count <= frame.dimension:
        for direction in _solutions(frame, plan):
            if judge.offer(direction) == 0:
                return INDEPENDENT.format(count=count, size=form.space.dimension)
    return None


def _unbounded_directions(plan: Plan) -> list[Array]:
    oracle, space = plan.oracle, plan.form.space
    assert oracle is not None
    probe = space.project(np.random.default_rng(0).normal(size=(1, space.size)) * space.scale)
    probes = np.vstack([probe, -probe])
    unbounded = oracle.explore(oracle.slack.costs(probes))[1].any(axis=1)
    if not len(space.cone) or not unbounded.any():
        return list(probes[unbounded])
    # The point of the cone that is nearest to the opposite of a ray meets the ray, if any point does.
    cone = unit_rows(space.project_scaled(space.cone * space.scale))
    targets = -unit_rows(space.project_scaled(oracle.slack.shifts(oracle.rays) * space.scale))
    nearest = [target + scipy.optimize.nnls(cone.T, -target)[0] @ cone for target in targets]
    return [point * space.scale for point in nearest if np.linalg.norm(point) > 1e-9]


def _solutions(frame: Frame, plan: Plan) -> list[Array]:
    """Solve ``margins(u) = -1`` by least squares."""
    target = -1.0 * (frame.gain > 0)
    if isinstance(frame, DenseFrame):
        return [frame.lift(np.linalg.lstsq(frame.precise_rows(), target)[0])]

    def margins(direction: Array) -> Array:
        plan.meter.check()
        return frame.margins(direction[None])[0]

    operator = scipy.sparse.linalg.LinearOperator(
        (len(target), frame.size), margins, lambda weights: frame.pull(weights[None])[0], dtype=float
    )
    # A residual below 1 in norm leaves every margin negative.
    limit = 0.5 / np.linalg.norm(target)
    return [
        frame.lift(scipy.sparse.linalg.lsqr(operator, target, atol=0, btol=limit, iter_lim=500)[0][None])[0]
    ]
