"""`Precondition`: give a problem the coordinates in which it is searched and proven.

For a 0-1 depth those coordinates leave out the directions on which nothing acts, and whiten the influences
along the rest. That changes no count, and makes the cells about equally wide in all directions. The package
`coordinates` computes them. This module attaches them to a problem, and says in which `DirectionSet` a search
of that problem then moves.
"""

from dataclasses import replace

import numpy as np

from depthmodel.solvers.coordinates.choice import choose_coordinates
from depthmodel.solvers.coordinates.structure_preserving import StructurePreservingCoordinates
from depthmodel.solvers.direction_sets.cone import ConeSection, cone_inequalities, inequalities_and_interior
from depthmodel.solvers.direction_sets.curved_cone import CurvedSection
from depthmodel.solvers.direction_sets.limited import LimitedSet
from depthmodel.solvers.direction_sets.orthant import OrthantSection
from depthmodel.solvers.direction_sets.restricted import RestrictedSection
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.reductions.reduction import Reduction, reduce
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem


def directions_of(problem: Subproblem) -> DirectionSet:
    """Return the set of directions in which to search a preconditioned problem."""
    if problem.form.space.is_restricted:
        return RestrictedSection(problem.coordinates)
    oracle = problem.oracle
    avoids_rays = problem.defends and problem.form.objective.monotone
    if isinstance(oracle, SemidefiniteOracle) and avoids_rays and problem.coordinates.basis is not None:
        return CurvedSection(problem.coordinates, oracle)
    if problem.form.space.limits:
        return LimitedSet(problem.coordinates)
    if problem.form.space.is_orthant:
        inequalities = cone_inequalities(problem.coordinates)
        if (np.count_nonzero(inequalities, axis=1) == 1).all():
            return OrthantSection(problem.coordinates, inequalities)
    if len(problem.form.space.cone):
        return ConeSection(problem.coordinates, *inequalities_and_interior(problem.coordinates))
    return DirectionSet(problem.coordinates)


class Precondition(Reduction):
    """Gives a problem well-conditioned coordinates that preserve its kind of direction set and its depth."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem without coordinates."""
        return problem.preconditioner is None

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the same problem with coordinates."""
        if problem.form.space.limits:
            return [problem.with_changes(preconditioner=StructurePreservingCoordinates(problem.form))]
        coordinates = choose_coordinates(problem.form, problem.oracle, problem.budget.remaining)
        return [problem.with_changes(preconditioner=coordinates)]


def preconditioned(problem: Subproblem) -> Subproblem:
    """Return a problem with coordinates, which are chosen unless it already has some."""
    return reduce(problem, Precondition())[0]


@cached_on_problem
def without_slack(problem: Subproblem) -> Subproblem:
    """Return the problem with its slack dropped, in coordinates that suit the influences alone.

    The size of a slack and its error are measured against those influences.
    """
    form = replace(problem.form, slack=None)
    return preconditioned(problem.with_changes(form=form, step=None, preconditioner=None))


def thinnest_spread(problem: Subproblem) -> float:
    """Return the least spread of the scaled influences along an axis of their span, capped at 1.

    Well-whitened influences have a spread near 1. A slack that is much larger than the influences dominates
    the coordinates and shrinks it, and a proof must then read the slack more precisely. The result is 0 if
    the coordinates have fewer dimensions than the influences span, and 1 if there is nothing to measure.
    """
    coordinates = problem.coordinates
    if coordinates.basis is None or not coordinates.size:
        return 1.0
    coordinates_without_slack = without_slack(problem.declared).coordinates
    if coordinates_without_slack.basis is None or not coordinates_without_slack.size:
        return 1.0
    rank = np.linalg.matrix_rank(coordinates_without_slack.columns)
    if rank == 0:
        return 1.0
    if rank > coordinates.size:
        return 0.0
    values = np.linalg.svd(coordinates.rows(), compute_uv=False)
    return min(float(values[rank - 1] / np.sqrt(len(coordinates.gain))), 1.0)
