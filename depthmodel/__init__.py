"""A modeling language for statistical depth."""

import sys

from depthmodel import catalog, datasets, losses, penalties
from depthmodel.analysis import plot
from depthmodel.analysis.comparison import Comparison, compare
from depthmodel.analysis.deepest_estimate import Deepest, deepest
from depthmodel.analysis.evaluation import evaluate
from depthmodel.analysis.null_sets import NullSet, composite_depth
from depthmodel.analysis.testing import DepthTest, depth_test
from depthmodel.errors import (
    DeclarationError,
    DepthError,
    DepthWarning,
    EvaluationError,
    InputError,
    NotProvableError,
    SolverError,
)
from depthmodel.inputs import estimates
from depthmodel.inputs.data import Data, data
from depthmodel.language import phi, spaces
from depthmodel.language.autodiff import curvature, influences
from depthmodel.language.batching import batched
from depthmodel.language.curvature import Curvature, quadratic
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner, outer
from depthmodel.language.objective import Depth
from depthmodel.problem import Problem
from depthmodel.reports.compiled import Compiled
from depthmodel.reports.result import Result

# These live deeper in the package, and are also importable by their public names.
for _module in (estimates, phi, plot, spaces):
    sys.modules[f"{__name__}.{_module.__name__.rsplit('.', 1)[1]}"] = _module

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "Compiled",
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
    "InputError",
    "Margin",
    "NotProvableError",
    "NullSet",
    "Problem",
    "Result",
    "SolverError",
    "batched",
    "catalog",
    "compare",
    "composite_depth",
    "curvature",
    "data",
    "datasets",
    "deepest",
    "depth_test",
    "estimates",
    "evaluate",
    "influences",
    "inner",
    "losses",
    "outer",
    "penalties",
    "phi",
    "plot",
    "quadratic",
    "spaces",
]
