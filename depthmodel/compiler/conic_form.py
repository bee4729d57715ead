"""A slack set as cones, as CVXPY itself reads it. This needs no knowledge of any atom or attribute."""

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
    """The flat slacks ``image @ z``, for all ``z`` that put ``target - matrix @ z`` in some cones.

    Attributes
    ----------
    zero, nonnegative : ndarray
        The rows in those two cones.
    second_order : list of ndarray
        For each size, the rows of one cone after another, as the rows of an array.
    semidefinite : list of ndarray
        The rows of each cone: an upper triangle, whose entries off the diagonal are times sqrt(2).
    exponential, power : ndarray
        Three rows for each cone.
    exponents : ndarray
        That of each power cone.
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
        """Whether all its constraints are linear."""
        return len(self.zero) + len(self.nonnegative) == len(self.target)

    def linear_rays(self, z: cp.Variable) -> list[cp.Constraint]:
        """State the rays of the set that leave its curved cones alone, which for a polyhedron are all."""
        fixed = np.setdiff1d(np.arange(len(self.target)), self.nonnegative)
        stated = [self.matrix[fixed] @ z == 0] if len(fixed) else []
        return [*stated, self.matrix[self.nonnegative] @ z <= 0] if len(self.nonnegative) else stated

    def constraints(self, z: cp.Variable) -> list[cp.Constraint]:
        """State the set in CVXPY."""

        def part(rows: Array) -> cp.Expression:
            flat = rows.ravel()
            return cp.reshape(self.target[flat] - self.matrix[flat] @ z, rows.shape, order="C")

        stated = []
        if len(self.zero):
            stated.append(part(self.zero) == 0)
        if len(self.nonnegative):
            stated.append(part(self.nonnegative) >= 0)
        stated += [cp.SOC(part(rows[:, 0]), part(rows[:, 1:]), axis=1) for rows in self.second_order]
        for rows in self.semidefinite:
            first, second = triangle(rows)
            square = np.zeros((second[-1] + 1,) * 2, dtype=int)
            square[first, second] = square[second, first] = rows
            stated.append(cp.multiply(np.where(np.eye(len(square)), 1, 0.5**0.5), part(square)) >> 0)
        if len(self.exponential):
            stated.append(cp.ExpCone(*map(part, self.exponential.T)))
        if len(self.power):
            # Older CVXPY refuses arrays of one cone.
            stated.append(cp.PowCone3D(*map(part, self.power.T.squeeze()), self.exponents.squeeze()))
        return stated


def triangle(rows: Array) -> tuple[Array, ...]:
    """Return the place in its matrix of each row of a semidefinite cone."""
    return np.triu_indices(int(np.sqrt(2 * len(rows))))


def _unless_vacuous(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Keep only the domain of an atom under an infinite bound, whose cone would make the set look curved."""
    if isinstance(constraint, cp.constraints.Inequality):
        atom, bound = constraint.args
        if is_fixed(bound) and np.isposinf(evaluate(bound)).all():
            return atom.domain
    return [constraint]


def _check_copies(nodes: list[cp.Expression | cp.Constraint]) -> None:
    """Refuse a norm that loses its keepdims when CVXPY copies it, as it does to split complex numbers."""
    expressions = [node for node in nodes if isinstance(node, cp.Expression)]
    if any(expression.is_complex() for expression in expressions):
        for atom in expressions:
            if getattr(atom, "keepdims", False) and atom.copy().shape != atom.shape:
                raise DeclarationError(
                    f"Beside complex numbers CVXPY ignores the keepdims of {describe(atom)}, and would solve "
                    "over another set. Leave keepdims out, and reshape the result."
                )


def conic_set(layout: VariableLayout, constraints: list[cp.Constraint]) -> ConicSet:
    """Ask CVXPY for the cones."""
    constraints = [rule for constraint in constraints for rule in _unless_vacuous(constraint)]
    _check_copies(nodes_of([*layout.variables, *constraints]))
    # A copy of the slack, with a cost that numbers its entries, shows where CVXPY has put each.
    copy = cp.Variable(layout.size)
    cost = np.arange(1, layout.size + 1) @ copy
    problem = cp.Problem(cp.Minimize(cost), [copy == layout.flat, *map(for_solving, constraints)])
    with solving_with(layout.variables, constraints):
        try:
            data = problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]
        except (cp.SolverError, ValueError, NotImplementedError) as error:
            raise DeclarationError(
                f"CVXPY cannot solve over these constraints: {error!s:.200} Restate them."
            ) from error
    matrix, target, sizes = scipy.sparse.csr_array(data["A"]), data["b"], data["dims"]
    matrix.eliminate_zeros()
    copied = np.flatnonzero(data["c"])
    links = scipy.sparse.csc_array(matrix[:, copied[data["c"][copied].argsort()]])
    matrix = matrix[:, np.flatnonzero(data["c"] == 0)]
    image = scipy.sparse.csr_array(-(links.T @ matrix))

    lengths = [sizes.zero, sizes.nonneg, *sizes.soc, *(k * (k + 1) // 2 for k in sizes.psd), 3 * sizes.exp]
    is_kept = np.ones(len(target), dtype=bool)
    is_kept[links.indices] = False
    is_kept[sizes.zero : sizes.zero + sizes.nonneg] = target[sizes.zero :][: sizes.nonneg] < np.inf
    renumbered = np.split(np.where(is_kept, is_kept.cumsum() - 1, -1), np.cumsum(lengths))
    zero, nonnegative, *cones, exponential, power = (rows[rows >= 0] for rows in renumbered)
    if not np.isfinite(target[is_kept]).all() or not np.isfinite(matrix.data).all():
        raise DeclarationError(
            "A constraint holds an infinite number that is not a bound which every point meets. Remove it."
        )
    balls, widths = cones[: len(sizes.soc)], sorted({*sizes.soc} - {1})
    return ConicSet(
        matrix=matrix[np.flatnonzero(is_kept)],
        target=target[is_kept],
        image=image,
        zero=zero,
        nonnegative=np.concatenate([nonnegative, *(rows for rows in balls if len(rows) == 1)]),
        second_order=[np.array([rows for rows in balls if len(rows) == width]) for width in widths],
        semidefinite=cones[len(sizes.soc) :],
        exponential=exponential.reshape(-1, 3),
        power=power.reshape(-1, 3),
        exponents=np.array(sizes.p3d, dtype=float),
    )
