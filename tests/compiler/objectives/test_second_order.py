import numpy as np
import pytest
from oracles import differences
from tied_problems import Case

import depthmodel as dm
from depthmodel.compiler.objectives.second_order import Hessians, SecondOrderCount

COMBINE = pytest.mark.parametrize("combine", ["sum", "product"])


def objective_of(case):
    hessians = Hessians(case.hessians * 1.0, np.eye(3), np.zeros(len(case.rows)))
    return SecondOrderCount(dm.phi.HalfIndicator(), case.weights, hessians, case.combine == "product")


@COMBINE
def test_the_value_joins_the_two_counts(combine):
    case = Case(f"{combine} indefinite weights", 3)
    objective, directions = objective_of(case), case.whole_directions()
    assert list(objective.value(case.margins(directions), directions)) == list(case.counts(directions))
    assert objective.total == case.weights.sum() ** (2 if combine == "product" else 1)


@COMBINE
def test_the_slopes_are_those_of_the_surrogate(combine, rng):
    objective, margins = objective_of(Case(f"{combine} weights", 3)), rng.normal(size=(2, 3, 14))
    expected = differences(lambda moved: objective.surrogate(moved, 0.4), margins)
    assert objective.slopes(margins, 0.4) == pytest.approx(expected, abs=1e-6)


@COMBINE
def test_the_surrogate_sharpens_to_the_count(combine, rng):
    case = Case(f"{combine} indefinite weights", 3)
    directions = case.random_directions(rng, 20)
    margins = np.stack([case.margins(directions), np.where(case.convex(directions), 1, -1)])
    assert objective_of(case).surrogate(margins, 1e-9) == pytest.approx(case.counts(directions))


def test_curvatures_keep_their_signs_in_another_basis(rng):
    case, basis, directions = Case("sum indefinite", 3), rng.normal(size=(2, 3)), rng.normal(size=(20, 2))
    curvatures = np.einsum(
        "kj,ijl,kl->ki", directions, objective_of(case).hessians.in_basis(basis), directions
    )
    assert np.array_equal(curvatures >= 0, case.convex(directions @ basis))


def test_a_curvature_within_its_error_is_not_negative():
    hessians = Hessians(np.full((2, 1, 1), -1e-12), np.eye(1), np.array([1e-11, 1e-13]))
    assert list(hessians.signs(np.array([1e6]))) == [True, False]
