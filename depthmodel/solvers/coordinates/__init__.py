"""The solvers' own coordinates, in which null directions are gone and the rest are whitened."""
