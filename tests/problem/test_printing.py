"""What a problem, its compiled form and its result print is meant for their user."""

import copy
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import depthmodel as dm
from depthmodel.solvers.methods import METHODS

ROWS = np.random.default_rng(0).normal(size=(40, 3))
FRAME = pd.DataFrame(ROWS, columns=["age", "dose", "weight"])
AUTOMATIC_NAME = re.compile(r"(var|param)\d+")


def printed(problem):
    problem.solve()
    shown = (problem, problem.compile(), problem.result)
    return [text for item in shown for text in (str(item), item._repr_html_())]


def row(item, name):
    return re.search(rf"^  {re.escape(name)}  +(.*)$", str(item), re.MULTILINE)[1]


def with_unnamed_slacks():
    v, first, second, radius = dm.Direction(3), cp.Variable(3), cp.Variable(3), cp.Parameter(value=0.01)
    margin = dm.inner(v, ROWS + first) + dm.inner(v, second)
    return dm.Problem(dm.Depth(margin), [cp.norm(first) <= radius, cp.abs(second) <= 0.01, v[0] >= 0])


def derived_from_unnamed_variables():
    beta, intercept, size = cp.Variable(2), cp.Variable(), cp.Parameter(nonneg=True, value=2.0)
    losses = cp.square(ROWS[:, :2] @ beta + intercept - ROWS[:, 2])
    return dm.derive(losses, size * cp.norm1(beta), [intercept >= 0], at={beta: [0, 0.1], intercept: 0})


UNNAMED = {
    "declared": with_unnamed_slacks,
    "derived": derived_from_unnamed_variables,
    "derived again": derived_from_unnamed_variables,  # This one reuses the first one's derivation.
    "halfspace": lambda: dm.catalog.halfspace(np.zeros(3), ROWS),
    "lasso": lambda: dm.catalog.penalized_regression(
        [0.1, 0], ROWS[:, :2], ROWS[:, 2], dm.penalties.Lasso(1)
    ),
}


@pytest.mark.parametrize("kind", UNNAMED)
def test_neither_an_automatic_name_nor_an_internal_class_is_printed(kind):
    problem = UNNAMED[kind]()
    for text in printed(problem) + printed(copy.deepcopy(problem)):
        assert not AUTOMATIC_NAME.search(text), text
        assert not [method.name for method in METHODS if method.name in text], text


def test_unnamed_variables_are_told_apart_by_their_kind_and_a_number():
    problem = with_unnamed_slacks()
    problem.solve()
    assert "norm(slack1, 2) <= parameter" in str(problem) and "abs(slack2) <= 0.01" in str(problem)
    for name, variable in zip(["direction", "slack1", "slack2"], problem.directions + problem.slacks):
        numbers = np.array(row(problem.result, name).strip("[]").split(), dtype=float)
        assert numbers == pytest.approx(variable.value, rel=1e-3, abs=1e-12)
        assert np.array_equal(problem.result.witness[variable.name()], variable.value)


def test_each_norm_along_an_axis_is_printed_with_that_axis():
    V, S = dm.Direction((3, 1)), cp.Variable((3, 1), name="S")
    constraint = cp.norm(S, 1, axis=0) + cp.norm(S, 1, axis=1) + cp.norm(S[0], 2) <= 1
    text_before = str(constraint)
    problem = dm.Problem(dm.Depth(dm.inner(V, ROWS[:, :, None]) + dm.inner(V, S)), [constraint])
    assert re.findall(r"axis=\d", row(problem, "subject to")) == ["axis=0", "axis=1"]
    assert str(constraint) == text_before


def test_a_name_that_only_looks_automatic_is_kept():
    cp.Variable()  # Now no later variable can have the id 1.
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(3, name="var1"), ROWS)))
    assert all("var1" in text for text in printed(problem))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda v: dm.inner(v, np.ones((5, 2))),
        lambda v: dm.inner(cp.Variable(3), ROWS),
        lambda v: dm.Problem(dm.Depth(dm.inner(v, ROWS + cp.Variable(3, integer=True)))),
        lambda v: dm.Problem(dm.Depth(dm.inner(v, ROWS) * cp.Parameter())).solve(),
        lambda v: dm.Problem(dm.Depth(dm.inner(v, ROWS)), [cp.norm(v + cp.Variable(3)) >= 1]),
        lambda v: dm.derive(cp.square(ROWS @ cp.Variable(3))),
        lambda v: dm.derive(cp.square(ROWS @ (b := cp.Variable(3))), None, [b >= 1], at=np.zeros(3)),
    ],
)
def test_an_error_shows_no_automatic_name(mistake):
    with pytest.raises(dm.DepthError) as caught:
        mistake(dm.Direction(3))
    assert not AUTOMATIC_NAME.search(str(caught.value))


@pytest.mark.parametrize("order", [["age", "dose", "weight"], ["weight", "age", "dose"]])
def test_a_witness_is_printed_with_the_labels_of_its_entries(order):
    centre = pd.Series([0.3, -0.2, 0.1], FRAME.columns)
    problem = dm.catalog.halfspace(centre[order], FRAME)
    problem.solve(method="alternating")
    entries = dict(entry.split(": ") for entry in row(problem.result, "v").split(", "))
    witness = pd.Series(entries).astype(float)
    margins = (FRAME - centre) @ witness
    assert margins.to_numpy() == pytest.approx(problem.result.margins, abs=2e-3)


