"""Check whether a point meets some CVXPY constraints, up to rounding.

A solver's point never meets its constraints exactly, and no absolute tolerance suits entries in different
units. So `FeasibleSet` takes the violation that CVXPY reports, and judges each entry of it by a relative
error. A violation is accepted if it is small beside the two sides of the constraint. It is also accepted if a
small relative change of the variables moves the constraint by as much, as happens when large terms cancel.
That sensitivity is measured by a few random perturbations. A variable's attributes, and cones other than the
linear and the second-order ones, are judged more simply: against the largest entry.

The verifier uses this for a witness, and the slack solvers use it for the points that CVXPY returns.
"""

import contextlib
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, Zero

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import is_nonpositivity
from depthmodel.utilities.cvxpy_objects import assign, borrowed, dense
from depthmodel.utilities.cvxpy_workarounds import for_evaluating

# A constraint may be violated by as much as this relative change of its terms could correct.
FEASIBILITY_RTOL = 3e-8
# An entry that should be zero can come out of a projection as this fraction of the largest entry.
_ZERO_RTOL = 1e-14
# The number of random perturbations that measure a sensitivity. A single one could cancel by chance.
_PERTURBATION_COUNT = 4


class FeasibleSet:
    """The values that some variables may take under their constraints, attributes and atoms' domains.

    Parameters
    ----------
    variables, constraints
        The user's CVXPY objects.
    units : sequence of ndarray, optional
        The typical size of each entry of each variable. With these the check is stricter for entries that
        are small by nature.
    """

    def __init__(
        self, variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint], units: Sequence = ()
    ) -> None:
        self.variables = list(variables)
        self._units = {variable.id: np.abs(unit) for variable, unit in zip(variables, units)}
        self.constraints = [constraint for constraint in constraints if constraint.size]
        for expression in [*variables, *(arg for constraint in constraints for arg in constraint.args)]:
            with contextlib.suppress(NotImplementedError, TypeError):  # Not every atom has a domain.
                self.constraints += [condition for condition in expression.domain if condition.variables()]
        self._evaluable = [for_evaluating(constraint) for constraint in self.constraints]

    def first_violated(
        self, values: Sequence[Array], rtol: float = FEASIBILITY_RTOL
    ) -> cp.Constraint | cp.Variable | None:
        """Return a constraint that the values violate, or None if they are feasible.

        There is one value for each variable. If a value violates an attribute of its variable, such as
        ``nonneg=True``, that variable is returned.
        """
        with borrowed(self.variables):
            for variable, value in zip(self.variables, values):
                distance = np.abs(dense(variable.project(np.array(value))) - value).max()
                if not distance <= rtol * np.abs(value).max():
                    return variable
            assign(zip(self.variables, values))
            for constraint, evaluable in zip(self.constraints, self._evaluable):
                if not _is_met(evaluable, rtol, self._units):
                    return constraint
            return None


def _is_met(constraint: cp.Constraint, rtol: float, units: dict[int, Array]) -> bool:
    """Tell whether a constraint holds, within the tolerance, at the values that its variables have now."""
    if not (
        isinstance(constraint, Inequality | Equality | Zero | NonNeg | SOC) or is_nonpositivity(constraint)
    ):
        return _is_in_cone(constraint, rtol)
    try:
        # Since CVXPY 1.10, `violation` gives only the largest entry, and a residual has a sign.
        violation = np.abs(dense(constraint.residual))
    except np.linalg.LinAlgError:  # Outside its domain an atom fails, or gives NaN.
        return False
    if (violation == 0).all():
        return True
    sides = constraint.args
    if isinstance(constraint, SOC):
        sides = sides[:1]  # A second-order cone is judged against the bound on the norm.
    sizes = sum(np.abs(dense(side.value)) for side in sides)
    if not np.isfinite(violation).all():
        return False
    tolerance = rtol * sizes
    if (violation <= tolerance).all():
        return True
    return bool((violation <= tolerance + _sensitivity(constraint, rtol, units)).all())


def _sensitivity(constraint: cp.Constraint, rtol: float, units: dict[int, Array]) -> Array:
    """Estimate how far each entry of a constraint moves when the variables have the relative error `rtol`."""
    variables = constraint.variables()
    values = [dense(variable.value) for variable in variables]
    scales = [units.get(variable.id, 1.0) for variable in variables]
    largest = max((np.abs(value / scale).max() for value, scale in zip(values, scales)), default=0)
    steps = [rtol * np.abs(value) + _ZERO_RTOL * largest * scale for value, scale in zip(values, scales)]
    if isinstance(constraint, SOC):
        expression = constraint.args[0]
    else:
        expression = constraint.expr
    unperturbed = dense(expression.value)
    largest_change = np.zeros(())
    rng = np.random.default_rng(0)
    for _ in range(_PERTURBATION_COUNT):
        perturbed = [value + step * rng.normal(size=value.shape) for value, step in zip(values, steps)]
        assign(zip(variables, perturbed))
        largest_change = np.fmax(largest_change, np.abs(dense(expression.value) - unperturbed))
    assign(zip(variables, values))
    return largest_change


def _is_in_cone(constraint: cp.Constraint, rtol: float) -> bool:
    """Tell whether a constraint of any other cone holds, such as the semidefinite or the exponential one.

    The arguments are first scaled to size 1, because CVXPY measures some violations by calling a solver.
    """
    values = [dense(arg.value) for arg in constraint.args]
    size = max(np.abs(value).max() for value in values)
    if not 0 < size < np.inf:
        return bool(size == 0)
    violation = constraint.copy([cp.Constant(value / size) for value in values]).violation()
    return bool(np.max(violation) <= rtol)
