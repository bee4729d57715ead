"""What a solve does when a shortcut fails its check, and what it says it did."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from boxed_sample import SENSES, T, boxed, truth
from oracles import count_of

import depthmodel as dm
from depthmodel.compiler import linear_maps
from depthmodel.solvers import subproblem
from depthmodel.solvers.methods import DIRECT_SWEEP
from depthmodel.solvers.slack import convex_set


def test_the_account_says_what_pymanopt_did():
    problem = dm.catalog.halfspace([0, 0], T)
    problem.solve()
    assert problem.result.account == {
        "direction step": f"pymanopt took no step; the witness is from {DIRECT_SWEEP.description}",
        "bound": f"proven by {DIRECT_SWEEP.description}",
    }
    problem.solve("alternating")
    assert problem.result.account["direction step"].startswith("annealed on pymanopt's Oblique")


@SENSES
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize("factor", [0.25, 2])
def test_a_wrong_closed_form_is_switched_off(sense, unit, factor, monkeypatch):
    recognise_simple_set = subproblem.recognise_simple_set

    def misread(slack):
        simple = recognise_simple_set(slack)
        return replace(simple, lower=simple.lower * factor, upper=simple.upper * factor)

    monkeypatch.setattr(subproblem, "recognise_simple_set", misread)
    problem = boxed(sense, unit=unit)
    assert count_of(problem) == truth(sense) != truth(sense, int(4 * factor))
    assert "closed form was switched off" in problem.result.notes[0]


@SENSES
@pytest.mark.parametrize("factor", [0.25, 2])
def test_a_wrong_rescaling_is_switched_off(sense, factor, monkeypatch):
    monkeypatch.setattr(
        convex_set, "rescale_conic_set", lambda cones, _: replace(cones, target=cones.target * factor)
    )
    problem = boxed(sense)
    assert count_of(problem, shortcuts=False) == truth(sense)
    assert "rescaled slack set was switched off" in problem.result.notes[0]


@pytest.mark.parametrize("reader", ["_read_map", "_read_summands"])
def test_a_misread_expression_is_probed_instead(reader, monkeypatch):
    wrong = {
        "_read_map": lambda node, layout: linear_maps.LinearMap(np.negative, np.negative),
        "_read_summands": lambda node, factor, has_samples: [(2.0, arg) for arg in node.args[::-1][:1]],
    }
    monkeypatch.setattr(linear_maps, reader, wrong[reader])
    v, s = dm.Direction(2), cp.Variable(2)
    problem = dm.Problem(dm.Depth(dm.inner(v, T + 2 * s)), [cp.abs(s) <= 2, cp.sum(s) <= 9])
    assert count_of(problem) == truth("min")
