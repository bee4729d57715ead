"""The search over sparse and low-rank directions."""

from dataclasses import replace

from depthmodel.solvers.method import Method
from depthmodel.solvers.search.annealer import EFFORTS
from depthmodel.solvers.search.annealing import anneal
from depthmodel.solvers.search.surrogate_choice import in_search_coordinates
from depthmodel.solvers.task import Task

# The spheres of the factors share a step, and a new entry of a support must outgrow an old one to stay.
# So the steps are longer than on the whole sphere, and a fast search takes more of them.
_EFFORTS = {
    "fast": replace(EFFORTS["fast"], stages=7, steps=5, step_size=1.2, momentum=0.55),
    "normal": replace(EFFORTS["normal"], step_size=0.8),
    "thorough": replace(EFFORTS["thorough"], step_size=0.7),
}


class LimitedAnnealing(Method):
    """Anneals over the whole set: a low-rank direction as its factors, and a sparse one by truncation."""

    def refusal(self, task: Task) -> str | None:
        """Require a limit."""
        return None if task.declared.form.space.limits else "its direction has no limit"

    def run(self, task: Task) -> None:
        """Anneal."""
        anneal(task, in_search_coordinates(task.reduced), _EFFORTS[task.effort])
