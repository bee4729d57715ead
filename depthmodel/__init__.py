"""A modeling language for statistical depth.

A problem passes through five packages. It is declared in ``language``, compiled in ``compiler``, solved in
``solvers``, verified in ``verifier``, and analysed in ``analysis``. The file ``problem/driver.py`` takes one
solve through the middle three. This module only gathers the public names.
"""

from depthmodel import datasets, estimates, losses, penalties, phi, spaces, statistics, toolkit, typing
from depthmodel.calibration import calibrated
from depthmodel.derivation.derive import derive
from depthmodel.derivation.subdifferential import Subdifferential, subdifferential
from depthmodel.errors import (
    DeclarationError,
    DepthError,
    DepthWarning,
    EvaluationError,
    InputError,
    NotProvableError,
    SolverError,
)
from depthmodel.inputs.data import Data, data
from depthmodel.language.autodiff import curvature, influences
from depthmodel.language.curvature import Curvature, quadratic
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner, outer
from depthmodel.language.objective import Depth
from depthmodel.language.scores import Scores
from depthmodel.problem.combined import mean, minimum
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.explanation import Explanation
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.solvers.batching.batch import Batch
from depthmodel.solvers.batching.decorator import batched
from depthmodel.solvers.method import Method
from depthmodel.solvers.task import Task

# isort: split
from depthmodel import catalog  # It is written in the names above, and the analyses use it.

# isort: split
from depthmodel import plot
from depthmodel.analysis.deepest.deepest import deepest
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.evaluation.evaluate import evaluate
from depthmodel.analysis.inference.bootstrap import bootstrap
from depthmodel.analysis.inference.bootstrap_result import Bootstrap
from depthmodel.analysis.inference.comparison import Comparison, compare
from depthmodel.analysis.inference.confidence_region import ConfidenceRegion, confidence_region
from depthmodel.analysis.inference.depth_test import DepthTest, depth_test
from depthmodel.analysis.inference.null_sets import NullSet, composite_depth
from depthmodel.analysis.tukey.bagplot import bagplot_outliers
from depthmodel.analysis.tukey.median import TukeyMedian, tukey_median
from depthmodel.analysis.tukey.region import TukeyRegion, tukey_region

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Bootstrap",
    "Comparison",
    "Compiled",
    "ConfidenceRegion",
    "Curvature",
    "Data",
    "DeclarationError",
    "Deepest",
    "Depth",
    "DepthError",
    "DepthTest",
    "DepthWarning",
    "Direction",
    "EvaluationError",
    "Explanation",
    "InputError",
    "Margin",
    "Method",
    "NotProvableError",
    "NullSet",
    "Problem",
    "Result",
    "Scores",
    "SolverError",
    "Subdifferential",
    "Task",
    "TukeyMedian",
    "TukeyRegion",
    "bagplot_outliers",
    "batched",
    "bootstrap",
    "calibrated",
    "catalog",
    "compare",
    "composite_depth",
    "confidence_region",
    "curvature",
    "data",
    "datasets",
    "deepest",
    "depth_test",
    "derive",
    "estimates",
    "evaluate",
    "influences",
    "inner",
    "losses",
    "mean",
    "minimum",
    "outer",
    "penalties",
    "phi",
    "plot",
    "quadratic",
    "spaces",
    "statistics",
    "subdifferential",
    "toolkit",
    "tukey_median",
    "tukey_region",
    "typing",
]
