"""Tests, confidence regions, intervals and comparisons of estimators.

Start with ``depth_test.py``. The confidence region inverts that test, and ``null_sets.py`` extends it to
composite hypotheses. The comparison in ``comparison.py`` stands alone.

``bootstrap.py`` gives intervals for a deepest estimate. Its fast way is in ``candidate_pool.py``, and
``pool_conditions.py`` checks whether that applies. ``alignment.py`` gives the draws the estimate's signs, and
``bootstrap_result.py`` turns them into intervals.

All of them read clusters with ``groups.py``, and ``samples.py`` takes rows of the user's data.
"""
