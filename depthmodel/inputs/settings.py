"""The options of a solve."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from depthmodel.errors import InputError
from depthmodel.inputs.options import number, one_of, whole_number

installed_solvers = cache(cp.installed_solvers)


@dataclass(frozen=True)
class Settings:
    """The arguments of `Problem.solve`."""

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
        """Whether a bound that falls short of a proof is worth working for."""
        return self.bound or (self.method == "exact" and self.time_limit not in (None, math.inf))

    @classmethod
    def names(cls) -> list[str]:
        """List the options."""
        return [field.name for field in fields(cls)]

    @classmethod
    def take_from(
        cls, options: dict[str, Any], solve_options: Mapping[str, Any] | None = None, **defaults: Any
    ) -> "Settings":
        """Remove the options of a solve from a dict, which then holds those of the notion."""
        solve_options = {} if solve_options is None else solve_options
        if not isinstance(solve_options, Mapping):
            raise InputError(f"solve_options is {solve_options!r:.60}. Pass a dict, such as {{'seed': 1}}.")
        for name in solve_options:
            if name not in cls.names():
                raise InputError(
                    f"solve_options has {name!r}, which is unknown. Use {', '.join(cls.names())}."
                )
        taken = {name: options.pop(name) for name in cls.names() if name in options}
        bound = taken.get("bound")
        if bound is not None and not (isinstance(bound, numbers.Integral | np.bool_) and bound in (0, 1)):
            # Any number would pass for True, and a notion that hides its signature would miss it in silence.
            raise InputError(
                f"bound={bound!r:.60} would go to the solver, which takes True or False. "
                "If it is for the notion, name it in the notion's signature."
            )
        return cls(**{**defaults, **taken, **solve_options})

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            one_of(self.method, "method", ("auto", "alternating", "exact"))
        one_of(self.effort, "effort", ("fast", "normal", "thorough"))
        whole_number(self.seed, "seed")
        if self.solver is not None and str(self.solver).upper() not in installed_solvers():
            raise InputError(
                f"solver={self.solver!r} is not installed. Use one of {', '.join(installed_solvers())}."
            )
        if self.time_limit not in (None, math.inf):
            number(self.time_limit, "time_limit", at_least=0)
        if self.optimizer is not None and not isinstance(self.optimizer, Optimizer):
            raise InputError(
                f"optimizer={self.optimizer!r} is unknown. Pass an instance of a pymanopt optimizer."
            )
