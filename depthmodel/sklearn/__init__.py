"""Regression, outlier detection and classification by depth. These need the ``sklearn`` extra.

The estimators follow scikit-learn's conventions, and so work in its pipelines and cross-validation. In the
source, `regressor`, `logistic`, `outliers` and `classifier` have one estimator each. The first two share the
search in `linear_model`. `training` has how they all read their input, and how the last two take depths in a
training sample.
"""

from depthmodel.sklearn.classifier import DDClassifier
from depthmodel.sklearn.logistic import DeepestClassifier
from depthmodel.sklearn.outliers import DepthOutlierDetector
from depthmodel.sklearn.regressor import DeepestRegressor

__all__ = ["DDClassifier", "DeepestClassifier", "DeepestRegressor", "DepthOutlierDetector"]
