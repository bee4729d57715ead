"""The options of a solve, checked once and then passed to every part of the solver as `Settings`.

`Problem.solve` documents what each option means. The analyses that solve many problems accept two more values
of ``method=``, which `without_batching` takes out before the rest of the options become `Settings`.
Both search many problems together. Under ``"joint"`` the problems also share their witnesses, and under
``"batched"`` they do not.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
from pymanopt.optimizers.optimizer import Optimizer

from depthmodel.errors import InputError
from depthmodel.inputs.options import number, one_of, whole_number

# CVXPY's list of installed solvers, which is made only once.
installed_solvers = cache(cp.installed_solvers)
# The values of ``method=`` for a single problem.
_SINGLE_METHODS = ("auto", "alternating", "exact")
# The values of ``method=`` that solve many problems at once.
_BATCH_METHODS = ("joint", "batched")


def without_batching(options: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Split a solve's options into the method for many problems, or None, and the options for each problem.

    If the method is ``"joint"`` or ``"batched"``, each single problem gets ``method="auto"``.
    """
    method = options.get("method")
    if isinstance(method, str):
        one_of(method, "method", _SINGLE_METHODS + _BATCH_METHODS)
        if method in _BATCH_METHODS:
            return method, options | {"method": "auto"}
    return None, options


@dataclass(frozen=True)
class Settings:
    """The arguments of `Problem.solve`, which documents them. A wrong value raises `InputError`."""

    method: Any = "auto"
    effort: str = "normal"
    seed: int = 0
    time_limit: float | None = None
    solver: str | None = None
    optimizer: Optimizer | None = None
    verbose: bool = False
    shortcuts: bool = True
    bound: bool = False
    warm_start: bool = False

    @property
    def wants_bound(self) -> bool:
        """Whether the user has a use for a lower bound even if it does not meet the witness."""
        return self.bound or (self.method == "exact" and self.time_limit not in (None, math.inf))

    def __post_init__(self) -> None:
        """Check the options."""
        if isinstance(self.method, str):
            if self.method in _BATCH_METHODS:
                raise InputError(
                    f"method={self.method!r} is for many problems at once, in dm.evaluate, dm.depth_test and "
                    'dm.confidence_region. Use "auto", "alternating" or "exact" here.'
                )
            one_of(self.method, "method", _SINGLE_METHODS)
        one_of(self.effort, "effort", ("fast", "normal", "thorough"))
        whole_number(self.seed, "seed")
        if self.solver is not None and str(self.solver).upper() not in installed_solvers():
            installed = ", ".join(installed_solvers())
            raise InputError(f"solver={self.solver!r} is not installed. Use one of {installed}.")
        if self.time_limit not in (None, math.inf):
            number(self.time_limit, "time_limit", at_least=0)
        if self.optimizer is not None and not isinstance(self.optimizer, Optimizer):
            raise InputError(
                f"optimizer={self.optimizer!r} is unknown. Pass an instance of a pymanopt optimizer."
            )
