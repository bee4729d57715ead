"""Random declarations against a naive oracle. For more seeds, run random_declarations/run.py."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_with_vertices, exact
from random_declarations.generator import Case
from random_declarations.mixed_units import judge_in_mixed_units
from random_declarations.oracle import Oracle
from random_declarations.verdicts import judge
from random_declarations.wider import WiderCase, judge_wider

# Rare corners: fixed complex entries, mixed units, inexact rays, cycles of cones, a line on a sphere,
# a cost that falls without end along a curve, walls that are opposite only within the equalities.
RARE = [1080, 1245, 1793, 3014, 3685, 3929, 11235, 43354, 203093]


@pytest.mark.parametrize("seed", [*range(120), *RARE])
def test_a_random_declaration_agrees_with_the_oracle(seed):
    case = Case(seed)
    verdict, message, _ = judge(case)
    if verdict == "skipped":
        pytest.skip(message)
    assert verdict != "FAULT", f"{message}: {case}"


@pytest.mark.parametrize("seed", range(60))
def test_a_random_declaration_in_mixed_units_agrees_with_the_oracle(seed):
    verdict, message = judge_in_mixed_units(seed)
    assert verdict not in ("FAULT", "refused"), message


@pytest.mark.parametrize("seed", range(80))
def test_a_random_declaration_in_the_wider_language_agrees_with_a_grid(seed):
    case = WiderCase(seed)
    verdict, message = judge_wider(case)
    assert verdict not in ("FAULT", "refused"), f"{message}: {case}"


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_the_oracle_equals_rational_enumeration(seed, d, sense):
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(-3, 4, (16, d)), rng.integers(1, 4, 16)
    vertices, walls = rng.integers(-2, 3, (1 + seed % 6, d)) / 2, rng.choice([-1, 1, 2], (seed % 2, d))
    mix = cp.Variable(len(vertices), nonneg=True)
    oracle = Oracle(rows, weights, walls, sense, vertices.T @ mix, [cp.sum(mix) == 1], tied=True)
    expected = count_with_vertices(exact(rows), exact(vertices), sense, weights, list(-walls))
    assert oracle.interval() == (expected, expected)
