"""Choose the `Family` for the influences that a notion has supplied through `batched`.

For a `Batch`, the family depends on how candidate j uses the matrix ``rows``, which all candidates share:

- `LocationFamily` counts the influences ``rows - centres[j]``, and `ProjectionFamily` takes their projection
  depth.
- `SignFamily` multiplies each row by its entry of ``factors[j]``, of which only the sign matters to a count.
- `InequalityFamily` keeps the rows, and admits only the directions with ``walls[j] @ v >= 0``.

Influences that are written out in full get an `ExplicitFamily`.

To add a kind of shared rows, subclass `SharedRowsFamily`, give its margins a class in `coordinates.stacks`,
let `Batch` describe it, and return it from `family_of`.
"""

import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import Data, data
from depthmodel.solvers.batching.arrangement_family import InequalityFamily, SignFamily
from depthmodel.solvers.batching.batch import Batch
from depthmodel.solvers.batching.family import ExplicitFamily, Family
from depthmodel.solvers.batching.location_family import LocationFamily, MeanFamily, ProjectionFamily


def family_of(influences: Batch | Data, count: int) -> Family:
    """Return the family of some batched influences, after checking that they are for `count` candidates."""
    if isinstance(influences, Batch):
        family = _family_of_batch(influences)
    else:
        family = _explicit_family(data(influences, "the batched influences"))
    if family.count != count:
        raise DeclarationError(
            f"The batched influences are those of {family.count} candidates, but {count} were given. "
            "Put the candidates along the first axis."
        )
    return family


def _family_of_batch(batch: Batch) -> Family:
    if batch.centres is not None:
        if batch.time_weights is not None:
            return MeanFamily(batch.rows, batch.centres, batch.time_weights)
        if batch.statistic is None:
            return LocationFamily(batch.rows, batch.centres)
        return ProjectionFamily(batch.rows, batch.centres)
    if batch.factors is not None:
        return SignFamily.from_factors(batch.rows, batch.factors)
    assert batch.walls is not None
    return InequalityFamily(batch.rows, batch.walls)


def _explicit_family(influences: Data) -> Family:
    if influences.ndim != 3 or np.iscomplexobj(influences.value):
        raise DeclarationError(
            f"The batched influences have shape {influences.shape}. Return a dm.Batch, or real numbers "
            "in the shape (candidates, dimension, n)."
        )
    return ExplicitFamily(influences)
