"""Problems with two directions at most, which are proven by trying them."""

from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.proofs.pieces import swamped_at
from depthmodel.solvers.proofs.precision import false_zeros


def settle_on_a_line(plan: Plan, judge: Judge) -> None:
    """Solve a problem whose frame has one dimension or none, by trying every kind of direction."""
    form, frame = plan.search_space()
    judge.keep(judge.witness(plan.form.space.any_direction()))
    directions, is_sharp = [], True
    if isinstance(frame, DenseFrame):
        directions = [*frame.basis, *-frame.basis, *plan.null_directions(), form.space.any_direction()]
        is_sharp = not (form.is_counting and len(false_zeros(form, frame)))
    for direction in map(form.space.admit, directions):
        witness = None if direction is None else judge.witness(direction)
        judge.keep(witness)
        if witness is None or witness.slack is None:
            continue
        if witness.slack.unbounded:
            # These directions avoid a defending slack's rays, so only rounding can have met one.
            is_sharp &= not plan.defends
        elif form.is_counting:
            is_sharp &= not swamped_at(plan, witness.slack.point).any()
    if is_sharp and not plan.is_outdated and plan.has_sure_cone:
        judge.prove(judge.count)
