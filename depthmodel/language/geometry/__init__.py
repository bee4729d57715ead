"""The sets in which a direction can lie, with points and vectors as plain arrays.

Each pymanopt manifold represents its points and tangent vectors in its own way. This package hides those
differences, so that the compiler and the solvers see only flat real vectors. Start with `tangent`.

- `tangent` has `TangentSpace`, which projects onto a tangent space and measures vectors in its metric.
- `points` checks that the user's point lies on its manifold.
- `subspaces` has two linear spaces that need no manifold and behave like a `TangentSpace`.
- `limits` has the sparse arrays and the matrices of low rank, which are not linear spaces.
"""
