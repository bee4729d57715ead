"""An estimator's two tapes: one for its losses, and one for its penalty and its constraints."""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Derivative, Reading
from depthmodel.derivation.constraint_sets import Rule, domains, rules_of
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.estimator import Estimator, is_opaque
from depthmodel.derivation.names import Name
from depthmodel.derivation.sparse_arrays import used_columns
from depthmodel.derivation.tape import Tape
from depthmodel.derivation.units import Scales
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT
from depthmodel.verifier.feasibility import FeasibleSet

_MAX_SOLVED_AGAIN = 200_000  # Coefficients. A larger estimator takes seconds to solve.


class Solution(NamedTuple):
    """The free entries that a solver returned, and its value of the objective."""

    point: Array
    value: float


class Model:
    """What a derivation needs at any point, with the parameters at their current values.

    It may serve many derivations, so it holds nothing that depends on a candidate.

    Attributes
    ----------
    losses : Affine
        The losses, as a map of the state of `loss_tape`.
    penalty : csr_array
        Its linear part, on the state of `tape`.
    plain : list of constraints
        Those that have a value at a candidate, since they hold no auxiliary variable.
    """

    def __init__(self, estimator: Estimator) -> None:
        estimator.check_numbers()
        self.estimator, self.unknowns = estimator, Unknowns(estimator.variables)
        losses = [] if estimator.losses is None else [estimator.losses]
        self.loss_tape = Tape(losses, self.unknowns)
        self.losses = self.loss_tape.joined(losses)

        terms = estimator.terms
        penalty = sum((term for term in terms if self._is_plain(term)), cp.Constant(0.0))
        self.plain = [rule for rule in estimator.constraints if self._is_plain(rule)]
        attributes = [rule for variable in estimator.variables for rule in variable.domain]
        rules = rules_of(self.plain + attributes)
        rules += rules_of(domains([penalty, *losses, *(a for rule in self.plain for a in rule.args)]), True)
        joint = [rule for rule in estimator.constraints if not self._is_plain(rule)]
        rules += self._joint_rule([term for term in terms if not self._is_plain(term)], joint)
        self.rules = tuple(rules)
        self.tape = Tape([penalty, *(part for rule in rules for part in rule.inputs)], self.unknowns)
        self.penalty = self.tape.joined([penalty]).matrix
        self._linear_penalty: Derivative | None = None
        self._last_optimum: tuple[bytes, Solution | None] | None = None

    @cached_property
    def total_loss(self) -> csr_array:
        """The linear part of the sum of the losses."""
        return csr_array(np.ones((1, self.losses.matrix.shape[0]))) @ self.losses.matrix

    @cached_property
    def scales(self) -> Scales:
        """What the data say about the units of the candidate."""
        return Scales(self.loss_tape, self.losses.matrix)

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        """The verifier's own view of the `plain` constraints."""
        return FeasibleSet(self.unknowns.variables, self.plain)

    @property
    def size(self) -> int:
        """The number of coefficients in the losses."""
        return self.losses.matrix.nnz + sum(step.inputs.matrix.nnz for step in self.loss_tape.steps)

    @property
    def is_quick_to_solve(self) -> bool:
        """Whether it has losses, and few enough data to be solved again in passing."""
        return 0 < self.size <= _MAX_SOLVED_AGAIN

    @property
    def has_linear_penalty(self) -> bool:
        """Whether it has no constraint, and a penalty that is zero or linear."""
        return not self.tape.steps and not self.rules

    def penalty_at(self, point: Array, units: Array, tolerance: float) -> Derivative:
        """Differentiate the penalty and the constraints."""
        if self._linear_penalty is not None:
            return self._linear_penalty
        reading = Reading(self.tape, point, units, tolerance)
        derivative = reading.derivative(self.penalty, tolerance, self.rules)
        if self.has_linear_penalty:  # The derivative is the same at every point.
            self._linear_penalty = derivative
        return derivative

    def solve(self, weights: Array | None, *extra: cp.Constraint) -> Solution | None:
        """Solve with the samples' `weights`, and any further constraints. Return None if the solver fails."""
        found = self.estimator.optimum(weights, *extra)
        return found and Solution(self.unknowns.free(found[0]), found[1])

    def optimum(self, weights: Array | None) -> Solution | None:
        """Solve, unless the weights are those of the last call."""
        key = b"" if weights is None else weights.astype(float).tobytes()
        if self._last_optimum is None or self._last_optimum[0] != key:
            self._last_optimum = (key, self.solve(weights))
        return self._last_optimum[1]

    def is_even(self, point: Array) -> bool:
        """Tell whether the losses meet the variables only in atoms that ignore the sign of their inputs."""
        for step in self.loss_tape.steps:
            if step.on_unknowns.data.any():
                inputs = np.outer([0.1, 1, 10], step.on_unknowns @ point + step.inputs.constant)
                is_same = np.allclose(step.atom.at_each(inputs), step.atom.at_each(-inputs), AGREEMENT, 0)
                if step.is_nested or not (is_same and inputs.any()):
                    return False
        return not used_columns(self.losses.matrix)[: len(point)].any()

    def _is_plain(self, part: cp.Expression | cp.Constraint) -> bool:
        return all(v.id in self.unknowns.layout.slices for v in part.variables()) and not is_opaque(part)

    def _joint_rule(self, terms: list[cp.Expression], constraints: list[cp.Constraint]) -> list[Rule]:
        """Leave all that holds auxiliary variables to CVXPY, as one function of the others."""
        held = {variable.id for part in [*terms, *constraints] for variable in part.variables()}
        inputs = [variable for variable in self.estimator.variables if variable.id in held]
        if not inputs:
            return []
        function = sum(terms[1:], terms[0]) if terms else None
        others = [variable for variable in self.estimator.auxiliary if variable.id in held]
        if others:
            template = "{} under the terms and constraints that hold " + ", ".join(["{}"] * len(others))
            names = [Name(template, variable, *others) for variable in inputs]
        else:
            names = [Name("{} under {}", variable, [*terms, *constraints][0]) for variable in inputs]
        return [Rule(inputs, names, Epigraph.of(inputs, function, constraints), joint=tuple(constraints))]
