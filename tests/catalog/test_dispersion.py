import numpy as np
import pandas as pd
import pytest
from catalog_samples import X
from oracles import count_of, exact, least_count, sphere_grid

import depthmodel as dm

SIGMA = np.array([[0.6, 0.1, 0], [0.1, 0.4, -0.1], [0, -0.1, 0.5]])


def on_grid(Sigma, cloud, directions, tie=1):
    excess = (directions @ cloud.T) ** 2 - np.vecdot(directions @ Sigma, directions)[:, None]
    return np.heaviside(np.r_[excess, -excess], tie).sum(axis=1).min()


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_scatter_depth_of_a_tied_sample_equals_the_least_count_on_a_grid(size, seed):
    """Many rows touch the ellipse, or the same tangent to it."""
    cloud, Sigma = np.random.default_rng(seed).integers(-2, 3, (16, size)), np.diag([1, 2, 1][:size])
    directions = np.ones((1, 1)) if size == 1 else sphere_grid(size, 100_000)
    assert count_of(dm.catalog.scatter(Sigma / 100, cloud / 10), method="exact") == on_grid(
        Sigma, cloud, directions
    )


def test_a_sample_that_only_touches_zero_has_half_its_weight_in_a_bound():
    cloud = np.array([[1, 0], [1, 0], [3, 1], [3, -1], [5, 1]])
    (problem := dm.catalog.scatter(np.eye(2), cloud, phi="half")).solve()
    assert 5 * problem.lower_bound <= on_grid(np.eye(2), cloud, np.eye(2), 0.5) == 1


def line_with_outliers(size):
    """Exactly across this line no sample is outside the circle, so the scatter depth is 0.

    Any visible turn of that direction puts the five outliers outside, so a grid finds no count below 5.
    """
    cloud = np.outer(np.r_[np.arange(1, 16) / 8, size * np.array([1, 2, -1, 3, 1])], [3, 4])
    Sigma = 25.5 * np.eye(2)
    assert on_grid(Sigma, cloud, sphere_grid(2)) == 5
    return dm.catalog.scatter(Sigma, cloud)


def test_a_thin_cell_across_outliers_is_found():
    problem = line_with_outliers(1e5)
    assert (problem.solve(), problem.status) == (0, "exact")


@pytest.mark.parametrize("size", [1e9, 1e20])
def test_a_cell_that_is_too_thin_to_find_is_not_ruled_out_by_a_proof(size):
    problem = line_with_outliers(size)
    assert count_of(problem) == 5
    assert (problem.status, problem.lower_bound) == ("upper_bound", 0)
    assert "too thin" in problem.result.notes[-1]


@pytest.mark.parametrize("notion", [dm.catalog.scatter, dm.catalog.tyler_shape])
def test_the_depth_is_affine_invariant_and_matches_labels(notion, rng):
    expected, matrix = count_of(notion(SIGMA, X), method="exact"), rng.normal(size=(3, 3)) * [1e-9, 1, 1e9]
    moved = notion(matrix.T @ SIGMA @ matrix, (X + 5) @ matrix, np.full(3, 5) @ matrix)
    assert count_of(moved, method="exact") == expected
    labelled = pd.DataFrame(SIGMA, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    assert count_of(notion(labelled, pd.DataFrame(X, columns=list("abc"))), method="exact") == expected


def test_flat_data_have_the_scatter_depth_of_their_own_subspace():
    flat = np.array([[1, 0, 1, 0], [0, 1, 2, 0]])
    expected = count_of(dm.catalog.scatter(SIGMA[:2, :2], X[:, :2]), method="exact")
    assert (
        count_of(dm.catalog.scatter(flat.T @ SIGMA[:2, :2] @ flat, X[:, :2] @ flat), method="exact")
        == expected
    )


@pytest.mark.parametrize("size", [2, 3])
def test_tyler_shape_depth_equals_enumeration(size, rng):
    cloud, inverse = (
        rng.integers(-2, 3, (11, size)),
        np.diag([1, 2, 4][:size]) + np.eye(size, dtype=int)[::-1] * (size == 2),
    )
    cloud[0], Sigma = 0, np.linalg.inv(inverse)
    rest, scaled = cloud[cloud.any(axis=1)], np.rint(8 * Sigma).astype(int)
    forms = (
        8 * size * rest[:, :, None] * rest[:, None] - np.vecdot(rest @ inverse, rest)[:, None, None] * scaled
    )
    for factor in (1, 0.37):
        problem = dm.catalog.tyler_shape(factor * Sigma, cloud / 10)
        assert count_of(problem, method="exact") == least_count(forms[:, *np.triu_indices(size)])
        assert problem.result.total == 11


def test_student_depth_equals_enumeration_and_is_invariant_under_inversion():
    y = np.array([0.1, 0.4, 0.4, 0.7, 1.0, 1.3, 2.2, -0.2, 0.9, 3.0])
    for mu, sigma in ((0.7, 0.3), (0.4, 0.6), (0.85, 0.45)):
        tau = (exact(y) - exact(mu)) / exact(sigma)
        assert count_of(dm.catalog.student((mu, sigma), y)) == least_count(np.c_[tau, tau**2 - 1])
    turned = -1 / complex(0.81, 0.47)
    assert (
        dm.catalog.student((turned.real, turned.imag), -1 / y).solve()
        == dm.catalog.student((0.81, 0.47), y).solve()
    )


@pytest.mark.parametrize(
    ("notion", "arguments", "message"),
    [
        ("scatter", (np.triu(SIGMA), X), "not real and symmetric"),
        ("tyler_shape", (np.ones((3, 3)), X), "not positive definite"),
        ("scatter", (-SIGMA, X), "not positive semidefinite"),
        ("scatter", (SIGMA[:2, :2], X), "Sigma has 2"),
        ("scatter", (SIGMA, X, [0, 0]), "center has 2"),
        ("student", ((0, 0), X[:, 0]), "positive scale"),
        ("student", (1.0, X[:, 0]), r"\(mu, sigma\)"),
    ],
)
def test_bad_input_is_refused_by_name(notion, arguments, message):
    with pytest.raises(dm.InputError, match=message):
        getattr(dm.catalog, notion)(*arguments)


@pytest.mark.parametrize("unit", [10**6, 10**8])
def test_tyler_shape_depth_is_exact_for_columns_in_very_different_units(unit, rng):
    cloud = rng.integers(-2, 3, (20, 2))
    forms = [[(unit * x) ** 2 - y**2, unit * x * y] for x, y in cloud.tolist() if x or y]
    problem = dm.catalog.tyler_shape(np.eye(2), cloud * [unit, 1])
    assert count_of(problem) == least_count(np.array(forms, dtype=object))
