"""Where no sample's curvature changes sign, order 2 is a weighted depth of order 1."""

from dataclasses import replace

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.objectives.count import Count
from depthmodel.objectives.second_order import SecondOrderCount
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
        values = np.linalg.eigvalsh(objective.hessians.forms) + objective.hessians.errors[:, None]
        is_convex = values[:, 0] >= 0
        if not (is_convex | (values[:, -1] < 0)).all():
            size = problem.coordinates.size
            raise NotProvableError(f"it is of order 2, with indefinite curvatures in {size} dimensions")
        count = Count(objective.phi, objective.weights_given(is_convex))
        return [problem.derive(form=replace(problem.form, objective=count), preconditioner=None)]
