import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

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


def test_the_counted_samples_and_both_bounds_are_drawn(ax):
    problem = catalog.halfspace(STARS.mean(axis=0), STARS)
    with pytest.raises(dm.InputError, match="solve"):
        plot.witness(problem, ax=ax)
    problem.solve()
    assert plot.witness(problem, STARS, ax=ax) is ax
    assert np.array_equal(ax.collections[1].get_offsets(), STARS[problem.result.counted])
    assert (plot.witness(problem.result).collections[1].get_offsets()[:, 1] >= 0).all()
    assert [line.get_ydata()[-1] for line in plot.convergence(problem).lines] == [9 / 47, 9 / 47]


def test_a_dd_plot_draws_each_group_under_its_name(ax):
    assert plot.depth_depth([0.1, 0.2, 0.3], [0.3, 0.2, 0.1], groups=[TEXT, "b", TEXT], ax=ax) is ax
    assert ax.collections[0].get_offsets().tolist() == [[0.1, 0.3], [0.3, 0.1]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [TEXT, "b"]


def test_a_radar_chart_matches_its_outlines_by_name(ax):
    depths = {TEXT: 0.1, "b": 0.2, "c": 0.3}
    with pytest.raises(dm.InputError, match="polar"):
        plot.radar(depths, ax=ax)
    wheel = plot.radar({TEXT: depths, "reordered": dict(reversed(depths.items()))}, title=TEXT)
    assert [list(line.get_ydata()) for line in wheel.lines] == 2 * [[0.1, 0.2, 0.3, 0.1]]
    assert wheel.get_xticklabels()[0].get_text() == TEXT


def test_the_bagplot_of_the_stars_marks_the_giants(ax):
    frame = pd.DataFrame(STARS, index=[f"{TEXT}{row}" for row in range(47)], columns=[TEXT, "light"])
    assert plot.bagplot(frame, fence=True, annotate=True, ax=ax) is ax and ax.get_xlabel() == TEXT
    loop, bag, fence = (patch.get_path() for patch in ax.patches)
    median, giants = dm.tukey_median(STARS).estimate, np.flatnonzero(STARS[:, 0] < 3.6)
    assert fence.vertices - median == pytest.approx(3 * (bag.vertices - median))
    assert [text.get_text() for text in ax.texts] == list(frame.index[giants])
    assert np.array_equal(np.flatnonzero(~fence.contains_points(STARS)), giants)
    # The bag lies between the regions that hold at most half the stars and more than half.
    depths = np.sort(dm.evaluate(catalog.halfspace, STARS, STARS))
    assert set(dm.evaluate(catalog.halfspace, bag.vertices, STARS)) <= {depths[23], depths[23] + 1 / 47}
    assert len(loop.vertices) > 3


def test_a_bagplot_draws_a_flat_bag_and_wrong_shapes_are_refused(ax):
    line = [[x, 2 * x] for x in range(19)]
    plot.bagplot(line, ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["loop", "bag", "0 outliers", "median"]
    with pytest.warns(dm.DepthWarning, match="edge of the bag"):
        plot.bagplot([*line, [0, 9]])
    with pytest.raises(dm.InputError, match="two columns"):
        plot.regions(np.eye(3))
    with pytest.raises(dm.InputError, match="two names"):
        plot.bagplot(line, labels=("a",))


def test_the_regions_are_drawn_from_the_outside_in(ax):
    assert plot.regions(STARS, [0.3, 0.9, 0.1], ax=ax) is ax
    for patch, level in zip(ax.patches, [0.1, 0.3], strict=True):
        assert np.array_equal(patch.get_xy()[:-1], dm.tukey_region(STARS, level).vertices)
    assert len(plot.regions(STARS).patches) == 8


def test_a_fill_value_does_not_pass_for_a_one_sided_bag(ax, rng):
    cloud = np.r_[rng.normal(size=(40, 2)), [[999999999, 999999999]]]
    assert "40" in [text.get_text() for text in plot.bagplot(cloud, annotate=True, ax=ax).texts]


def test_a_confidence_region_is_drawn_with_its_names(ax):
    grid = pd.DataFrame([(x, y) for x in (4.2, 4.4, 4.42) for y in (4, 5, 5.1)], columns=[TEXT, "light"])
    region = dm.confidence_region(catalog.halfspace, grid, STARS)
    assert plot.confidence_region(region, ax=ax) is ax and ax.get_xlabel() == TEXT
    assert ax.collections[1].get_offsets().tolist() == grid[region.inside].to_numpy().tolist() != []
    assert len(ax.collections[0].get_offsets()) == (~region.inside).sum()
    shadow = plot.confidence_region(region, entries=[1])
    assert shadow.lines[0].get_ydata().tolist() == region.p_values.groupby(grid["light"]).max().tolist()


def test_a_region_in_more_dimensions_needs_its_entries(ax):
    cloud = np.random.default_rng(0).normal(size=(20, 3))
    region = dm.confidence_region(catalog.halfspace, {"far": [9, 9, 9]}, cloud)
    with pytest.raises(dm.InputError, match="entries="):
        plot.confidence_region(region, ax=ax)
    assert plot.confidence_region(region, entries=(2, 0), ax=ax).collections[0].get_offsets().tolist() == [
        [9, 9]
    ]


def test_the_outliers_of_a_bagplot_are_those_beyond_its_fence(ax, rng):
    frame = pd.DataFrame(rng.standard_t(2, (60, 2)), index=np.arange(60) + 1000)
    fence = plot.bagplot(frame, factor=2, fence=True, ax=ax).patches[2].get_path()
    beyond = frame.index[~fence.contains_points(frame.to_numpy())]
    assert frame[dm.bagplot_outliers(frame, factor=2)].index.tolist() == beyond.tolist() != []
    with pytest.raises(dm.InputError, match="3 columns"):
        dm.bagplot_outliers(np.eye(3))


def legend_of(ax):
    legend = ax.get_legend()
    return {
        text.get_text(): to_hex(handle.get_facecolor())
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }


def test_each_group_gets_the_bagplot_of_its_own_rows(ax, rng):
    frame = pd.DataFrame(rng.standard_t(2, (90, 2)), index=np.arange(90) + 1000)
    groups = pd.Series(np.tile([TEXT, "b", "c"], 30), index=frame.index)
    frame[groups == "b"] += 20
    shuffled = groups.sample(frac=1, random_state=0)
    plot.bagplot(frame, groups=shuffled, fence=True, annotate=True, ax=ax)
    legend, outliers = legend_of(ax), []
    assert list(legend) == [TEXT, "b", "c"] and len(set(legend.values())) == 3
    for place, name in enumerate(legend):
        alone = plot.bagplot(frame[groups == name], fence=True, annotate=True)
        for ours, theirs in zip(ax.patches[3 * place : 3 * place + 3], alone.patches, strict=True):
            assert np.array_equal(ours.get_xy(), theirs.get_xy()) and to_hex(ours.get_ec()) == legend[name]
        outliers += [text.get_text() for text in alone.texts]
    assert [text.get_text() for text in ax.texts] == outliers != []
    assert set(frame.index[dm.bagplot_outliers(frame, groups=shuffled)]) == set(map(int, outliers))


def test_bagplots_that_are_drawn_in_turn_share_a_legend(ax):
    plot.bagplot(STARS, label=TEXT, ax=ax)
    plot.bagplot(STARS + 1, label="moved", ax=ax)
    plot.bagplot(STARS + 2, label="black", color="k", ax=ax)
    assert legend_of(ax) == {TEXT: to_hex("C0"), "moved": to_hex("C1"), "black": "#000000"}
    assert to_hex(plot.bagplot(STARS, color="red").patches[1].get_facecolor()) == "#ff0000"


def test_groups_take_the_users_colours_and_never_share_a_default_one(ax, rng):
    cloud, groups = rng.normal(size=(24, 2)), np.arange(24) % 2
    for color in (["red", "blue"], {1: "blue", 0: "red", 2: "green"}, pd.Series({1: "blue", 0: "red"})):
        assert legend_of(plot.bagplot(cloud, groups=groups, color=color)) == {"0": "#ff0000", "1": "#0000ff"}
    assert len(set(legend_of(plot.bagplot(cloud, groups=np.arange(24) % 12, ax=ax)).values())) == 12


def test_a_categorical_gives_the_groups_their_order(ax, rng):
    cloud, labels = rng.normal(size=(24, 2)), 12 * ["high", "low"]
    for groups in (
        pd.Categorical(labels, ["low", "unused", "high"]),
        pd.Series(labels, dtype=pd.CategoricalDtype(["low", "high"])),
    ):
        assert list(legend_of(plot.bagplot(cloud, groups=groups))) == ["low", "high"]
    assert list(legend_of(plot.bagplot(cloud, groups=labels, ax=ax))) == ["high", "low"]


def test_a_category_has_the_same_colour_in_every_panel(ax, rng):
    cloud, groups = rng.normal(size=(30, 2)), pd.Categorical(10 * ["a", "b", "c"])
    for color in (None, ["red", "green", "blue"]):
        whole = legend_of(plot.bagplot(cloud, groups=groups, color=color))
        part = legend_of(plot.bagplot(cloud[groups != "a"], groups=groups[groups != "a"], color=color))
        assert part == {"b": whole["b"], "c": whole["c"]}


def test_a_legend_keeps_its_title_and_the_other_labelled_artists(ax):
    ax.plot([4, 5], [4, 5], label="before")
    ax.legend(title="arms")
    plot.bagplot(STARS, label="first", ax=ax)
    ax.plot([4, 5], [5, 4], label="between")
    legend = plot.bagplot(STARS + 1, label="second", ax=ax).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["before", "first", "between", "second"]
    assert legend.get_title().get_text() == "arms"


@pytest.mark.parametrize("n_groups", [None, 2, 40])
def test_the_legend_of_a_bagplot_lies_within_the_figure(ax, rng, n_groups):
    cloud = rng.normal(size=(80, 2))
    groups = n_groups and [f"placebo arm {k % n_groups}" for k in range(80)]
    for axes in (ax, None):
        drawn = plot.bagplot(cloud, groups=groups, ax=axes)
        drawn.figure.canvas.draw()
        corners = drawn.get_legend().get_window_extent().get_points()
        assert all(drawn.figure.bbox.contains(*corner) for corner in corners)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "2 labels"),
        ({"groups": [0, 0, 1, None]}, "no label at position 3"),
        ({"groups": [0, 0, 1, 1], "label": "a"}, "Leave label out"),
        ({"groups": [0, 0, 1, 1], "color": {0: "red"}}, 'no entry for "1"'),
        ({"groups": [0, 0, 1, 1], "color": ["red"] * 4}, "2 in all"),
        ({"color": "rouge"}, "rouge"),
    ],
)
def test_bad_groups_and_colours_are_refused(options, message):
    with pytest.raises(dm.InputError, match=message):
        plot.bagplot([[0, 0], [0, 1], [1, 0], [1, 1]], **options)


def test_a_warning_of_ties_names_its_group(ax):
    flat = [*([x, 2 * x] for x in range(19)), [0, 9]]
    with pytest.warns(dm.DepthWarning, match='In the group "flat": So many'):
        plot.bagplot(np.r_[STARS, flat], groups=47 * ["stars"] + 20 * ["flat"], ax=ax)
