from oracles import least_count

import depthmodel as dm


def test_the_planar_batch_is_exact_where_arcs_are_narrow(rng):
    cloud = rng.integers(-99, 100, (150, 2))
    depths = dm.evaluate(dm.catalog.halfspace, cloud[:6] / 8, cloud)
    assert list(depths) == [least_count(8 * cloud - point) / 150 for point in cloud[:6]]
