"""`LimitedAnnealing`: the search for a direction that was declared with ``nonzeros=`` or ``rank=``.

It is the usual annealing, on a different set. A low-rank direction is held as its factors, which move on a
product of spheres (`coordinates.factors`). A sparse direction keeps only its largest entries after each step,
as in iterative hard thresholding (`direction_sets.limited`). The function that is descended is in
`limited_surrogate`.
"""

from dataclasses import replace

from depthmodel.solvers.method import Method
from depthmodel.solvers.search.annealer import EFFORTS
from depthmodel.solvers.search.annealing import anneal
from depthmodel.solvers.search.surrogate_choice import in_search_coordinates
from depthmodel.solvers.task import Task

# All factors share the length of one step, and an entry that joins a support must outgrow an old one to stay.
# So the steps are longer than on the whole sphere, and a fast search takes more of them.
# The annealer takes `steps` steps in each of its `stages`, and `step_size` is a multiple of the temperature.
_EFFORTS = {
    "fast": replace(EFFORTS["fast"], stages=7, steps=5, step_size=1.2, momentum=0.55),
    "normal": replace(EFFORTS["normal"], step_size=0.8),
    "thorough": replace(EFFORTS["thorough"], step_size=0.7),
}


class LimitedAnnealing(Method):
    """Anneals a low-rank direction through its factors, and a sparse one by truncating it after each step."""

    description = "annealing over sparse or low-rank directions"

    def refusal(self, task: Task) -> str | None:
        """Refuse a problem whose directions have no limit."""
        if not task.declared.form.space.limits:
            return "its direction is neither sparse nor of low rank"
        return None

    def run(self, task: Task) -> None:
        """Anneal once, with any low-rank direction held as its factors."""
        anneal(task, in_search_coordinates(task.reduced), _EFFORTS[task.effort])
