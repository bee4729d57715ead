"""Check a witness against its declaration, from scratch."""

import numpy as np

from depthmodel.compiler.directions import DirectionLayout
from depthmodel.compiler.lowering import lower
from depthmodel.compiler.rules import Declaration
from depthmodel.compiler.scaling import ScaledSet, unit_ranges
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.space import InfluenceSpace
from depthmodel.geometry.coordinates import row_norms, unit_rows
from depthmodel.inputs.arrays import Array
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.slack.convex_set import FEASIBILITY_TOL


def is_valid(
    declaration: Declaration, values: dict[int, Array], uncertainty: Array | None, depth: float
) -> bool:
    """Tell whether the variables' values are feasible and attain `depth`."""
    form = lower(declaration)
    direction = DirectionLayout(declaration.directions).join(values)
    point = form.slack.layout.join(values) if form.slack else None
    if not _is_admissible(form.space, direction) or form.slack and not _is_feasible(form.slack, point):
        return False
    if abs(form.tally(direction, point, uncertainty).count / form.total - depth) > 1e-12 * max(abs(depth), 1):
        return False
    if form.slack is None or form.sense == "min":
        return True
    # A defending slack must also be the best one, or the value would be too low.
    plan = Plan(form)
    best = Judge(form, plan.slack_step, plan.meter).witness(direction)
    return best is not None and best.tally.count / form.total <= depth + (1e-12 if form.is_counting else 1e-6)


def _is_admissible(space: InfluenceSpace, direction: Array) -> bool:
    if not abs(space.gram(direction[None]).item() - 1) < 1e-9:
        return False
    scaled = unit_rows(direction / space.scale)
    inside = (unit_rows(space.cone * space.scale) @ scaled >= -1e-12).all()
    return bool(inside and row_norms(space.project_scaled(scaled[None])[0] - scaled) < 1e-10)


def _is_feasible(slack: Slack, point: Array | None) -> bool:
    assert point is not None
    units = {
        key: max(least, float(np.abs(point[slack.layout.slices[key]]).max()))
        for key, (least, _) in unit_ranges(slack).items()
    }
    scaled = ScaledSet(slack, units)
    return bool(scaled.violations(point / scaled.units).max(initial=0) <= 10 * FEASIBILITY_TOL)
