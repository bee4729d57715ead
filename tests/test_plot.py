import matplotlib.pyplot as plt
import numpy as np
import pytest

import depthmodel as dm
from depthmodel import catalog, plot

STARS = dm.datasets.stars().values
TEXT = r"_$\broken{$ <b>"


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.gcf().canvas.draw()
    plt.close("all")


def test_contours_peak_at_the_deepest_point(ax):
    assert (
        plot.contours(catalog.halfspace, STARS, xlim=(4, 4.7), ylim=(4, 6), labels=(TEXT, TEXT), ax=ax) is ax
    )
    top = [path for path in ax.collections[0].get_paths() if len(path)][-1].vertices.mean(axis=0)
    assert catalog.halfspace(top, STARS).solve() > 0.33 and ax.get_xlabel() == TEXT


def test_the_sphere_is_drawn_with_equal_areas(ax, polar):
    assert plot.sphere(catalog.von_mises_fisher, polar, centre=[0, 0, -1], resolution=4, ax=ax) is ax
    radii = np.linalg.norm(ax.collections[1].get_offsets(), axis=1)
    assert np.asarray(radii) == pytest.approx(np.linalg.norm(polar - [0, 0, -1], axis=1))


def test_the_witness_and_the_bounds(ax):
    problem = catalog.halfspace(STARS.mean(axis=0), STARS)
    with pytest.raises(dm.InputError, match="solve"):
        plot.witness(problem, ax=ax)
    problem.solve()
    assert plot.witness(problem, STARS, ax=ax) is ax
    assert np.array_equal(ax.collections[1].get_offsets(), STARS[problem.result.counted])
    assert (plot.witness(problem.result).collections[1].get_offsets()[:, 1] >= 0).all()
    assert [line.get_ydata()[-1] for line in plot.convergence(problem).lines] == [9 / 47, 9 / 47]


def test_depth_against_depth(ax):
    assert plot.depth_depth([0.1, 0.2, 0.3], [0.3, 0.2, 0.1], groups=[TEXT, "b", TEXT], ax=ax) is ax
    assert ax.collections[0].get_offsets().tolist() == [[0.1, 0.3], [0.3, 0.1]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [TEXT, "b"]


def test_the_radar_chart(ax):
    depths = {TEXT: 0.1, "b": 0.2, "c": 0.3}
    with pytest.raises(dm.InputError, match="polar"):
        plot.radar(depths, ax=ax)
    wheel = plot.radar({TEXT: depths, "reordered": dict(reversed(depths.items()))}, title=TEXT)
    assert [list(line.get_ydata()) for line in wheel.lines] == 2 * [[0.1, 0.2, 0.3, 0.1]]
    assert wheel.get_xticklabels()[0].get_text() == TEXT
