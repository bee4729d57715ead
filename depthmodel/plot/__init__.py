"""Pictures of depths. Each function draws on ``ax``, or on a new figure, and returns the axes.

They need matplotlib, from the ``plot`` extra, which is imported only when something is drawn.

In the source, `solves` draws one solve, and `maps` the depth over a grid of candidates. `polygons` draws
Tukey regions and the bagplot, `confidence` a confidence region and intervals, and `comparisons` several
depths side by side. `canvas` has what they share.
"""

from depthmodel.plot.comparisons import depth_depth, radar
from depthmodel.plot.confidence import confidence_region, intervals
from depthmodel.plot.maps import contours, sphere
from depthmodel.plot.polygons import bagplot, regions
from depthmodel.plot.solves import convergence, witness

__all__ = [
    "bagplot",
    "confidence_region",
    "contours",
    "convergence",
    "depth_depth",
    "intervals",
    "radar",
    "regions",
    "sphere",
    "witness",
]
