"""Where no sample's curvature changes sign, order 2 is a weighted depth of order 1."""

from dataclasses import replace

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.errors import NotProvableError
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem


class DropCurvature(Reduction):
    """Moves the signs of the curvatures into the weights."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept order 2."""
        return "order 2" in problem.features

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the problem of order 1."""
        objective = problem.form.objective
        assert isinstance(objective, SecondOrderCount)
        if not has_fixed_signs(objective):
            size = problem.coordinates.size
            raise NotProvableError(f"it is of order 2, with indefinite curvatures in {size} dimensions")
        count = Count(objective.phi, objective.weights_given(objective.hessians.ranges[0] >= 0))
        return [problem.derive(form=replace(problem.form, objective=count), preconditioner=None)]


def has_fixed_signs(objective: SecondOrderCount) -> bool:
    """Tell whether each curvature counts along every direction, or along none."""
    least, greatest = objective.hessians.ranges
    return bool(((least >= 0) | (greatest < 0)).all())
