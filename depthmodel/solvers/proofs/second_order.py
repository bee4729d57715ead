"""Order 2 beyond the circle: the curvatures are quadratic forms, which their controls bound on a cone."""

from typing import Any

import numpy as np

from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import capped_tolerance
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, Rows, Target
from depthmodel.solvers.proofs.cone_search import MAX_DIMENSION, conclude, expected_work, target_of
from depthmodel.solvers.proofs.product_forms import Products
from depthmodel.solvers.proofs.quadratic_cone_search import ControlSearch
from depthmodel.solvers.reductions.curvature import has_fixed_signs
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement
from depthmodel.utilities.tolerances import DEPENDENCE, NEGLIGIBLE, WIDEST_TIE


class SecondOrderCones(Method):
    """Branch and bound over cones, with the two counts bounded each on its own.

    A step either way off a tie of the margins lowers one count, and raises no curvature to zero. So the least
    value lies where no margin but a zero row is tied.
    """

    role, speciality = "proof", "order 2"
    handles = {"half-weight ties", "order 2"}

    def refusal(self, task: Task) -> str | None:
        """Require order 2 with some curvature that changes sign, in 3 to 12 dimensions."""
        objective = task.declared.form.objective
        if not isinstance(objective, SecondOrderCount):
            return "it is of order 1"
        if not 2 < (size := task.reduced.coordinates.size) <= MAX_DIMENSION:
            return f"it has {size} dimensions, and cones serve 3 to {MAX_DIMENSION}"
        if has_fixed_signs(objective):
            return "no curvature changes sign"
        if _ties_everything(task.reduced, objective):
            return "it is of order 2, and along some direction every margin and every curvature is zero"
        return None

    def cost(self, task: Task) -> float:
        """Take the work of linear cones once for each control."""
        count, share = len(task.weights), min(task.count / task.declared.form.total, 0.25)
        size = task.reduced.coordinates.size
        return size**2 * expected_work(size, count, 2 * share * count)

    @built_in
    def run(self, task: Task) -> None:
        """Search the cones."""
        target = target_of(task, task.reduced.lift)
        conclude(task, _SecondOrderSearch(task.reduced, target, task.budget).run())


def _ties_everything(problem: Subproblem, objective: SecondOrderCount) -> bool:
    """Tell a direction, such as a centre's slide in a subspace, around which no sample is decided."""
    null = span_and_complement(problem.coordinates.rows(), NEGLIGIBLE)[1]
    forms = objective.hessians.in_basis(problem.coordinates.basis)
    return len(null) > 0 and bool(np.abs(null @ forms @ null.T).max() <= WIDEST_TIE)


class _SecondOrderSearch(ControlSearch):
    def __init__(self, problem: Subproblem, target: Target, budget: Budget) -> None:
        objective, rows, size = problem.form.objective, Rows.of(problem), problem.coordinates.size
        assert isinstance(objective, SecondOrderCount)
        super().__init__([(size, False)], objective.weights, target, budget)
        norms, forms = row_norms(rows.vectors), objective.hessians.in_basis(problem.coordinates.basis)
        self._is_product, self._pairs = objective.is_product, np.array(np.triu_indices(size))
        self._margins = np.vstack(
            [rows.vectors.T, capped_tolerance(rows.tolerance, norms) + ROW_ROUNDING * norms]
        )
        # A semidefinite form can have a negative control, and counts all the same.
        forms[objective.hessians.ranges[0] >= 0] = 0
        self._products = Products.of(forms, np.full(len(forms), DEPENDENCE * size), True)
        self._curvatures = np.vstack([forms.reshape(len(forms), -1).T, np.full(len(forms), ROW_ROUNDING)])
        self._shares = np.where(norms > 0, 1, objective.tie) * rows.weights

    def _outers(self, vectors: Array, pairs: Array) -> Array:
        products = vectors[:, pairs[0], :, None] * vectors[:, pairs[1], None]
        return products.reshape(*products.shape[:2], -1)

    def _count(self, vectors: Array, pairs: Array) -> Array:
        first = self.nonnegative(vectors, self._margins)
        return self._value(first, self.nonnegative(self._outers(vectors, pairs), self._curvatures))

    def _least(self, generators: Array) -> Array:
        return self._count(self.part(generators, 0), self._pairs)

    def _visit(self, points: Array) -> None:
        counts = self._count(
            points[:, None] / np.abs(points).sum(axis=1)[:, None, None], np.zeros((2, 1), dtype=int)
        )
        self.target.improve(counts.min(), points[counts.argmin()])

    def _is_settled(self, generators: Array) -> bool:
        vectors = self.part(generators, 0)
        # A margin is the quadratic form that it makes with the sum of the generators' weights.
        between = (vectors[0, self._pairs[0]] + vectors[0, self._pairs[1]]) / 2
        first = (between @ self._margins[:-1] + self._margins[-1]).T
        second = (self._outers(vectors, self._pairs)[0] @ self._curvatures[:-1] + self._curvatures[-1]).T
        tests = self._products.tests(second, (vectors[0], vectors[0]), self._pairs, 1)

        def value(holds: Array) -> float:
            return self._value(holds[: len(first)], tests.counted(holds[len(first) :]))

        return self.must_reach(np.vstack([first, tests.controls]), value)

    def _value(self, first: Array, second: Array) -> Any:
        """Join the samples whose margin counts with those whose curvature does."""
        if self._is_product:
            return (first @ self._shares) * (second @ self.weights)
        return (first & second) @ self._shares
