"""Problems with two directions at most, which are proven by trying them."""

from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import samples_sensitive_to_slack_error, unrepresented_samples
from depthmodel.solvers.reductions.unbounded_rays import has_sure_cone
from depthmodel.solvers.task import Task


class BothDirections(Method):
    """Tries the two directions of a line, and one on which nothing acts."""

    role = "structure"

    def refusal(self, task: Task) -> str | None:
        """Require one dimension at most, and a slack step that is sure to find the best slack."""
        if task.declared.oracle and not task.declared.form.objective.monotone:
            return "its phi is not monotone"
        if task.reduced.coordinates.size > 1 or task.reduced.coordinates.basis is None:
            return "it has more than one dimension"
        return task.declared.features.get("slack per sample")

    @built_in
    def run(self, task: Task) -> None:
        """Offer each kind of direction. The least count is proven unless errors blur one of them."""
        problem = task.reduced
        space, coordinates = problem.form.space, problem.coordinates
        is_count = problem.form.objective.ignores_scale
        task.offer(task.declared.form.space.any_direction(), flat=True)
        directions = []
        if space.dimension:
            axes = coordinates.basis
            directions = [*axes, *-axes, *coordinates.null[:1], space.any_direction()]
        is_sharp = not (is_count and len(unrepresented_samples(problem)))
        for direction in map(space.admit, directions):
            if direction is None:
                continue
            task.offer(direction, flat=True)
            # An offer passes over a solver's failure, which this raises.
            witness = task.incumbent.witness(direction) if problem.step else None
            if witness is None or witness.slack is None:
                continue
            if witness.slack.unbounded:
                # These directions avoid a defending slack's rays, so only rounding can have met one.
                is_sharp &= not problem.defends
            elif is_count:
                is_sharp &= not samples_sensitive_to_slack_error(problem, witness.slack.point).any()
        if is_sharp and not problem.is_outdated and has_sure_cone(problem):
            task.prove(task.count)
