"""The result classes share the names `depth`, `status`, `notes` and `details`. Older names still work."""

import numpy as np
import pandas as pd
import pytest
from oracles import least_count

import depthmodel as dm

ROWS = np.random.default_rng(0).integers(-9, 10, (21, 2))
QUIET = {"progress": False}


def with_details(point, rows):
    return dm.Problem(dm.catalog.halfspace(point, rows).objective, details={"answer": 42})


def solved(problem):
    problem.solve()
    return problem.result


SINGLE = {
    "Result": lambda: (solved(with_details([0, 0], ROWS)), [0, 0]),
    "Deepest": lambda: (found := dm.composite_depth(with_details, [[0, 0], [5, 5]], ROWS), found.estimate),
    "DepthTest": lambda: (dm.depth_test(with_details, [1, 0], ROWS, draws=19, **QUIET), [1, 0]),
}


@pytest.mark.parametrize("kind", SINGLE)
def test_a_result_of_one_depth_has_the_four_names(kind):
    result, point = SINGLE[kind]()
    assert type(result).__name__ == kind
    assert result.depth == least_count(ROWS - point) / len(ROWS)
    assert (result.status, result.notes, result.details) == ("exact", [], {"answer": 42})


def test_the_tukey_median_has_the_four_names():
    median = dm.tukey_median(ROWS)
    assert median.depth == median.result.depth >= 1 / 3
    assert (median.status, median.notes, median.details) == ("exact", [], {})


@pytest.mark.parametrize(("method", "status"), [("auto", "exact"), ("alternating", "upper_bound")])
def test_a_result_of_many_depths_has_a_status_for_each(method, status):
    points = pd.DataFrame([[0, 0], [1, 0]], index=["origin", "right"])
    region = dm.confidence_region(dm.catalog.halfspace, points, ROWS, draws=19, method=method, **QUIET)
    assert region.status.to_dict() == {"origin": status, "right": status}
    assert len(region.notes) == (status != "exact")

    fitters = {"origin": lambda rows: np.zeros(2)}
    table = dm.compare(fitters, dm.catalog.halfspace, np.r_[ROWS, -ROWS], splits=3, method=method, **QUIET)
    assert table.status.tolist() == [[status]] * 3 and table.notes == region.notes
    assert table.is_exact.tolist() == [[status == "exact"]] * 3


def test_a_warning_is_also_a_note_of_every_result_that_it_concerns():
    with pytest.warns(dm.DepthWarning) as caught:
        result = solved(dm.catalog.halfspace(np.zeros(3), np.eye(3) + 0.1))
    assert result.notes == [result.warning] == [str(caught[0].message)]
    assert str(result).count(result.warning) == 1

    rows = np.random.default_rng(0).normal(size=(6, 5))
    with pytest.warns(dm.DepthWarning) as caught:
        table = dm.compare({"zero": lambda _: np.zeros(5)}, dm.catalog.halfspace, rows, splits=2, **QUIET)
    assert table.notes == [str(caught[0].message)]


def test_the_older_names_work_without_a_warning():
    result = solved(dm.catalog.halfspace([0, 0], ROWS))
    assert result.value == result.depth and result.warning is None
    assert set(result.account) == {"direction step", "bound"}


def test_a_deepest_estimate_says_why_its_depth_is_not_proven():
    found = dm.deepest(dm.catalog.halfspace, [0, 0], ROWS, phi="sigmoid", effort="fast", **QUIET)
    (note,) = found.notes
    assert found.status == "upper_bound" and note.startswith("not proven: its phi, Sigmoid")


def test_a_warning_of_the_deepest_search_is_one_of_its_notes():
    with pytest.warns(dm.DepthWarning) as caught:
        found = dm.deepest(dm.catalog.halfspace, [50, 50], ROWS, space=dm.spaces.Fixed(), **QUIET)
    assert found.notes == [str(caught[0].message)]
