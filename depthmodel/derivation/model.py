"""All that a derivation needs of an estimator, apart from the candidate.

A `Model` records the estimator on two tapes: one for the losses, and one for the penalty and the expressions
in the constraints. The constraints include the variables' attributes and the atoms' domains.

A term or a constraint is *explicit* if its value follows from the candidate alone. The others hold an
auxiliary variable or an inner optimisation problem, and cannot go on a tape. Together they define one convex
function of the candidate, whose epigraph is left to CVXPY.

Get a model from `model_cache`, which reuses it for the next candidate.
"""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import ForwardPass, Subgradients
from depthmodel.derivation.constraint_sets import ConstraintGroup, domain_constraints, group_constraints
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.names import LazyName
from depthmodel.derivation.sparse_arrays import used_columns
from depthmodel.derivation.tape import Tape
from depthmodel.derivation.units import DataScales
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import has_inner_problem
from depthmodel.utilities.tolerances import AGREEMENT_RTOL
from depthmodel.verifier.feasibility import FeasibleSet

# An estimator is solved again only if its losses have at most this many coefficients. More take seconds.
_MAX_COEFFICIENTS_TO_SOLVE = 200_000
# An atom is tested for being even at these multiples of its inputs.
_EVENNESS_TEST_FACTORS = (0.1, 1, 10)


class Solution(NamedTuple):
    """The point that a solver returned, and its value of the objective."""

    point: Array
    value: float


