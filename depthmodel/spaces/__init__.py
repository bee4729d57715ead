"""Parameter spaces: the sets over which `depthmodel.deepest` moves a candidate.

A notion names its space with ``Problem(space=...)``. The search then needs to know nothing else about the
parameter: it asks the space for local coordinates around a candidate, and for a nearby member of the set.

Start with ``base.py``, which defines `Space` and `Chart`, and the simplest spaces `Euclidean` and `Fixed`.
The other files hold one family each:

- ``convex.py``: `Positive`, `Simplex`, and `Convex` for any set that CVXPY can state.
- ``sparse.py``: `Sparse` and `Nonnegative`, whose zeros can change places.
- ``matrices.py``: `FixedRank`, `Semidefinite` and `UnitDeterminant`.
- ``products.py``: `Manifold` for a manifold of pymanopt, and `Product` for a tuple of parameters.
"""

from depthmodel.spaces.base import Chart, Euclidean, Fixed, Space
from depthmodel.spaces.convex import Convex, Positive, Simplex
from depthmodel.spaces.matrices import FixedRank, Semidefinite, UnitDeterminant
from depthmodel.spaces.products import Manifold, Product
from depthmodel.spaces.sparse import Nonnegative, Sparse

__all__ = [
    "Chart",
    "Convex",
    "Euclidean",
    "Fixed",
    "FixedRank",
    "Manifold",
    "Nonnegative",
    "Positive",
    "Product",
    "Semidefinite",
    "Simplex",
    "Space",
    "Sparse",
    "UnitDeterminant",
]
