"""Ask CVXPY's own constraints whether a point meets them, each entry against its own size."""

import contextlib
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, Zero

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import is_nonpositivity
from depthmodel.utilities.cvxpy_objects import assign, borrowed, dense
from depthmodel.utilities.cvxpy_workarounds import for_evaluating

FEASIBILITY_RTOL = 3e-8  # A constraint may be broken by what this relative change of its terms could mend.
_ZERO_RTOL = 1e-14  # An entry that should be zero can come out of a projection as this much of the largest.
_NUDGES = 4  # One random nudge can leave an entry nearly in place; all of these will not.


class FeasibleSet:
    """Some variables under their constraints, their attributes and the domains of the atoms.

    `units`, if they are known, make the check stricter for entries that are small by nature.
    """

    def __init__(
        self, variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint], units: Sequence = ()
    ) -> None:
        self.variables = list(variables)
        self._units = {variable.id: np.abs(unit) for variable, unit in zip(variables, units)}
        self.constraints = [constraint for constraint in constraints if constraint.size]
        for expression in [*variables, *(arg for constraint in constraints for arg in constraint.args)]:
            with contextlib.suppress(NotImplementedError, TypeError):  # Not every atom has a domain.
                self.constraints += [rule for rule in expression.domain if rule.variables()]
        self._evaluated = [for_evaluating(constraint) for constraint in self.constraints]

    def first_violated(
        self, values: Sequence[Array], rtol: float = FEASIBILITY_RTOL
    ) -> cp.Constraint | cp.Variable | None:
        """Return a constraint that the values break, or a variable whose attributes they do, or None."""
        with borrowed(self.variables):
            for variable, value in zip(self.variables, values):
                moved = np.abs(dense(variable.project(np.array(value))) - value).max()
                if not moved <= rtol * np.abs(value).max():
                    return variable
            assign(zip(self.variables, values))
            for constraint, evaluated in zip(self.constraints, self._evaluated):
                if not _is_met(evaluated, rtol, self._units):
                    return constraint
            return None


def _is_met(constraint: cp.Constraint, rtol: float, units: dict[int, Array]) -> bool:
    if not (
        isinstance(constraint, Inequality | Equality | Zero | NonNeg | SOC) or is_nonpositivity(constraint)
    ):
        return _is_in_cone(constraint, rtol)
    try:
        excess = dense(constraint.violation())
    except np.linalg.LinAlgError:  # Outside its domain an atom fails, or gives NaN.
        return False
    if (excess == 0).all():
        return True
    sides = constraint.args[:1] if isinstance(constraint, SOC) else constraint.args
    sizes = sum(np.abs(dense(side.value)) for side in sides)
    if not np.isfinite(excess).all():
        return False
    allowed = rtol * sizes
    return bool((excess <= allowed).all() or (excess <= allowed + _give(constraint, rtol, units)).all())


def _give(constraint: cp.Constraint, rtol: float, units: dict[int, Array]) -> Array:
    """Return how far each entry moves when every variable is nudged in proportion to its own entries."""
    variables, rng = constraint.variables(), np.random.default_rng(0)
    values = [dense(variable.value) for variable in variables]
    scales = [units.get(variable.id, 1.0) for variable in variables]
    largest = max((np.abs(value / scale).max() for value, scale in zip(values, scales)), default=0)
    steps = [rtol * np.abs(value) + _ZERO_RTOL * largest * scale for value, scale in zip(values, scales)]
    watched = constraint.args[0] if isinstance(constraint, SOC) else constraint.expr
    before, give = dense(watched.value), np.zeros(())
    for _ in range(_NUDGES):
        nudged = [value + step * rng.normal(size=value.shape) for value, step in zip(values, steps)]
        assign(zip(variables, nudged))
        give = np.fmax(give, np.abs(dense(watched.value) - before))
    assign(zip(variables, values))
    return give


def _is_in_cone(constraint: cp.Constraint, rtol: float) -> bool:
    """Judge a cone's arguments at size 1, since CVXPY measures some violations by a solve."""
    values = [dense(arg.value) for arg in constraint.args]
    size = max(np.abs(value).max() for value in values)
    if not 0 < size < np.inf:
        return bool(size == 0)
    violation = constraint.copy([cp.Constant(value / size) for value in values]).violation()
    return bool(np.max(violation) <= rtol)
