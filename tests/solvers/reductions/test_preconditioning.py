import numpy as np
import pytest
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.reductions.preconditioning import Precondition


@pytest.mark.parametrize("kind", ["plain", "weights"])
def test_whitened_rows_count_as_the_lifted_direction_does(kind, rng):
    case = Case(kind, 3)
    declared = case.problem().compile()._task.declared
    (part,), directions = Precondition().apply(declared), rng.normal(size=(200, 3))
    assert Precondition().accepts(declared) and not Precondition().accepts(part) and part.declared is declared
    counts = (directions @ part.coordinates.rows().T >= 0) @ case.weights
    assert list(counts) == list(case.counts(part.lift(directions)))


def test_null_directions_are_removed_and_the_rest_are_whitened(rng):
    rows = rng.normal(size=(200, 3)) * [1e4, 1, 1e-2] @ rng.normal(size=(3, 5))
    coordinates = dm.catalog.halfspace(np.zeros(5), rows).compile()._task.reduced.coordinates
    assert (coordinates.size, len(coordinates.null)) == (3, 2) and np.linalg.cond(coordinates.rows()) < 2


@pytest.mark.parametrize("kind", ["cone", "min", "max", "sum indefinite"])
def test_a_direction_without_influence_stays_if_something_else_acts_on_it(kind):
    case = Case(kind, 3)
    case.rows[:, -1], case.radii = 0, np.array([0, 0, 1])
    assert case.problem().compile()._task.reduced.coordinates.size == 3


def test_a_smooth_phi_gets_orthonormal_coordinates(rng):
    problem = dm.catalog.halfspace(np.zeros(3), rng.normal(size=(20, 3)) * [100, 1, 0], phi="sigmoid")
    basis = problem.compile()._task.reduced.lift(np.eye(3))
    assert basis @ basis.T == pytest.approx(np.eye(3))
