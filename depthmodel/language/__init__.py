"""The objects with which a user declares a depth.

A declaration reads ``Depth(inner(Direction(...), influences))``, and the files follow it from the inside
out. Start with `direction`, then read `margin` and `objective`.

- `direction` has `Direction`, the unit vector over which the depth is minimised. `structure` reads its
  keywords ``nonzeros``, ``rank`` and ``symmetric``, and `geometry` deals with its manifold.
- `margin` has `inner` and `outer`, which pair a direction with the influences of the samples.
- `curvature` has the second derivatives that a depth of order 2 counts.
- `autodiff` obtains influences and curvatures from a loss by automatic differentiation.
- `scores` has `Scores`, the rows and the weights of a score-weighted depth. `score_projection` recovers
  scores from gradients.
- `objective` has `Depth`, which says what function of the margins is minimised.
- `printing` prints CVXPY objects in messages.

These objects check and record what the user wrote. `depthmodel.compiler` turns them into arrays.
"""
