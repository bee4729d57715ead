"""The regions of halfspace depth, its deepest point, and the bagplot.

The *region of count k* is the set of points whose halfspace count is at least k. It is a convex polytope.
Along any direction, such a point is no higher than the k-th highest sample. So each direction gives a
halfspace that contains the region, called a *cut*, and the region is the intersection of all cuts. Both the
regions and the median are computed by adding cuts until no more are needed. See "Tukey regions" in
``docs/mathematics.md``.

The *height* of a point along a direction is their inner product. A *cloud* is a `PointCloud`. It holds the
distinct samples in *local coordinates*, which are whitened coordinates of their affine hull. Each sample has
a *tolerance* for its rounding, and is taken to lie on any plane within that distance. It is *remote* if it is
so far out that this tolerance is not small beside the data's spread. A polytope is *flat* if it has no
interior, like a segment in the plane.

The public functions are in `region`, `median` and `bagplot`. To follow the method, read in this order.

- `point_cloud`: the distinct samples in whitened coordinates, with tolerances for ties.
- `cuts` and `polytope`: the cut along a direction, and the intersection of some cuts.
- `cutting_planes`: the loop that computes a region. It asks `vertex_depths`, helped by `direction_grid`,
  which vertices are not deep enough. A small planar sample gets all cuts at once from `planar_cuts`.
- `median_search`: the loop that finds the greatest count.
- `snapping`: take a point back to the data's coordinates without losing its ties.
- `radial_polygons`: the plane geometry of the bagplot.
"""
