import numpy as np
import pandas as pd
import pytest
from oracles import exact, least_count

import depthmodel as dm
from depthmodel import catalog

X = np.random.default_rng(21).normal(size=(60, 4))


def test_comparisons_hold_samples_out():
    seen = []

    def spy(cloud):
        seen.append(cloud)
        return cloud.median()

    frame = pd.DataFrame(X[:, :2].round(3), columns=["a", "b"])
    table = dm.compare(
        {"median": spy, "far": lambda cloud: cloud.max()}, catalog.halfspace, frame, splits=3, test_size=0.25
    )
    for train, depths in zip(seen, table.depths, strict=True):
        held_out = exact(frame.drop(train.index).to_numpy())
        assert (
            len(held_out) == 15 and depths[0] == least_count(held_out - exact(train.median().to_numpy())) / 15
        )
    assert table.medians["far"] == 0 < table.medians["median"] and list(table.to_frame()) == ["median", "far"]
    with pytest.raises(ZeroDivisionError, match="'broken' in split 0"):
        dm.compare({"broken": lambda cloud: 1 / 0}, catalog.halfspace, frame)


def test_weights_are_split_with_the_samples():
    sample, weights, seen = np.arange(12), np.arange(12) % 4 + 1, []

    def spy(train):
        seen.append(train)
        return 5.5

    table = dm.compare({"middle": spy}, catalog.halfspace, sample, weights=weights, splits=3)
    for train, (depth,) in zip(seen, table.depths, strict=True):
        held_out = weights * ~np.isin(sample, train)
        assert depth == min(held_out[:6].sum(), held_out[6:].sum()) / held_out.sum()
