"""Everything that we use of pymanopt beyond its documented interface.

Pymanopt publishes only a manifold's `dim`, which is far below the number of entries of a low-rank matrix or
of a large subspace. To refuse a manifold whose points would not fit in memory before any is made, we read
the sizes that the manifold keeps in private attributes.
"""

from pymanopt.manifolds.manifold import Manifold


def stored_shape(manifold: Manifold) -> tuple[int, ...]:
    """Return the shape of a manifold's points if it keeps that, and else an empty tuple."""
    return tuple(map(int, getattr(manifold, "_shape", ())))


def stored_sizes(manifold: Manifold) -> dict[str, int]:
    """Return by name whichever of pymanopt's size arguments m, n, p and k the manifold has stored."""
    attributes = vars(manifold)
    return {name: int(attributes[f"_{name}"]) for name in "mnpk" if f"_{name}" in attributes}
