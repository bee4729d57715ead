from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices, sphere_grid
from slack_samples import AXES, FLOATS, SENSES, T, problem_of

import depthmodel as dm

POLYTOPES = {
    "box": (lambda s, u: [cp.norm_inf(s) <= 3 * u, s[1] == 0], box_vertices([3, 0, 3])),
    "intervals": (
        lambda s, u: [s >= -u, 2 * s[:2] <= 8 * u, s[2] <= -u],
        [(a, b, -1) for a in (-1, 4) for b in (-1, 4)],
    ),
    "l1": (lambda s, u: [cp.norm1(s) <= 4 * u], [*(4 * AXES), *(-4 * AXES)]),
    "simplex": (lambda s, u: [s >= 0, cp.sum(s) == 5 * u], 5 * AXES),
    "ordered": (
        lambda s, u: [s[0] >= 0, cp.diff(s) >= 0, s[2] <= 3 * u],
        [0 * AXES[0], *np.triu(np.full((3, 3), 3))],
    ),
    "loose bound": (lambda s, u: [cp.norm1(s) <= 4 * u, cp.sum(s) <= 1e9 * u], [*(4 * AXES), *(-4 * AXES)]),
}


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("name", POLYTOPES)
@pytest.mark.parametrize(("shortcuts", "unit"), [(True, 1), (False, 1), (False, 1e-13), (False, 1e13)])
def test_a_polytope_agrees_with_the_enumeration_of_its_vertices(name, sense, shortcuts, unit):
    constrain, vertices = POLYTOPES[name]
    s, expected = cp.Variable(3), count_with_vertices(T, [list(map(int, v)) for v in vertices], sense)
    problem = problem_of(T * unit, s, constrain(s, unit), sense)
    assert count_of(problem, method="exact", shortcuts=shortcuts) == expected
    assert (
        expected
        <= count_of(problem, method="alternating", effort="fast", shortcuts=shortcuts)
        <= expected + 1
    )


SHAPE = np.array([[2.0, 1.0], [0.0, 4.0]])
CURVED = {
    "ball": (lambda s, u: [cp.norm(s) <= 0.3 * u], lambda U: 0.3 + 0 * U[:, 0]),
    "squares": (lambda s, u: [cp.sum_squares(s) <= 0.09 * u**2], lambda U: 0.3 + 0 * U[:, 0]),
    "cone": (
        lambda s, u: [cp.SOC(cp.Constant(u), SHAPE @ s)],
        lambda U: np.linalg.norm(U @ np.linalg.inv(SHAPE), axis=1),
    ),
    "form": (
        lambda s, u: [cp.quad_form(s, SHAPE.T @ SHAPE) <= u**2],
        lambda U: np.linalg.norm(U @ np.linalg.inv(SHAPE), axis=1),
    ),
}


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize("unit", [1, 1e-11, 1e11])
def test_a_curved_set_agrees_with_its_support_function(name, sense, unit):
    (constrain, support), s, U = CURVED[name], cp.Variable(2), sphere_grid(2)
    margins = U @ FLOATS.T + (1 if sense == "max" else -1) * support(U)[:, None]
    problem = problem_of(FLOATS * unit, s, constrain(s, unit), sense)
    assert count_of(problem, method="exact") == (margins >= 0).sum(axis=1).min()


@pytest.mark.parametrize("sense", SENSES)
def test_several_variables_with_attributes_form_one_slack_set(sense):
    a, b = cp.Variable(bounds=[-1, 2]), cp.Variable(2, nonneg=True)
    problem = problem_of(T, a * np.array([1, 1, 0]) + AXES[:, 1:] @ b, [cp.sum(b) <= 3], sense)
    vertices = [(x, x + y, z) for x in (-1, 2) for y, z in ((0, 0), (3, 0), (0, 3))]
    assert count_of(problem, method="exact") == count_with_vertices(T, vertices, sense)


@pytest.mark.parametrize(
    ("attribute", "reach"),
    [
        ({"PSD": True}, lambda V: min(np.linalg.eigvalsh(V + V.T)[0] / 2, 0)),
        ({"symmetric": True}, lambda V: -np.abs(np.linalg.eigvalsh(V + V.T)).max() / 2),
        ({"diag": True}, lambda V: -np.abs(np.diag(V)).max()),
        ({"sparsity": ([0], [1])}, lambda V: -abs(V[0, 1])),
    ],
)
def test_a_matrix_slack_reaches_the_extreme_that_its_attribute_allows(attribute, reach, rng):
    rows, S = rng.normal(size=(20, 2, 2)), cp.Variable((2, 2), **attribute)
    problem = problem_of(rows, S, [cp.normNuc(S) <= 1], phi="sigmoid")
    count_of(problem, effort="fast")
    V = problem.directions[0].value
    assert (V * problem.result.value_of(S)).sum() == pytest.approx(reach(V), abs=1e-6)


def test_a_complex_slack_acts_as_a_pair_of_real_ones():
    from pymanopt.manifolds import ComplexEuclidean

    v, s = dm.Direction(ComplexEuclidean(1), at=[0j]), cp.Variable(1, complex=True)
    problem = dm.Problem(dm.Depth(dm.inner(v, FLOATS @ [[1], [1j]]) + dm.inner(v, s)), [cp.abs(s) <= 0.3])
    assert count_of(problem) == (sphere_grid(2) @ FLOATS.T >= 0.3).sum(axis=1).min()


def test_a_slack_with_a_sample_axis_of_length_one_is_shared():
    s = cp.Variable((1, 3))
    expected = count_with_vertices(T, box_vertices([Fraction(5, 2)] * 3), "max")
    assert count_of(problem_of(T, s, [cp.abs(s) <= 2.5], "max"), method="exact") == expected


def test_a_tie_is_kept_when_two_entries_of_a_long_slack_enter_with_opposite_signs():
    """On the ball, s[0] - s[k] reaches 0.7 at most. So in either direction three samples are exactly tied."""
    rows = 0.7 * np.array([[-1], [-1], [-1], [1], [1], [1], [5], [-5]])
    v, s = dm.Direction(1), cp.Variable(460)
    for k in range(1, 13):
        depth = dm.Depth(dm.inner(v, rows) + dm.inner(v, s[:1] - s[k : k + 1]), slack="max")
        assert count_of(dm.Problem(depth, [cp.norm(s) <= 0.7 / np.sqrt(2)]), shortcuts=False) == 7, k
