"""Fix the slack at one point, which makes it a part of the influences."""

from dataclasses import dataclass, replace

import numpy as np

from depthmodel.compiler.influences import DenseTerm
from depthmodel.inputs.data import Data
from depthmodel.solvers.coordinates.choice import slack_free_coordinates
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array


@dataclass(frozen=True, eq=False)
class FixSlack(Reduction):
    """Fixes the slack. A bound then holds where that point is its best answer, or wherever it defends."""

    point: Array

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem with a slack."""
        return problem.step is not None

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the problem without a slack. The point's uncertainty becomes an error of the influences."""
        slack, influences = problem.form.slack, problem.form.influences
        assert slack is not None and problem.step is not None
        uncertainty, terms = problem.step.uncertainty(self.point), list(influences.terms)
        if slack.per_sample is not None:
            own = (slack.per_sample @ self.point).reshape(-1, slack.size)
            errors = (abs(slack.per_sample) @ uncertainty).reshape(-1, slack.size)
            terms.append(DenseTerm(slice(0, slack.size), Data(own, 0.0, errors, (None, None), "the slack")))
        offset = influences.offset + slack.shifts(self.point[None])[0]
        error = influences.offset_error + slack.shift_sizes(uncertainty)
        influences = replace(influences, terms=terms, offset=offset, offset_error=error)
        form = replace(problem.form, influences=influences, slack=None)
        return [problem.derive(form=form, step=None, preconditioner=None)]


@cached_on_problem
def with_central_slack(problem: Subproblem) -> Subproblem:
    """Return the problem with any slack fixed at the centre of its set."""
    return FixSlack(problem.step.centre).apply(problem)[0] if problem.step else problem


@cached_on_problem
def slack_free_problem(problem: Subproblem) -> Subproblem | None:
    """Return the problem within the directions on which a shared slack cannot act, if any are known."""
    oracle = problem.oracle
    space = problem.form.space
    if oracle is None or space.limits or oracle.project_off_slack(np.ones((1, space.size))) is None:
        return None
    coordinates = slack_free_coordinates(with_central_slack(problem).form, oracle.project_off_slack)
    return with_central_slack(problem).derive(preconditioner=coordinates) if coordinates else None
