"""The types of the public signatures, for annotating your own notions.

Each type is defined beside the code that reads it. This module only gathers them.
"""

from depthmodel.language.objective import DepthOptions
from depthmodel.losses import LossLike
from depthmodel.phi import Phi
from depthmodel.problem.problem import Notion
from depthmodel.statistics import Statistic
from depthmodel.utilities.array_types import Array, ArrayLike, Candidate

__all__ = ["Array", "ArrayLike", "Candidate", "DepthOptions", "LossLike", "Notion", "Phi", "Statistic"]
