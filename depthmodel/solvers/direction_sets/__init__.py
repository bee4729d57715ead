"""The sets in which a search moves its directions, in the solver's coordinates.

A `DirectionSet` can draw random starts, project a point into the set after a step, and present itself to
pymanopt as a manifold. Start with `sphere`, which has that interface and the whole unit sphere. `cone` is the
part of the sphere that meets linear inequalities, `orthant` its case of signs, and `curved_cone` the part
that also keeps some matrices semidefinite. `limited` has the sparse and the low-rank directions, and
`restricted` those of a problem with an offset or with other convex constraints.

`reductions.preconditioning.directions_of` picks the set of a problem. A set only steers the search: every
direction that is offered is made admissible again by the incumbent.
"""
