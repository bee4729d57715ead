"""The type aliases for arrays, which every other module may import. `depthmodel.typing` publishes them."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse


class _Convertible(Protocol):
    def __array__(self) -> np.ndarray: ...


#: A NumPy array.
Array: TypeAlias = npt.NDArray[Any]
#: A number, nested lists, a NumPy or sparse array, `Data`, or a pandas, polars, Arrow or xarray object.
ArrayLike: TypeAlias = npt.ArrayLike | _Convertible | scipy.sparse.sparray | scipy.sparse.spmatrix
#: What a depth is of: an array, or a tuple of parts, each an array or None.
Candidate: TypeAlias = ArrayLike | Sequence[ArrayLike | None]
