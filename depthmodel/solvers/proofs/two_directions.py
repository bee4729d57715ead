"""The proof for a problem in which the influences act along one line at most.

Such a problem has only the two directions of that line, and perhaps directions along which every margin is
zero. Trying each of them, with its best slack, gives the least value. That holds for any objective, so this
also proves depths with a smooth `phi` or a statistic. The value is claimed as a bound unless rounding, or the
error of a solver, leaves in doubt some sample's sign or the directions that a defending slack rules out.

The module is among the proofs because it proves a bound, and because `Proof` and `EachSupport` use it for a
problem of one dimension. But its role is "structure", since a few evaluations leave nothing to search for.
The schedule does not check `handles` for that role, so `refusal` makes all the checks.
"""

from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import samples_sensitive_to_slack_error, unrepresented_samples
from depthmodel.solvers.reductions.unbounded_rays import has_reliable_cone
from depthmodel.solvers.subproblem import NONLINEAR_FEATURES, NONLINEAR_REFUSAL
from depthmodel.solvers.task import Task


class BothDirections(Method):
    """Tries the two directions of a line, and a direction along which every margin is zero."""

    description = "a check of both directions of a line"
    role = "structure"

    def refusal(self, task: Task) -> str | None:
        """Require one dimension at most, and a slack step that is certain to find the best slack."""
        if task.features & NONLINEAR_FEATURES:
            return NONLINEAR_REFUSAL
        if task.declared.oracle and not task.declared.form.objective.monotone:
            return "it has a slack, and its phi is not monotone"
        if task.reduced.coordinates.size > 1 or task.reduced.coordinates.basis is None:
            return "it has more than one dimension"
        # The value of a feature is the refusal that names it, and a problem without it gives None.
        return task.declared.features.get("slack per sample")

    @built_in
    def run(self, task: Task) -> None:
        """Offer each of the directions, and prove the least count if all were evaluated reliably."""
        problem = task.reduced
        space = problem.form.space
        coordinates = problem.coordinates
        is_count = problem.form.objective.depends_only_on_signs
        task.offer(task.declared.form.space.any_direction(), flat=True)
        directions = []
        if space.dimension:
            axes = coordinates.basis
            # There is one axis at most. All null directions have the same value, so one of them is enough.
            directions = [*axes, *-axes, *coordinates.null[:1], space.any_direction()]
        is_reliable = not (is_count and len(unrepresented_samples(problem)))
        for direction in map(space.admit, directions):
            if direction is None:
                continue
            task.offer(direction, flat=True)
            if not problem.step:
                continue
            # `offer` ignores a failure of the slack's solver. A proof must not, and `witness` raises it.
            witness = task.incumbent.witness(direction)
            if witness is None or witness.slack is None:
                continue
            if witness.slack.unbounded:
                # These directions avoid the rays of a defending slack, so only rounding can have met a ray.
                is_reliable &= not problem.defends
            elif is_count:
                is_reliable &= not samples_sensitive_to_slack_error(problem, witness.slack.point).any()
        # The problem leaves out the directions along which known rays of a defending slack make every sample
        # count. It is outdated if more rays have been found since. Its cone is reliable if the error of the
        # rays cannot have cut off a direction that matters.
        if is_reliable and not problem.is_outdated and has_reliable_cone(problem):
            task.prove(task.count)
