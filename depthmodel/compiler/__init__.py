"""Check a declaration and lower it to the canonical form that the solvers work on."""
