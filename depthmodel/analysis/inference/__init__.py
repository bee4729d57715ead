"""Tests, confidence regions and comparisons of estimators, with the depth as their statistic."""
