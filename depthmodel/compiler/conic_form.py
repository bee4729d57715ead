"""A slack set in the standard form of conic programming.

CVXPY can reduce any convex set that it accepts to ``target - matrix @ z in K``, where ``K`` is a product of
standard cones and ``z`` holds the slack together with auxiliary variables. `conic_set` asks CVXPY for the
data that it would send to the solver SCS, and unpacks them. This needs no knowledge of any atom or attribute.

The solvers use this form for a slack set that has no closed form, and the derivation of a depth uses it for
the epigraph of an atom. `depthmodel.compiler.scaling` restates it in better units.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.expression_trees import evaluate, is_fixed
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import nodes_of
from depthmodel.utilities.cvxpy_objects import solving_with
from depthmodel.utilities.cvxpy_workarounds import for_solving


@dataclass(frozen=True, eq=False)
class ConicSet:
    """The flat slacks ``image @ z``, for all ``z`` that put ``target - matrix @ z`` in a product of cones.

    `target` is the constant of each row, and has nothing to do with the target of a proof. The attributes
    below, apart from `exponents`, hold row numbers of `matrix`, and so say which rows belong to which cone.

    Attributes
    ----------
    zero, nonnegative : ndarray
        The rows that must be zero, and the rows that must be nonnegative.
    second_order : list of ndarray
        One array of shape ``(cones, size)`` for each size of second-order cone. The first row of a cone
        bounds the Euclidean norm of its other rows.
    semidefinite : list of ndarray
        The rows of each semidefinite cone. They form the upper triangle of a matrix, with the entries off the
        diagonal multiplied by sqrt(2).
    exponential : ndarray
        The rows ``(x, y, z)`` of each cone ``y * exp(x / y) <= z``, in the shape ``(cones, 3)``.
    power : ndarray
        The rows ``(x, y, z)`` of each cone ``x**a * y**(1 - a) >= abs(z)``, in the shape ``(cones, 3)``.
    exponents : ndarray
        The number ``a`` of each power cone.
    """

    matrix: scipy.sparse.csr_array
    target: Array
    image: scipy.sparse.csr_array
    zero: Array
    nonnegative: Array
    second_order: list[Array]
    semidefinite: list[Array]
    exponential: Array
    power: Array
    exponents: Array

    @property
    def is_polyhedral(self) -> bool:
        """Whether all constraints of the set are linear."""
        return len(self.zero) + len(self.nonnegative) == len(self.target)

    def linear_rays(self, z: cp.Variable) -> list[cp.Constraint]:
        """Return constraints that make `z` a ray of the set along which no nonlinear cone's rows change.

        For a polyhedron, these are all its rays.
        """
        unchanged_rows = np.setdiff1d(np.arange(len(self.target)), self.nonnegative)
        constraints = []
        if len(unchanged_rows):
            constraints.append(self.matrix[unchanged_rows] @ z == 0)
        if len(self.nonnegative):
            constraints.append(self.matrix[self.nonnegative] @ z <= 0)
        return constraints

    def constraints(self, z: cp.Variable) -> list[cp.Constraint]:
        """Return CVXPY constraints that put ``target - matrix @ z`` in the cones."""

        def entries(rows: Array) -> cp.Expression:
            flat = rows.ravel()
            return cp.reshape(self.target[flat] - self.matrix[flat] @ z, rows.shape, order="C")

        constraints = []
        if len(self.zero):
            constraints.append(entries(self.zero) == 0)
        if len(self.nonnegative):
            constraints.append(entries(self.nonnegative) >= 0)
        for rows in self.second_order:
            constraints.append(cp.SOC(entries(rows[:, 0]), entries(rows[:, 1:]), axis=1))
        for rows in self.semidefinite:
            i, j = triangle_indices(rows)
            square = np.zeros((j[-1] + 1,) * 2, dtype=int)
            square[i, j] = square[j, i] = rows
            factors = np.where(np.eye(len(square)), 1, 0.5**0.5)
            constraints.append(cp.multiply(factors, entries(square)) >> 0)
        if len(self.exponential):
            constraints.append(cp.ExpCone(*map(entries, self.exponential.T)))
        if len(self.power):
            # Older versions of CVXPY refuse arrays that hold a single cone, so these are squeezed to scalars.
            constraints.append(cp.PowCone3D(*map(entries, self.power.T.squeeze()), self.exponents.squeeze()))
        return constraints


def triangle_indices(rows: Array) -> tuple[Array, ...]:
    """Return the indices ``(i, j)`` of the matrix entry behind each row of a semidefinite cone."""
    return np.triu_indices(int(np.sqrt(2 * len(rows))))


def conic_set(layout: VariableLayout, constraints: list[cp.Constraint]) -> ConicSet:
    """Return the conic form of the set that the constraints define for the variables of `layout`."""
    constraints = [needed for constraint in constraints for needed in _without_infinite_bound(constraint)]
    _check_keepdims(nodes_of([*layout.variables, *constraints]))
    data = _problem_data_with_copy(layout, constraints)
    matrix = scipy.sparse.csr_array(data["A"])
    matrix.eliminate_zeros()

    # The cost marks the columns of the copy. Each occurs only in the row that equates an entry of the copy
    # to an entry of the slack, so those rows give the slack as a function of the other columns.
    cost = data["c"]
    copy_columns = np.flatnonzero(cost)
    copy_block = scipy.sparse.csc_array(matrix[:, copy_columns[cost[copy_columns].argsort()]])
    matrix = matrix[:, np.flatnonzero(cost == 0)]
    image = scipy.sparse.csr_array(-(copy_block.T @ matrix))

    # Drop those rows, and the linear inequalities whose bound is infinite.
    target = data["b"]
    sizes = data["dims"]
    is_needed = np.ones(len(target), dtype=bool)
    is_needed[copy_block.indices] = False
    inequalities = slice(sizes.zero, sizes.zero + sizes.nonneg)
    is_needed[inequalities] = target[inequalities] < np.inf
    if not np.isfinite(target[is_needed]).all() or not np.isfinite(matrix.data).all():
        raise DeclarationError(
            "A constraint holds an infinite number that is not a bound which every point meets. Remove it."
        )

    # SCS lists the cones in this order, with the power cones last.
    lengths = [sizes.zero, sizes.nonneg, *sizes.soc, *(k * (k + 1) // 2 for k in sizes.psd), 3 * sizes.exp]
    renumbered = np.split(np.where(is_needed, is_needed.cumsum() - 1, -1), np.cumsum(lengths))
    zero, nonnegative, *cones, exponential, power = (rows[rows >= 0] for rows in renumbered)
    second_order = cones[: len(sizes.soc)]
    widths = sorted({*sizes.soc} - {1})  # A second-order cone of one row is a linear inequality.
    return ConicSet(
        matrix=matrix[np.flatnonzero(is_needed)],
        target=target[is_needed],
        image=image,
        zero=zero,
        nonnegative=np.concatenate([nonnegative, *(rows for rows in second_order if len(rows) == 1)]),
        second_order=[np.array([rows for rows in second_order if len(rows) == width]) for width in widths],
        semidefinite=cones[len(sizes.soc) :],
        exponential=exponential.reshape(-1, 3),
        power=power.reshape(-1, 3),
        exponents=np.array(sizes.p3d, dtype=float),
    )


def _problem_data_with_copy(layout: VariableLayout, constraints: list[cp.Constraint]) -> dict:
    """Return CVXPY's data for SCS, for the constraints and an extra variable that equals the flat slack.

    CVXPY arranges the variables in its own way. The entries of the copy have the costs 1, 2, 3, ..., so the
    cost vector shows the column of each.
    """
    copy = cp.Variable(layout.size)
    cost = np.arange(1, layout.size + 1) @ copy
    problem = cp.Problem(cp.Minimize(cost), [copy == layout.flat, *map(for_solving, constraints)])
    with solving_with(layout.variables, constraints):
        try:
            return problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]
        except (cp.SolverError, ValueError, NotImplementedError) as error:
            raise DeclarationError(
                f"CVXPY cannot solve over these constraints: {error!s:.200} Restate them."
            ) from error


def _without_infinite_bound(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Replace ``atom <= inf`` by the domain of the atom, and return any other constraint as it is.

    The cones of such an atom restrict nothing else, but they would hide that a set is a polyhedron.
    """
    if isinstance(constraint, cp.constraints.Inequality):
        atom, bound = constraint.args
        if is_fixed(bound) and np.isposinf(evaluate(bound)).all():
            return atom.domain
    return [constraint]


def _check_keepdims(nodes: list[cp.Expression | cp.Constraint]) -> None:
    """Refuse a norm that loses its ``keepdims`` when it is copied, if there are complex numbers.

    CVXPY copies the atoms when it splits complex numbers into their real and imaginary parts.
    """
    expressions = [node for node in nodes if isinstance(node, cp.Expression)]
    if any(expression.is_complex() for expression in expressions):
        for atom in expressions:
            if getattr(atom, "keepdims", False) and atom.copy().shape != atom.shape:
                raise DeclarationError(
                    f"Beside complex numbers CVXPY ignores the keepdims of {describe(atom)}, and would solve "
                    "over another set. Leave keepdims out, and reshape the result."
                )
