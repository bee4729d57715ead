"""Problems with two directions at most, which are proven by trying them."""

from depthmodel.solvers.exact.pieces import swamped_at
from depthmodel.solvers.exact.precision import false_zeros
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.plan import Plan


def settle_on_a_line(plan: Plan, judge: Judge) -> None:
    """Solve a problem whose frame has one dimension or none, by trying every kind of direction."""
    form, frame = plan.search_space()
    directions = [plan.form.space.any_direction(), *plan.null_directions()]
    if isinstance(frame, DenseFrame):
        directions += [*frame.basis, *-frame.basis, form.space.any_direction()]
    is_sharp = not (isinstance(frame, DenseFrame) and form.is_counting and len(false_zeros(form, frame)))
    for witness in map(judge.witness, directions):
        judge.keep(witness)
        if witness and witness.slack and not witness.slack.unbounded and form.is_counting:
            is_sharp &= not swamped_at(plan, witness.slack.point).any()
    if is_sharp and not plan.is_outdated and plan.has_sure_cone:
        judge.prove(judge.count)
