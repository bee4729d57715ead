"""`DropCurvature`: turn a depth of order 2 into a weighted depth of order 1.

Order 2 also counts whether each sample's curvature is nonnegative along the direction. If every Hessian is
either positive semidefinite or negative definite, the answer is the same for all directions. The signs of the
curvatures are then fixed weights, and the proofs of order 1 apply. See "Rank one and order 2" in
``docs/mathematics.md``.

Order 2 either counts the samples whose margin and curvature are both nonnegative, or multiplies the two
separate counts. In the first case a sample with a negative curvature gets the weight 0. In the second, every
weight is multiplied by the total weight of the samples whose curvature is nonnegative.
"""

from dataclasses import replace

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.errors import NotProvableError
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem


class DropCurvature(Reduction):
    """Moves the signs of the curvatures into the weights."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem of order 2."""
        return "order 2" in problem.features

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the problem of order 1, or raise `NotProvableError` if a curvature can change its sign."""
        objective = problem.form.objective
        assert isinstance(objective, SecondOrderCount)
        if not has_fixed_signs(objective):
            size = problem.coordinates.size
            raise NotProvableError(f"it is of order 2, with indefinite curvatures in {size} dimensions")
        least_curvatures = objective.hessians.eigenvalue_ranges[0]
        count = Count(objective.phi, objective.weights_given(least_curvatures >= 0))
        return [problem.with_changes(form=replace(problem.form, objective=count), preconditioner=None)]


def has_fixed_signs(objective: SecondOrderCount) -> bool:
    """Tell whether each sample's curvature is nonnegative along every direction, or along none."""
    least, greatest = objective.hessians.eigenvalue_ranges
    return bool(((least >= 0) | (greatest < 0)).all())
