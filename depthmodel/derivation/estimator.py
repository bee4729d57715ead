"""An estimator as its user wrote it in CVXPY: checked, and sorted into what a derivation needs."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import check_ids, check_values
from depthmodel.compiler.expression_trees import evaluate, is_fixed
from depthmodel.derivation.epigraph import PRECISE
from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.arrays import convert
from depthmodel.language.direction import Direction
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import AddExpression, nodes_of
from depthmodel.utilities.cvxpy_objects import dense, solve_quietly, solving_with
from depthmodel.utilities.cvxpy_workarounds import for_solving, with_replacements


class Estimator:
    """Minimise ``sum(losses) + penalty`` under `constraints`, at the candidate `values` of `variables`.

    Attributes
    ----------
    losses : expression or None
        One entry per sample.
    auxiliary : list of variables
        The others, which are minimised out.
    """

    def __init__(self, losses: Any, penalty: Any, constraints: Any, at: Any) -> None:
        self.losses = None if losses is None else _checked_losses(losses)
        self.penalty, implied = _without_indicators(_checked_penalty(penalty))
        self.constraints = _checked_constraints(constraints) + _checked_constraints(implied)
        roots = [self.penalty, *self.constraints, *([] if self.losses is None else [self.losses])]
        given = _named_variables(at)
        by_id = {v.id: v for root in [*roots, *given] for v in root.variables()}
        found = [by_id[key] for key in sorted(by_id)]
        if not found:
            raise DeclarationError("Nothing here holds a variable. Pass at={variable: value}.")
        check_ids(roots + given)
        for variable in found:
            _check_variable(variable)
        nodes = nodes_of([*roots, *found])
        parameters = [node for node in nodes if isinstance(node, cp.Parameter)]
        # The parameters of an inner problem are no nodes of the tree, so CVXPY is asked for them too.
        parameters += [parameter for root in roots for parameter in root.parameters()]
        self.parameters = list({parameter.id: parameter for parameter in parameters}.values())
        if complex_nodes := [node for node in nodes if isinstance(node, cp.Expression) and node.is_complex()]:
            raise DeclarationError(
                f"{describe(complex_nodes[-1])} is complex. Write the estimator in real and imaginary parts."
            )
        wanted = {v.id for v in ((given or found) if self.losses is None else self.losses.variables())}
        self.variables = list({v.id: v for v in [*given, *found] if v.id in wanted}.values())
        self.auxiliary = [variable for variable in found if variable.id not in wanted]
        held = {variable.id for root in roots for variable in root.variables()}
        if self.losses is not None and (unused := [v for v in given if v.id not in held]):
            raise InputError(f"at names {unused[0].name()}, which is not in this estimator. Remove it.")
        self.ignored = [variable for variable in given if variable.id not in wanted]
        self.values = _values(self.variables, at)

    @property
    def terms(self) -> list[cp.Expression]:
        """The summands of the penalty."""
        return self.penalty.args if isinstance(self.penalty, AddExpression) else [self.penalty]

    @property
    def leaves(self) -> list[cp.Variable | cp.Parameter]:
        """All its variables and parameters."""
        return [*self.variables, *self.auxiliary, *self.parameters]

    def check_numbers(self) -> None:
        """Refuse a parameter without a value, and a number that is missing."""
        check_values(self.parameters)
        parts = [("The penalty", self.penalty), *(("A constraint", rule) for rule in self.constraints)]
        for what, part in parts + ([] if self.losses is None else [("The loss", self.losses)]):
            for constant in part.constants():
                entries = getattr(constant.value, "data", constant.value)
                if (np.isnan(entries) if what == "A constraint" else ~np.isfinite(entries)).any():
                    place = np.argwhere(~np.isfinite(np.atleast_1d(evaluate(constant))))[0].tolist()
                    raise InputError(
                        f"{what} holds NaN or an infinite value, at {place} in an array of shape "
                        f"{constant.shape}. Drop that row, or fill it in."
                    )

    def objective(self, weights: Array | None) -> cp.Expression:
        """Return what is minimised, with any weights scaled to a mean of 1."""
        assert self.losses is not None
        total = cp.sum(self.losses) if weights is None else weights / weights.mean() @ self.losses
        return self.penalty + total

    def optimum(self, weights: Array | None, *extra: cp.Constraint) -> tuple[list[Array], float] | None:
        """Solve precisely, and return the variables' values and the objective's; None if that fails."""
        objective = for_solving(self.objective(weights))
        problem = cp.Problem(cp.Minimize(objective), [*map(for_solving, self.constraints), *extra])
        with solving_with(self.variables + self.auxiliary, self.constraints):
            status = solve_quietly(problem, solver=cp.CLARABEL, ignore_dpp=True, **PRECISE)
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return None
            return [dense(variable.value) for variable in self.variables], float(problem.value)

    def likely_mistakes(self) -> list[str]:
        """Point out auxiliary variables that were probably meant as the candidate."""
        parts = [{v.id for v in part.variables()} for part in [*self.terms, *self.constraints]]
        linked = {variable.id for variable in self.variables}
        while fresh := [part for part in parts if part & linked and part - linked]:
            linked = linked.union(*fresh)
        if loose := [variable for variable in self.auxiliary if variable.id not in linked]:
            return [
                f"Nothing links the variable {loose[0].name()} to the candidate, so the terms and "
                "constraints that hold it have no effect. If it is the candidate, use that very variable."
            ]
        if self.losses is None or not self.losses.is_affine() or not self.auxiliary:
            return []
        if own := [variable for variable in self.variables if variable.size >= self.losses.size]:
            return [
                f"{own[0].name()} is in the losses, so it is part of the candidate, and "
                f"{self.auxiliary[0].name()} is minimised out. If it is each sample's slack, write the loss "
                "itself in its place, such as cp.pos(1 - margins)."
            ]
        return []


def is_opaque(root: cp.Expression | cp.Constraint) -> bool:
    """Tell whether a tree holds a problem of its own, whose value does not follow from its arguments'."""
    nodes = [node for node in nodes_of([root]) if isinstance(node, cp.Expression) and node.args]
    return any(not hasattr(node, "numeric") or isinstance(node, cp.perspective) for node in nodes)


