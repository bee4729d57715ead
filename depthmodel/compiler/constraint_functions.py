"""The constraints on the directions as numerical functions of many flat directions at once.

Every convex constraint is restated as ``excess(z) <= 0`` for a convex function with one or more entries, or
as ``excess(z) == 0`` for an affine one. The function is built by walking CVXPY's tree. An affine subtree
becomes one matrix, and `atom_slopes` supplies the other atoms. Gradients follow by the chain rule, backwards.

The domain of an atom, such as ``x >= 0`` for a logarithm, becomes a constraint of its own.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler.affine_atoms import is_input
from depthmodel.compiler.atom_slopes import (
    Evaluation,
    StackedFunction,
    affine_function,
    point_by_point,
    stacked_atom,
)
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.expression_trees import evaluate, is_fixed, relation
from depthmodel.errors import DeclarationError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import QuadForm, has_inner_problem, nodes_of
from depthmodel.utilities.cvxpy_workarounds import with_replacements

# To measure the size of a constraint's terms, each entry of the direction is changed by up to this share.
_RELATIVE_CHANGE = 1e-7
# An entry of a unit direction is changed as if it were at least this large, since a zero may be a rounded
# one.
_MIN_ENTRY_SIZE = 0.01
# So many random changes are tried. A single one could cancel by chance.
_N_CHANGES = 3


@dataclass(frozen=True, eq=False)
class ConstraintFunction:
    """The constraint that all outputs of `excess` are at most 0, or exactly 0 if it `is_equality`.

    Attributes
    ----------
    excess : callable
        It takes flat directions as rows. Outside its domain its outputs mean nothing.
    is_equality : bool
    is_domain : bool
        Whether this states the domain of an atom in another constraint.
    """

    excess: StackedFunction
    is_equality: bool = False
    is_domain: bool = False

    def sizes(self, directions: Array, outputs: Array) -> Array:
        """Return the sizes of the terms behind some `outputs`, which set their rounding errors."""
        factors = np.random.default_rng(0).uniform(-1, 1, (_N_CHANGES, 1, directions.shape[1]))
        changed = directions + _RELATIVE_CHANGE * (np.abs(directions) + _MIN_ENTRY_SIZE) * factors
        others = self.excess(changed.reshape(-1, directions.shape[1])).outputs
        changes = np.abs(others.reshape(_N_CHANGES, *outputs.shape) - outputs)
        return np.where(np.isfinite(changes), changes, 0).max(axis=0) / _RELATIVE_CHANGE


def constraint_functions(constraint: cp.Constraint, layout: DirectionLayout) -> list[ConstraintFunction]:
    """Return the functions that together state a constraint, at the parameters' current values."""
    if has_inner_problem(constraint):
        raise DeclarationError(
            f"The constraint {describe(constraint)} is defined by an optimisation of its own, which cannot "
            "be evaluated along a direction. Write it in plain atoms."
        )
    expression, is_equality = _excess_of(with_replacements(constraint, _with_current_value))
    with np.errstate(all="ignore"):
        functions = [ConstraintFunction(_function_of(expression, layout), is_equality)]
        for condition in expression.domain:
            if condition.variables():
                excess, is_equality = _excess_of(condition)
                functions.append(
                    ConstraintFunction(_function_of(excess, layout), is_equality, is_domain=True)
                )
    return functions


def _with_current_value(node: cp.Expression) -> cp.Expression:
    """Replace a parameter by its value, so that a compiled problem does not follow later changes."""
    if isinstance(node, cp.Parameter):
        return cp.Constant(evaluate(node))
    return node


