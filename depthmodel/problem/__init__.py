"""`Problem`, the driver that takes it through compiler, solvers and verifier, and what it reports.

To follow one solve, start at `Problem.solve` in ``problem.py`` and go on to ``driver.py``.
"""
