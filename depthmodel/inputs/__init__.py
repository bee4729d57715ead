"""Where input enters the package: containers, labels, rounding errors and options.

A count jumps where a margin passes zero, so the package has to know which numbers are tied. It therefore
reads every array into a `Data`, which carries the array's labels and a bound on its rounding error. Start
with `data`, which defines that class. The rules are in ``docs/limits.md``.

- Reading: `arrays` converts any container to a checked float64 array, with `tables` for the containers that
  have labels. `labels` matches the labels of two arrays.
- Arithmetic: `numpy_functions` gives `Data` the ufuncs and reductions of NumPy, and `error_bounds` holds the
  formulas for their errors.
- Guesses about rounding from before an array reached us: `rounded_ties` merges entries that nearly agree,
  and `inherited_error` estimates the error of influences. `stored_values` keeps the array without the guess,
  so that a solve can check whether the guess mattered.
- Other arguments: `options` checks scalar options, and `settings` holds those of a solve. `groups` reads the
  samples' groups, and `samplers` calls a user's sampler. `notices` issues warnings, without repeats during an
  analysis.
"""
