"""A modeling language for statistical depth."""

from depthmodel import catalog, datasets, losses, penalties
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

__version__ = "0.1.0"
