"""Check an answer against the user's own objects. Nothing here uses the compiler or the solvers."""
