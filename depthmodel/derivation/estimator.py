"""Check an estimator as its user wrote it in CVXPY, and sort out its parts.

This is the first stage of `derive` and of `subdifferential`. It refuses whatever is not convex by CVXPY's
rules of disciplined convex programming (DCP), decides which variables make up the candidate, and reads the
candidate's values. It can also solve the estimator, without changing the user's variables.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import check_ids, check_values, unique_by_id
from depthmodel.compiler.expression_trees import evaluate, is_fixed
from depthmodel.derivation.epigraph import PRECISE_OPTIONS
from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.arrays import convert
from depthmodel.language.direction import Direction
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import AddExpression, has_inner_problem, nodes_of
from depthmodel.utilities.cvxpy_objects import dense, solve_quietly, solving_with
from depthmodel.utilities.cvxpy_workarounds import for_solving, with_replacements


class Estimator:
    """The problem "minimise ``sum(losses) + penalty`` under `constraints`", together with a candidate.

    The arguments are those of `derive`. For `subdifferential`, `losses` is None.

    Attributes
    ----------
    losses : cp.Expression or None
        A vector with one entry per sample.
    penalty : cp.Expression
        A scalar. Any indicator in it has been moved to the constraints.
    constraints : list of cp.Constraint
    variables : list of cp.Variable
        The variables of the candidate, which are those in the losses. Without losses they are the keys of
        `at` if that is a dict, and otherwise all variables. Those that `at` names come first, in its order,
        and the others follow in the order of their creation.
    values : list of ndarray
        The candidate's value for each of the `variables`.
    auxiliary : list of cp.Variable
        The other variables, which are minimised out.
    ignored : list of cp.Variable
        The auxiliary variables to which `at` gives a value. That value is not used.
    parameters : list of cp.Parameter
    """

    def __init__(self, losses: Any, penalty: Any, constraints: Any, at: Any) -> None:
        self.losses = None if losses is None else _checked_losses(losses)
        self.penalty, from_indicators = _extract_indicators(_checked_penalty(penalty))
        self.constraints = _checked_constraints(constraints) + _checked_constraints(from_indicators)
        roots = [self.penalty, *self.constraints]
        if self.losses is not None:
            roots.append(self.losses)

        # `at` gives the candidate. It is one value, a dict from variables to values, or None for the values
        # that the variables hold.
        in_at = _variables_in_at(at)
        all_variables = _checked_variables(roots + in_at)
        nodes = nodes_of([*roots, *all_variables])
        self.parameters = _parameters(nodes, roots)
        _check_real(nodes)

        if self.losses is None:
            candidate_ids = {variable.id for variable in in_at or all_variables}
        else:
            candidate_ids = {variable.id for variable in self.losses.variables()}
            _check_all_used(in_at, roots)
        self.variables = unique_by_id([v for v in [*in_at, *all_variables] if v.id in candidate_ids])
        self.auxiliary = [variable for variable in all_variables if variable.id not in candidate_ids]
        self.ignored = [variable for variable in in_at if variable.id not in candidate_ids]
        self.values = _candidate_values(self.variables, at)

    @property
    def penalty_terms(self) -> list[cp.Expression]:
        """The summands of the penalty."""
        if isinstance(self.penalty, AddExpression):
            return self.penalty.args
        return [self.penalty]

    @property
    def leaves(self) -> list[cp.Variable | cp.Parameter]:
        """All variables and parameters."""
        return [*self.variables, *self.auxiliary, *self.parameters]

    def check_numbers(self) -> None:
        """Refuse a parameter without a value, NaN anywhere, and infinity outside the constraints."""
        check_values(self.parameters)
        _check_constants(self.penalty, "The penalty")
        for constraint in self.constraints:
            _check_constants(constraint, "A constraint", allow_infinite=True)
        if self.losses is not None:
            _check_constants(self.losses, "The loss")

    def objective(self, weights: Array | None) -> cp.Expression:
        """Return the penalty plus the summed losses, with any `weights` scaled to a mean of 1."""
        assert self.losses is not None
        if weights is None:
            return self.penalty + cp.sum(self.losses)
        return self.penalty + weights / weights.mean() @ self.losses

    def solve(
        self, weights: Array | None, *extra_constraints: cp.Constraint
    ) -> tuple[list[Array], float] | None:
        """Solve precisely, and return the values of the `variables` and of the objective; None on failure."""
        objective = for_solving(self.objective(weights))
        problem = cp.Problem(
            cp.Minimize(objective), [*map(for_solving, self.constraints), *extra_constraints]
        )
        with solving_with(self.variables + self.auxiliary, self.constraints):
            status = solve_quietly(problem, solver=cp.CLARABEL, ignore_dpp=True, **PRECISE_OPTIONS)
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return None
            return [dense(variable.value) for variable in self.variables], float(problem.value)

    def likely_mistakes(self) -> list[str]:
        """Return a warning if an auxiliary variable was probably meant as the candidate."""
        unlinked = self._unlinked_variables()
        if unlinked:
            return [
                f"Nothing links the variable {describe(unlinked[0])} to the candidate, so the terms and "
                "constraints that hold it have no effect. If it is the candidate, use that very variable."
            ]
        if self.losses is None or not self.losses.is_affine() or not self.auxiliary:
            return []
        # This is the pattern of a support vector machine that is written with a slack variable per sample.
        per_sample = [variable for variable in self.variables if variable.size >= self.losses.size]
        if per_sample:
            return [
                f"{describe(per_sample[0])} is in the losses, so it is part of the candidate, and "
                f"{describe(self.auxiliary[0])} is minimised out. If it is each sample's slack, write the "
                "loss itself in its place, such as cp.pos(1 - margins)."
            ]
        return []

    def _unlinked_variables(self) -> list[cp.Variable]:
        """Return the auxiliary variables that no chain of terms and constraints joins to the candidate."""
        id_sets = [{v.id for v in part.variables()} for part in [*self.penalty_terms, *self.constraints]]
        linked = {variable.id for variable in self.variables}
        while partly_linked := [ids for ids in id_sets if ids & linked and ids - linked]:
            linked = linked.union(*partly_linked)
        return [variable for variable in self.auxiliary if variable.id not in linked]


def _checked_losses(losses: Any) -> cp.Expression:
    """Check the user's losses, and return them as a vector with one entry per sample."""
    if (
        isinstance(losses, list | tuple)
        and losses
        and all(isinstance(loss, cp.Expression) for loss in losses)
    ):
        losses = cp.hstack([cp.reshape(cp.sum(loss), (1,), order="C") for loss in losses])
    if not isinstance(losses, cp.Expression) or is_fixed(losses):
        raise DeclarationError(
            f"losses is {losses!r:.60}. Pass a CVXPY expression in the estimator's variables, with one entry "
            "per sample."
        )
    if not losses.ndim or losses.shape[0] == 1:
        raise DeclarationError(
            f"losses has shape {losses.shape}, and so no axis of samples. Leave out the sum over them, as in "
            "cp.square(X @ beta - y) for cp.sum_squares(X @ beta - y)."
        )
    if not losses.is_convex() or has_inner_problem(losses):
        raise DeclarationError(
            f"The loss {describe(losses)} is not convex by the DCP rules in plain atoms. Negate a "
            "log-likelihood. For any other loss, add dm.subdifferential to dm.influences."
        )
    if losses.ndim == 1:
        return losses
    return cp.sum(cp.reshape(losses, (losses.shape[0], losses.size // losses.shape[0]), order="C"), axis=1)


def _checked_penalty(penalty: Any) -> cp.Expression:
    """Check the user's penalty. A number has no effect on the estimate, and becomes zero."""
    if penalty is None or isinstance(penalty, int | float | np.number):
        return cp.Constant(0.0)
    if not isinstance(penalty, cp.Expression) or penalty.size != 1:
        raise DeclarationError(
            f"The penalty is {penalty!r:.60}. Pass a scalar CVXPY expression or 0, and then the constraints."
        )
    if not penalty.is_convex():
        raise DeclarationError(
            f"The penalty {describe(penalty)} is not convex by the DCP rules. Restate it, and declare a "
            "parameter that multiplies it with nonneg=True."
        )
    return penalty


def _extract_indicators(penalty: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the penalty with 0 in place of each indicator, and the constraints of those indicators."""
    constraints = []

    def replacement(node: Any) -> Any:
        if not isinstance(node, cp.transforms.indicator):
            return node
        constraints.extend(node.args)
        return cp.Constant(0.0)

    return with_replacements(penalty, replacement), constraints


def _checked_constraints(constraints: Any) -> list[cp.Constraint]:
    """Check None, one constraint or an iterable of them, and list the constraints that have any entries."""
    if constraints is None:
        return []
    if not isinstance(constraints, Iterable):
        constraints = [constraints]
    constraints = list(constraints)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise DeclarationError(
                f"{constraint!r:.80} is not a CVXPY constraint. Pass a list of comparisons."
            )
        if not constraint.is_dcp() or isinstance(constraint, cp.constraints.FiniteSet):
            raise DeclarationError(
                f"The constraint {describe(constraint)} is not convex by the DCP rules. Write it as "
                "convex <= concave, or affine == affine. For a manifold, see dm.subdifferential."
            )
    return [constraint for constraint in constraints if constraint.size]


def _checked_variables(roots: list) -> list[cp.Variable]:
    """Check the variables of some trees, and list them in the order of their creation."""
    by_id = {variable.id: variable for root in roots for variable in root.variables()}
    variables = [by_id[key] for key in sorted(by_id)]
    if not variables:
        raise DeclarationError("Nothing here holds a variable. Pass at={variable: value}.")
    check_ids(roots)
    for variable in variables:
        name = describe(variable)
        if isinstance(variable, Direction):
            raise DeclarationError(f"{name} is a direction. Write the estimator in a cp.Variable.")
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise DeclarationError(f"{name} is integer, so its set is not convex. Relax it to bounds.")
    return variables


def _parameters(nodes: list, roots: list) -> list[cp.Parameter]:
    """List, once each, the parameters in some trees, given their `roots` and all their `nodes`."""
    parameters = [node for node in nodes if isinstance(node, cp.Parameter)]
    # The parameters of an inner problem are not nodes of the tree, so CVXPY is asked for them too.
    parameters += [parameter for root in roots for parameter in root.parameters()]
    return unique_by_id(parameters)


def _check_real(nodes: list) -> None:
    complex_nodes = [node for node in nodes if isinstance(node, cp.Expression) and node.is_complex()]
    if complex_nodes:
        raise DeclarationError(
            f"{describe(complex_nodes[-1])} is complex. Write the estimator in real and imaginary parts."
        )


def _check_all_used(variables_in_at: list[cp.Variable], roots: list) -> None:
    used_ids = {variable.id for root in roots for variable in root.variables()}
    for variable in variables_in_at:
        if variable.id not in used_ids:
            raise InputError(f"at names {describe(variable)}, which is not in this estimator. Remove it.")


def _check_constants(root: cp.Expression | cp.Constraint, subject: str, allow_infinite: bool = False) -> None:
    """Refuse a tree with a constant that is not finite. `subject` starts the message."""
    for constant in root.constants():
        entries = getattr(constant.value, "data", constant.value)  # A sparse array has its entries in `data`.
        if allow_infinite:
            is_invalid = np.isnan(entries)
        else:
            is_invalid = ~np.isfinite(entries)
        if is_invalid.any():
            index = np.argwhere(~np.isfinite(np.atleast_1d(evaluate(constant))))[0].tolist()
            raise InputError(
                f"{subject} holds NaN or an infinite value, at {index} in an array of shape "
                f"{constant.shape}. Drop that row, or fill it in."
            )


def _variables_in_at(at: Any) -> list[cp.Variable]:
    """Return the keys of `at` if it is a dict, and otherwise an empty list."""
    if not isinstance(at, Mapping):
        return []
    for key in at:
        if not isinstance(key, cp.Variable):
            raise InputError(f"at has the key {key!r:.60}. Its keys must be the cp.Variable objects.")
    return list(at)


def _candidate_values(variables: list[cp.Variable], at: Any) -> list[Array]:
    """Return a copy of each variable's value: the value in `at`, or else the one that the variable holds."""
    if isinstance(at, Mapping):
        given = {variable.id: value for variable, value in at.items()}
    elif at is not None and len(variables) > 1:
        names = ", ".join(f"{describe(variable)}: ..." for variable in variables)
        raise InputError(f"There are {len(variables)} variables, so at must be a dict. Pass at={{{names}}}.")
    else:
        given = {variables[0].id: at}
    values = []
    for variable in variables:
        name = describe(variable)
        value = given.get(variable.id)
        if value is None:
            value = variable.value
        if value is None:
            raise InputError(f"{name} has no value. Solve the estimator first, or pass the candidate in at=.")
        array = convert(value, f"The value of {name}").value
        if np.iscomplexobj(array) or np.squeeze(array).shape != np.empty(variable.shape).squeeze().shape:
            raise InputError(
                f"The value of {name} has shape {array.shape} and type {array.dtype}. "
                f"Pass real numbers in its shape, {variable.shape}."
            )
        values.append(array.reshape(variable.shape).copy())
    return values