class Model:
    """An estimator on tapes, with its parameters at their current values.

    A model may serve many derivations, so it holds nothing that depends on a candidate.

    Attributes
    ----------
    estimator : Estimator
    unknowns : Unknowns
    loss_tape, penalty_tape : Tape
    losses : AffineInState
        The losses, as a function of the state of `loss_tape`.
    penalty : csr_array
        One row, which takes the state of `penalty_tape` to the explicit terms of the penalty, up to a
        constant.
    explicit_constraints : list of cp.Constraint
        The user's constraints that can be evaluated at a candidate.
    constraint_groups : tuple of ConstraintGroup
        All constraints, and any terms of the penalty that are not explicit.
    """

    def __init__(self, estimator: Estimator) -> None:
        estimator.check_numbers()
        self.estimator = estimator
        self.unknowns = Unknowns(estimator.variables)
        losses = []
        if estimator.losses is not None:
            losses.append(estimator.losses)
        self.loss_tape = Tape(losses, self.unknowns)
        self.losses = self.loss_tape.affine_form(losses)

        explicit_terms, other_terms = self._split_explicit(estimator.penalty_terms)
        self.explicit_constraints, other_constraints = self._split_explicit(estimator.constraints)
        penalty = sum(explicit_terms, cp.Constant(0.0))
        attributes = [constraint for variable in estimator.variables for constraint in variable.domain]
        constraint_sides = [side for constraint in self.explicit_constraints for side in constraint.args]
        groups = group_constraints(self.explicit_constraints + attributes)
        groups += group_constraints(domain_constraints([penalty, *losses, *constraint_sides]), is_domain=True)
        groups += self._implicit_group(other_terms, other_constraints)
        self.constraint_groups = tuple(groups)

        group_inputs = [expression for group in groups for expression in group.inputs]
        self.penalty_tape = Tape([penalty, *group_inputs], self.unknowns)
        self.penalty = self.penalty_tape.affine_form([penalty]).matrix
        self._constant_subgradients: Subgradients | None = None
        self._last_optimum: tuple[bytes, Solution | None] | None = None

    @cached_property
    def total_loss(self) -> csr_array:
        """One row, which takes the state of `loss_tape` to the sum of the losses, up to a constant."""
        return csr_array(np.ones((1, self.losses.matrix.shape[0]))) @ self.losses.matrix

    @cached_property
    def data_scales(self) -> DataScales:
        """The scales of the data, which give the units of a candidate."""
        return DataScales(self.loss_tape, self.losses.matrix)

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        """The verifier's independent check of the attributes and the explicit constraints."""
        return FeasibleSet(self.unknowns.variables, self.explicit_constraints)

    @property
    def n_loss_coefficients(self) -> int:
        """The number of coefficients in the losses, which is about the size of the data."""
        return self.losses.matrix.nnz + sum(step.inputs.matrix.nnz for step in self.loss_tape.steps)

    @property
    def is_quick_to_solve(self) -> bool:
        """Whether the estimator has losses, and few enough data to be solved again during a derivation."""
        return 0 < self.n_loss_coefficients <= _MAX_COEFFICIENTS_TO_SOLVE

    @property
    def has_linear_penalty(self) -> bool:
        """Whether the estimator has no constraint, and a penalty that is zero or linear."""
        return not self.penalty_tape.steps and not self.constraint_groups

    def penalty_subgradients(self, point: Array, units: Array, tolerance: float) -> Subgradients:
        """Return the penalty's subdifferential plus the constraints' normal cone at a point."""
        if self._constant_subgradients is not None:
            return self._constant_subgradients
        forward = ForwardPass(self.penalty_tape, point, units, tolerance)
        subgradients = forward.differentiate(self.penalty, tolerance, self.constraint_groups)
        if self.has_linear_penalty:  # The result is then the same at every point.
            self._constant_subgradients = subgradients
        return subgradients

    def solve(self, weights: Array | None, *extra_constraints: cp.Constraint) -> Solution | None:
        """Solve the estimator with these `weights` on the samples. Return None if the solver fails."""
        solved = self.estimator.solve(weights, *extra_constraints)
        if solved is None:
            return None
        values, objective = solved
        return Solution(self.unknowns.to_point(values), objective)

    def optimum(self, weights: Array | None) -> Solution | None:
        """Return ``solve(weights)``, and reuse the last answer if the weights are the same."""
        key = b""
        if weights is not None:
            key = weights.astype(float).tobytes()
        if self._last_optimum is None or self._last_optimum[0] != key:
            self._last_optimum = (key, self.solve(weights))
        return self._last_optimum[1]

    def has_even_losses(self, point: Array) -> bool:
        """Tell whether the variables enter the losses only through atoms that ignore their inputs' sign.

        Each atom is tested numerically, on its inputs at this point, or on random ones at an exact fit. The
        answer is False if the inputs mix the variables with another atom's outputs, where that cannot tell.
        """
        for step in self.loss_tape.steps:
            if step.on_unknowns.data.any():  # The variables enter this atom directly.
                at_point = step.on_unknowns @ point + step.inputs.constant
                if not at_point.any():  # Any function passes for even at zero.
                    at_point = np.random.default_rng(0).normal(size=len(at_point))
                inputs = np.outer(_EVENNESS_TEST_FACTORS, at_point)
                is_even = np.allclose(
                    step.atom.at_each(inputs), step.atom.at_each(-inputs), AGREEMENT_RTOL, 0
                )
                if step.is_nested or not is_even:
                    return False
        has_linear_term = used_columns(self.losses.matrix)[: len(point)].any()
        return not has_linear_term

    def _split_explicit(self, parts: list) -> tuple[list, list]:
        """Split terms or constraints into the explicit ones and the others."""
        explicit = []
        others = []
        for part in parts:
            has_auxiliary = any(v.id not in self.unknowns.layout.slices for v in part.variables())
            if has_auxiliary or has_inner_problem(part):
                others.append(part)
            else:
                explicit.append(part)
        return explicit, others

    def _implicit_group(
        self, terms: list[cp.Expression], constraints: list[cp.Constraint]
    ) -> list[ConstraintGroup]:
        """Return one group for all terms and constraints that are not explicit.

        The list is empty if they hold no variable of the candidate.
        """
        parts = [*terms, *constraints]
        used_ids = {variable.id for part in parts for variable in part.variables()}
        inputs = [variable for variable in self.estimator.variables if variable.id in used_ids]
        if not inputs:
            return []
        function = None
        if terms:
            function = sum(terms[1:], terms[0])
        auxiliary = [variable for variable in self.estimator.auxiliary if variable.id in used_ids]
        if auxiliary:
            template = "{} under the terms and constraints that hold " + ", ".join(["{}"] * len(auxiliary))
            names = [LazyName(template, variable, *auxiliary) for variable in inputs]
        else:
            names = [LazyName("{} under {}", variable, parts[0]) for variable in inputs]
        epigraph = Epigraph.of(inputs, function, constraints)
        return [ConstraintGroup(inputs, names, epigraph, auxiliary_constraints=tuple(constraints))]
