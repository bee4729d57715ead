"""Remove the null directions, and whiten the rest."""

from dataclasses import replace

import numpy as np

from depthmodel.solvers.direction_sets.cone import ConeSection, cone_of
from depthmodel.solvers.direction_sets.curved_cone import CurvedSection
from depthmodel.solvers.direction_sets.limited import LimitedSet
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem


def directions_of(problem: Subproblem) -> DirectionSet:
    """Return the directions to search in a preconditioned problem, without those that a slack defeats."""
    oracle = problem.oracle
    avoids_rays = problem.defends and problem.form.objective.monotone
    if isinstance(oracle, SemidefiniteOracle) and avoids_rays and problem.coordinates.basis is not None:
        return CurvedSection(problem.coordinates, oracle)
    if problem.form.space.limits:
        return LimitedSet(problem.coordinates)
    if len(problem.form.space.cone):
        return ConeSection(problem.coordinates, *cone_of(problem.coordinates))
    return DirectionSet(problem.coordinates)


class Precondition(Reduction):
    """Gives a problem the best coordinates that keep its direction set and its objective."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem without coordinates."""
        return problem.preconditioner is None

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the same problem in those coordinates."""
        kind = LimitedSet if problem.form.space.limits else DirectionSet
        coordinates = kind.precondition(problem.form, problem.oracle, problem.budget.remaining)
        return [problem.derive(preconditioner=coordinates)]


def preconditioned(problem: Subproblem) -> Subproblem:
    """Return a problem in fresh coordinates."""
    return Precondition().apply(problem)[0]


@cached_on_problem
def without_slack(problem: Subproblem) -> Subproblem:
    """Return the influences alone, against which a slack's size and its error are measured."""
    return preconditioned(problem.derive(form=replace(problem.form, slack=None), step=None))


def thinnest_spread(problem: Subproblem) -> float:
    """Return the influences' spread along the thinnest axis of the coordinates. A large slack shrinks it."""
    coordinates = problem.coordinates
    if coordinates.basis is None or not coordinates.size:
        return 1.0
    alone = without_slack(problem.declared).coordinates
    if alone.basis is None or not alone.size:
        return 1.0
    rank = np.linalg.matrix_rank(alone.columns)
    if not 0 < rank <= coordinates.size:
        return 0.0 if rank else 1.0
    values = np.linalg.svd(coordinates.rows(), compute_uv=False)
    return min(float(values[rank - 1] / np.sqrt(len(coordinates.gain))), 1.0)
