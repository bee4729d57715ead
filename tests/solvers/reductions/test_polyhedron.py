import cvxpy as cp
from oracles import sphere_grid
from tied_samples import slack_parts

from depthmodel.solvers.reductions.polyhedron import enclosing_points


def test_the_enclosing_points_hold_every_shift(rng):
    _, slack = slack_parts(rng.normal(size=(20, 3)), lambda s: [cp.norm(s - 0.1) <= 0.3], "min")
    directions = sphere_grid(3, 30)
    lowest = (slack.shifts(slack.oracle.minimise(slack.costs(directions))[0]) * directions).sum(axis=1)
    assert ((directions @ enclosing_points(slack).T).min(axis=1) <= lowest).all()
