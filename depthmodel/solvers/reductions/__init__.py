"""Reductions, each of which turns a problem into one or more simpler ones.

Start with `reduction`, which has the interface. The arguments are in ``docs/mathematics.md``.

- `preconditioning` gives a problem its coordinates. Nearly every method begins with it.
- `fixed_slack` fixes the slack at one point, which makes it a part of the influences.
- `unbounded_rays` leaves out the directions along which a defending slack is unbounded.
- `vertices` splits a problem with a polyhedral slack set into one problem per vertex, and `polyhedron` finds
  those vertices.
- `curvature` turns order 2 into order 1 if no curvature can change its sign.
- `scales` repeats a problem in several units, if its columns mix entries of very different sizes.
- `budget_coordinates` gives coordinates to a problem with a slack budget.
"""