def test_a_long_witness_is_printed_by_its_largest_entries():
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(90, 30))).add_prefix("gene ")
    problem = dm.catalog.halfspace(np.zeros(30), frame)
    problem.solve(method="alternating", effort="fast")
    text = row(problem.result, "v")
    largest = frame.columns[np.abs(problem.result.direction).argmax()]
    assert f"{largest}: " in text and text.endswith("and 14 that are no larger")


def test_a_label_stays_text_in_html():
    problem = dm.catalog.halfspace(np.zeros(3), FRAME.rename(columns={"age": "<b>age</b>"}))
    problem.solve()
    assert "&lt;b&gt;age" in problem.result._repr_html_() and "<b>" not in problem.result._repr_html_()


def test_a_compiled_problem_tells_the_declaration_the_steps_and_the_methods_in_that_order():
    compiled = with_unnamed_slacks().compile()
    names = ["term", "direction", "slack", "subject to", "slack step", "direction step", "search", "proof"]
    places = [str(compiled).index(f"\n  {name}  ") for name in names]
    assert places == sorted(places)
    assert not [reason for reason in compiled.refusals.values() if reason in str(compiled)]


def cloud(size):
    return np.random.default_rng(0).normal(size=(400, size))


@pytest.mark.parametrize(
    ("problem", "options", "reason", "remedy"),
    [
        (dm.catalog.halfspace(np.zeros(20), cloud(20)), {}, "20 dimensions", "bound=True"),
        (dm.catalog.halfspace(np.zeros(5), cloud(5)), {}, "more work|too long", 'method="exact"'),
        (dm.catalog.halfspace(np.zeros(3), ROWS, phi="sigmoid"), {}, "Sigmoid", 'effort="thorough"'),
        (
            dm.catalog.halfspace(np.zeros(3), ROWS),
            {"method": "alternating"},
            "only a search",
            'method="auto"',
        ),
        (dm.catalog.halfspace(np.zeros(5), cloud(5)), {"time_limit": 0}, "stopped early", "more time"),
    ],
)
def test_an_unproven_result_gives_one_reason_and_what_to_try(problem, options, reason, remedy):
    problem.solve(effort="fast", **options)
    (note,) = problem.result.notes
    assert note.startswith("not proven: ") and note in str(problem.result)
    assert re.search(reason, note) and remedy in note and ";" not in note


def test_the_remedy_for_a_proof_that_needs_more_work_proves_the_depth():
    problem = dm.catalog.halfspace(np.zeros(5), cloud(5)[:300])
    problem.solve(effort="fast")
    assert 'Try method="exact"' in problem.result.notes[-1]
    problem.solve("exact")
    assert problem.status == "exact" and "not proven" not in str(problem.result)


def test_two_features_that_no_proof_covers_together_are_both_named():
    v, s = dm.Direction((2, 2), rank=1), cp.Variable((2, 2))
    margin = dm.inner(v, cloud(4).reshape(-1, 2, 2)) + dm.inner(v, s)
    compiled = dm.Problem(dm.Depth(margin), [cp.abs(s) <= 0.1]).compile()
    assert re.search("^none, since .*together: low-rank direction, shared slack", row(compiled, "proof"))


def test_declarations_that_differ_are_printed_differently():
    v, factor = dm.Direction(3), cp.Parameter(value=2.0)
    first, second = dm.inner(v, ROWS), dm.inner(v, [0.5, 0, 0])
    objectives = [
        dm.Depth(first + second),
        dm.Depth(first - second),
        dm.Depth(first - 3 * second),
        dm.Depth(first + second * factor),
        dm.Depth(first + second, weights=np.arange(40)),
        dm.Depth(first + second, dm.phi.Sigmoid(0.01)),
        dm.Depth(first + second, dm.phi.Sigmoid(100)),
        dm.Depth(first + dm.inner(v, cp.Variable(3, bounds=[-1, 1]))),
        dm.Depth(first + dm.inner(v, cp.Variable(3, bounds=[-1, 2]))),
        dm.Depth(first + dm.inner(v, cp.Variable(3, nonneg=True))),
        dm.Depth(first + dm.inner(v, cp.Variable(3))),
    ]
    assert len({str(dm.Problem(objective)) for objective in objectives}) == len(objectives)


def test_every_nonzero_of_a_long_sparse_witness_is_printed_with_its_position():
    problem = dm.catalog.halfspace(np.zeros(30), cloud(30), nonzeros=2)
    problem.solve(method="alternating", effort="fast")
    text = row(problem.result, "v")
    assert list(map(int, re.findall(r"(\d+): ", text))) == list(np.flatnonzero(problem.result.direction))
    assert text.endswith("and 28 that are zero")


def test_a_matrix_witness_is_labelled_along_both_axes():
    X, Y = FRAME[["age", "dose"]], pd.DataFrame(cloud(2)[:40], columns=["p", "q"])
    B = pd.DataFrame([[0.1, 0.2], [0.3, -0.4]], index=["dose", "age"], columns=["q", "p"])
    problem = dm.catalog.regression(B, X, Y)
    problem.solve(method="alternating", effort="fast")
    residuals = X @ B - Y
    entries = re.findall(r"\((\w+), (\w+)\): ([-\d.e]+)", str(problem.result))
    margins = sum(float(value) * X[x] * residuals[y] for x, y, value in entries)
    assert len(entries) == 4 and margins.to_numpy() == pytest.approx(problem.result.margins, abs=5e-3)
