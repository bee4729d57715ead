"""Tests, confidence regions and comparisons of estimators, with the depth as their statistic.

Start with ``depth_test.py``. The confidence region inverts that test, and ``null_sets.py`` extends it to
composite hypotheses. The comparison in ``comparison.py`` stands alone.
"""