def _checked_losses(losses: Any) -> cp.Expression:
    if isinstance(losses, list | tuple) and losses and all(isinstance(one, cp.Expression) for one in losses):
        losses = cp.hstack([cp.reshape(cp.sum(one), (1,), order="C") for one in losses])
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
    if not losses.is_convex() or is_opaque(losses):
        raise DeclarationError(
            f"The loss {describe(losses)} is not convex by the DCP rules in plain atoms. Negate a "
            "log-likelihood. For any other loss, add dm.subdifferential to dm.influences."
        )
    if losses.ndim == 1:
        return losses
    return cp.sum(cp.reshape(losses, (losses.shape[0], losses.size // losses.shape[0]), order="C"), axis=1)


def _checked_penalty(penalty: Any) -> cp.Expression:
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


def _without_indicators(penalty: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a penalty with 0 in place of each indicator, and the constraints that those stood for."""
    constraints = []

    def lifted(node: Any) -> Any:
        if not isinstance(node, cp.transforms.indicator):
            return node
        constraints.extend(node.args)
        return cp.Constant(0.0)

    return with_replacements(penalty, lifted), constraints


def _checked_constraints(constraints: Any) -> list[cp.Constraint]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    listed = [] if constraints is None else listed
    for rule in listed:
        if not isinstance(rule, cp.Constraint):
            raise DeclarationError(f"{rule!r:.80} is not a CVXPY constraint. Pass a list of comparisons.")
        if not rule.is_dcp() or isinstance(rule, cp.constraints.FiniteSet):
            raise DeclarationError(
                f"The constraint {describe(rule)} is not convex by the DCP rules. Write it as convex <= "
                "concave, or affine == affine. For a manifold, see dm.subdifferential."
            )
    return [rule for rule in listed if rule.size]


def _check_variable(variable: cp.Variable) -> None:
    if isinstance(variable, Direction):
        raise DeclarationError(f"{variable.name()} is a direction. Write the estimator in a cp.Variable.")
    if variable.attributes["integer"] or variable.attributes["boolean"]:
        raise DeclarationError(f"{variable.name()} is integer, so its set is not convex. Relax it to bounds.")


def _named_variables(at: Any) -> list[cp.Variable]:
    keys = list(at) if isinstance(at, Mapping) else []
    if strangers := [key for key in keys if not isinstance(key, cp.Variable)]:
        raise InputError(f"at has the key {strangers[0]!r:.60}. Its keys must be the cp.Variable objects.")
    return keys


def _values(variables: list[cp.Variable], at: Any) -> list[Array]:
    if isinstance(at, Mapping):
        given = {variable.id: value for variable, value in at.items()}
    elif at is not None and len(variables) > 1:
        names = ", ".join(f"{variable.name()}: ..." for variable in variables)
        raise InputError(f"There are {len(variables)} variables, so at must be a dict. Pass at={{{names}}}.")
    else:
        given = {variables[0].id: at}
    values = []
    for variable in variables:
        name = variable.name()
        value = variable.value if given.get(variable.id) is None else given[variable.id]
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
