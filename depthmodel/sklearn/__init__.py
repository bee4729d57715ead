"""Regression, outlier detection and classification by depth. These need the ``sklearn`` extra.

The three estimators follow scikit-learn's conventions, and so work in its pipelines and cross-validation. In
the source, `regressor`, `outliers` and `classifier` have one estimator each. `training` has what they share:
how they read their input, and how they take depths in a training sample.
"""

from depthmodel.sklearn.classifier import DDClassifier
from depthmodel.sklearn.outliers import DepthOutlierDetector
from depthmodel.sklearn.regressor import DeepestRegressor

__all__ = ["DDClassifier", "DeepestRegressor", "DepthOutlierDetector"]