def _excess_of(constraint: cp.Constraint) -> tuple[cp.Expression, bool]:
    """Return an expression that is at most 0 where a constraint holds, and whether it must equal 0."""
    kinds = cp.constraints
    arguments = constraint.args
    comparison = relation(constraint)
    if isinstance(constraint, kinds.Inequality) and is_fixed(arguments[1]) and arguments[1].size == 1:
        # A bound on the largest entry is met far sooner if all entries are corrected at once.
        atom, bound = arguments
        if isinstance(atom, cp.norm_inf) and atom.size == 1:
            return cp.abs(atom.args[0]) - cp.sum(bound), False
    if comparison:
        expression = comparison.expression
        if expression.is_complex():
            expression = cp.hstack([cp.vec(part(expression), order="C") for part in (cp.real, cp.imag)])
        return expression, comparison.operator == "=="
    if isinstance(constraint, kinds.PSD) and arguments[0].ndim == 2:
        return cp.lambda_max(-(arguments[0] + arguments[0].H) / 2), False
    if isinstance(constraint, kinds.SOC):
        bound, vectors = arguments
        if vectors.ndim < 2:
            return cp.norm(vectors) - bound, False
        return cp.norm(vectors, 2, axis=constraint.axis) - bound, False
    if type(constraint).__name__ == "RSOC":  # CVXPY has this rotated cone since version 1.10.
        t, u = (cp.vec(argument, order="C") for argument in arguments[:2])
        norms = cp.norm(arguments[2], 2, axis=constraint.axis if arguments[2].ndim == 2 else None)
        sides = cp.vstack([np.sqrt(2) * cp.vec(norms, order="C"), t - u])
        return cp.norm(sides, 2, axis=0) - (t + u), False
    if isinstance(constraint, kinds.ExpCone):
        x, y, z = arguments
        return x + cp.rel_entr(y, z), False
    if isinstance(constraint, kinds.PowCone3D):
        x, y, z = (cp.vec(argument, order="C") for argument in arguments)
        exponents = np.broadcast_to(evaluate(constraint.alpha), arguments[0].shape).ravel()
        means = [cp.geo_mean(cp.hstack([x[i], y[i]]), [a, 1 - a]) for i, a in enumerate(exponents)]
        if all(np.isclose(float(mean.w[0]), a, rtol=0, atol=1e-15) for mean, a in zip(means, exponents)):
            return cp.abs(z) - cp.hstack(means), False
    raise DeclarationError(
        f"The cone {describe(constraint)} cannot be evaluated along a direction. Write it as "
        "convex <= concave, with atoms such as cp.norm or cp.geo_mean."
    )


def _function_of(node: cp.Expression, layout: DirectionLayout) -> StackedFunction:
    """Return a real expression as a function of flat directions."""
    # CVXPY calls a quadratic form affine if its matrix is tiny.
    if node.is_affine() and not any(isinstance(part, QuadForm) for part in nodes_of([node])):
        layout.check_constraint_size(node.size)
        return affine_function(layout.matrix_of(node), evaluate(node).ravel().real)
    if any(argument.is_complex() for argument in node.args):
        return point_by_point(lambda direction: evaluate(node, layout.split(direction)).real, node.size)

    atom = stacked_atom(node)
    children = [argument for argument in node.args if is_input(argument)]
    functions = [_function_of(child, layout) for child in children]
    if len(functions) == 1:
        return _composed(atom, functions[0])
    boundaries = np.cumsum([child.size for child in children])[:-1]

    def side_by_side(directions: Array) -> Evaluation:
        parts = [function(directions) for function in functions]

        def pull_back(weights: Array) -> Array:
            shares = np.split(weights, boundaries, axis=1)
            return np.sum([part.pull_back(share) for part, share in zip(parts, shares)], axis=0)

        return Evaluation(np.hstack([part.outputs for part in parts]), pull_back)

    return _composed(atom, side_by_side)


def _composed(outer: StackedFunction, inner: StackedFunction) -> StackedFunction:
    def function(directions: Array) -> Evaluation:
        first = inner(directions)
        second = outer(first.outputs)
        return Evaluation(second.outputs, lambda weights: first.pull_back(second.pull_back(weights)))

    return function
