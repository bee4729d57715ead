"""One cloud of points, in every kind of table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray as xr

RNG = np.random.default_rng(11)
CLOUD = RNG.integers(-9, 10, (24, 3)) + [0, 40, 90]
POINTS = np.array([[0, 40, 90], [1, 38, 91], [-3, 42, 88]])
NAMES, ROWS, SHUFFLE = ["a", "b", "c"], [f"r{i}" for i in range(24)], RNG.permutation(24)
WEIGHTS = np.arange(24.0) ** 2 + 1
SPHERE = (CLOUD - [0, 36, 80]) / np.linalg.norm(CLOUD - [0, 36, 80], axis=1, keepdims=True)
MU = SPHERE.mean(axis=0) / np.linalg.norm(SPHERE.mean(axis=0))

# Each builds a table from a dict of columns.
TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "dataset": lambda columns: xr.Dataset({name: ("row", np.array(c)) for name, c in columns.items()}),
    "dataarray": lambda columns: xr.DataArray(
        np.column_stack(list(columns.values())), {"column": list(columns)}, ["row", "column"]
    ),
}
EVERY_TABLE = pytest.mark.parametrize("kind", TABLES)


def table(kind, values, order="abc"):
    return TABLES[kind]({name: np.atleast_2d(values)[:, NAMES.index(name)] for name in order})


def series(values, order="abc"):
    return pd.Series(values, NAMES)[list(order)]


def shuffled(values):
    return pd.Series(values, ROWS).iloc[SHUFFLE]
