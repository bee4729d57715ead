"""One view of every pymanopt manifold: points and tangent vectors as plain arrays."""
