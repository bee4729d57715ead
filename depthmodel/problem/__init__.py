"""`Problem`, the driver that compiles, solves and verifies it, and the results that it reports.

To follow one solve, start at `Problem.solve` in ``problem.py`` and go on to ``driver.py``. That returns the
`Result` of ``result.py``. `Problem.compile` stops before the solvers, and returns the view in
``compiled.py``. `Problem.explain` solves restricted problems, in ``explanation.py``. `mean` and `minimum`
are in ``combined.py``.
"""
