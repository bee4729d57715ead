"""`FixSlack`: fix the slack at one feasible point, which makes it a part of the influences.

The result is a problem without a slack. Along a direction for which that point is the best slack, it has the
same count as the original. Along any other it counts at least as much under ``slack="min"``, and at most as
much under ``slack="max"``. So a lower bound carries over to the directions for which the point is best, and
under ``"max"`` to all directions.

The searches fix the slack to take a direction step, and the proofs fix it at each vertex of a polyhedron.
`slack_free_problem` goes further, and keeps only the directions on which the slack has no effect.
"""

from dataclasses import dataclass, replace

import numpy as np

from depthmodel.solvers.coordinates.choice import slack_free_coordinates
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array


@dataclass(frozen=True, eq=False)
class FixSlack(Reduction):
    """Fixes the slack at `point`, a flat vector of all its variables."""

    point: Array

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem with a slack."""
        return problem.step is not None

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the problem without a slack. The error of the point becomes an error of the influences."""
        slack = problem.form.slack
        influences = problem.form.influences
        assert slack is not None and problem.step is not None
        uncertainty = problem.step.uncertainty(self.point)

        if slack.per_sample is not None:
            influences = influences.plus_rows(*slack.rows_and_errors(self.point, uncertainty))
        shared = influences.shared + slack.shifts(self.point[None])[0]
        shared_error = influences.shared_error + slack.shift_sizes(uncertainty)

        influences = replace(influences, shared=shared, shared_error=shared_error)
        form = replace(problem.form, influences=influences, slack=None)
        return [problem.with_changes(form=form, step=None, preconditioner=None)]


@cached_on_problem
def with_central_slack(problem: Subproblem) -> Subproblem:
    """Return the problem with any slack fixed at the `centre` of its step, which is one feasible point."""
    if problem.step is None:
        return problem
    return FixSlack(problem.step.centre).apply(problem)[0]


@cached_on_problem
def slack_free_problem(problem: Subproblem) -> Subproblem | None:
    """Return the problem restricted to the directions along which all shared slacks give the same margins.

    The result has no slack. Return None if there is no shared slack, if the direction has a limit or is
    restricted, or if no such directions are known.
    """
    oracle = problem.oracle
    space = problem.form.space
    if oracle is None or space.limits or space.is_restricted:
        return None
    # The projection of any one vector tells whether the oracle can find those directions at all.
    if oracle.project_off_slack(np.ones((1, space.size))) is None:
        return None
    fixed = with_central_slack(problem)
    coordinates = slack_free_coordinates(fixed.form, oracle.project_off_slack)
    if coordinates is None:
        return None
    return fixed.with_changes(preconditioner=coordinates)
