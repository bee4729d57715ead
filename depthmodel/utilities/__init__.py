"""Helpers that know nothing about depth. Any other part of the package may import them.

- Numerical: `tolerances` names the shared tolerances, `linear_algebra` works on vectors stacked as rows,
  `whitening` makes such rows isotropic, and `angular_sweep` sorts them by angle in the plane. `jumps` tells a
  jump of a function from a steep slope.
- Other libraries: `cvxpy_internals` and `pymanopt_internals` hold every undocumented name that we use.
  `cvxpy_objects` uses a user's CVXPY objects without changing them, `cvxpy_workarounds` restates the atoms
  that CVXPY gets wrong, and `global_state` protects the process-wide state that those libraries touch.
- `array_types` has the type aliases for arrays, and `display` helps to print results.
"""
