"""The coordinates in which the searches and the proofs work.

The user's directions can be badly scaled, confined to a subspace, or have *null directions*, on which no
influence, slack, curvature or inequality acts. So a solver works on vectors ``u`` of its own, and a linear
map *lifts* them to the user's directions. For a 0-1 depth that map can remove the null directions and whiten
the influences without changing the depth (see "Coordinates" in ``docs/mathematics.md``).

Start with `maps`, which has the interface and its two general implementations. `choice` decides between them
and computes the basis. A sparse or low-rank direction allows fewer maps: `structure_preserving` has those,
and `factors` builds on them to hold a low-rank direction as its factors. `stacks` has the coordinates in
which many problems are searched at once, and `defended` adds a defending slack per sample to the margins.
"""
