import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, count_with_vertices
from tied_problems import Case
from tied_samples import samples

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs import linear
from depthmodel.solvers.proofs.arrangement import Rows, Target
from depthmodel.solvers.proofs.proof import arrangements
from depthmodel.solvers.reductions.vertices import SplitByVertex


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("far", [1e6, 1e13, 1e20])
@pytest.mark.parametrize("two_sided", [False, True])
def test_a_far_vertex_has_an_error_of_its_own(sense, far, two_sided, unaided):
    for rows, _ in samples(2, count=3, size=20, reach=(9,)):
        low = -int(far) if two_sided else -2
        v, s = dm.Direction(2), cp.Variable(2)
        constraints = [
            s >= np.array([float(low), -1]),
            s <= np.array([far, 1]),
            *([v[0] >= 0] if sense == "min" else []),
        ]
        problem = dm.Problem(dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), constraints)
        vertices = list(itertools.product((low, int(far)), (-1, 1)))
        truth = count_with_vertices(rows, vertices, sense, walls=[[-1, 0]] if sense == "min" else [])
        try:
            assert count_of(problem, method="exact") == truth
        except dm.NotProvableError:
            assert sense == "min" and far > 1e6


def test_the_part_of_a_ray_that_lowers_some_margins_has_the_bound_zero(rng):
    v, s = dm.Direction(2), cp.Variable(2)
    task = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(20, 2)) + s)), [s >= 0]).compile()._task
    of_rays = [rows for part, rows in arrangements(task.reduced) if part.ignored.all()]
    assert [list(linear.least_count(rows, Target(math.inf), Budget())) for rows in of_rays] == [[0], [0]]


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.parametrize("kind", ["min", "max", "weights cone min", "weights cone max", "max ray"])
def test_each_direction_lies_in_one_part_and_counts_there_as_in_the_problem(kind, dimension, rng):
    case = Case(kind, dimension)
    problem, directions = case.problem().compile()._task.reduced, case.random_directions(rng)
    directions = directions[np.isfinite(case.margins(directions)).all(axis=1)]
    counts = []
    for part in SplitByVertex().apply(problem):
        rows, located = Rows.of(part), np.array([part.coordinates.locate(u) for u in directions])
        counts.append((located @ rows.vectors.T >= 0) @ rows.weights)
    assert len(directions) and list(np.min(counts, axis=0)) == list(case.counts(directions))
    assert (np.sum(np.array(counts) <= case.weights.sum(), axis=0) == 1).all()


def test_with_half_weight_ties_each_part_keeps_all_directions():
    case = Case("half min", 3)
    parts, directions = SplitByVertex().apply(case.problem().compile()._task.reduced), case.whole_directions()
    assert len(parts) == 2 ** np.count_nonzero(case.radii) and not any(
        len(part.inequalities[0]) for part in parts
    )
    assert list(np.min([part.counts(directions * 1.0) for part in parts], axis=0)) == list(
        case.counts(directions)
    )


def test_a_ball_has_no_vertices(rng):
    v, s = dm.Direction(2), cp.Variable(2)
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(20, 2)) + s)), [cp.norm(s) <= 1])
    with pytest.raises(dm.NotProvableError, match="not a small polyhedron"):
        SplitByVertex().apply(problem.compile()._task.reduced)
