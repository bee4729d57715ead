"""The keywords that give a direction a structure: ``nonzeros``, ``rank`` and ``symmetric``.

`Direction` calls `apply_structure`, which checks that the keywords fit together and fit the shape. Symmetry
replaces the direction's space by a linear subspace. The other two keywords attach a limit to the space.
"""

from typing import Any, NamedTuple

from pymanopt.manifolds import Euclidean

from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.options import flag, whole_number
from depthmodel.language.geometry.limits import RankLimit, SparsityLimit
from depthmodel.language.geometry.subspaces import Symmetric
from depthmodel.language.geometry.tangent import TangentSpace


class Structure(NamedTuple):
    """The three keywords of `Direction`, as the user gave them."""

    nonzeros: int | None
    rank: int | None
    symmetric: bool


def apply_structure(space: TangentSpace, manifold: Any, structure: Structure) -> TangentSpace:
    """Return a direction's space with the given structure. A limit that excludes nothing is left out."""
    nonzeros, rank, symmetric = structure
    flag(symmetric, "symmetric")
    shape = space.layout.shape
    asked = {"nonzeros=": nonzeros is not None, "rank=": rank is not None, "symmetric=": symmetric}
    names = [name for name, is_asked in asked.items() if is_asked]
    if names and manifold is not None and type(manifold) is not Euclidean:
        raise DeclarationError(
            f"A direction on the {manifold} cannot have {names[0]}, which is for plain real arrays. Use a "
            "shape, or pymanopt's Euclidean."
        )
    if nonzeros is not None and len(names) > 1:
        raise DeclarationError(f"A direction cannot have both {names[0]} and {names[1]}. Keep one.")
    if rank is not None and len(shape) != 2:
        raise DeclarationError(f"rank= needs a matrix, not the shape {shape}. Leave it out.")
    if symmetric and not (len(shape) == 2 and shape[0] == shape[1]):
        raise DeclarationError(f"symmetric= needs a square matrix, not the shape {shape}. Leave it out.")
    if symmetric:
        space = Symmetric(space)
    if nonzeros is not None and _positive_integer(nonzeros, "nonzeros") < space.layout.size:
        space.limit = SparsityLimit(int(nonzeros))
    if rank is not None and _positive_integer(rank, "rank") < min(shape):
        space.limit = RankLimit(int(rank), shape, bool(symmetric))
    return space


def _positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool):
        raise InputError(f"{name}={value} is not a number. Pass a whole number, at least 1.")
    return whole_number(value, name, 1)
