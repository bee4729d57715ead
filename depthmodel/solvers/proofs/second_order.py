"""The proof for a depth of order 2 in three or more dimensions, by branch and bound over cones.

A sample's margin is linear in the direction, so it counts throughout a cone if it counts at every generator.
Its curvature is a quadratic form, which counts throughout the cone if none of its *coefficients* is negative
(see `quadratic_cone_search`). That gives two sets of samples for each cone. The product of their weights
bounds the default objective, which multiplies the two counts. Under ``combine="sum"`` the objective sums the
weights of the samples that meet both conditions, so the weight of the intersection of the two sets bounds it.
Where these bounds stall, the search looks for covers.

A curvature of zero counts in full, but a margin of zero counts only half. The bound nevertheless gives a tied
margin its full weight, unless the whole influence is zero. That is safe, because some best direction has no
such tie. To see it, step off the ties by a little, and then by the opposite step. Each tied margin is
positive after exactly one of the two, so one of them has no higher count of the margins. A small enough step
leaves every negative curvature negative, so the count of the curvatures does not rise either.

See "Rank one and order 2" on the manual's page "The mathematics".
"""

from typing import Any

import numpy as np

from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import capped_tolerance
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, Rows, Target
from depthmodel.solvers.proofs.cone_search import dimension_refusal, expected_work, prove_bounds, target_of
from depthmodel.solvers.proofs.product_forms import ProductForms
from depthmodel.solvers.proofs.quadratic_cone_search import FactorSpace, QuadraticConeSearch
from depthmodel.solvers.reductions.curvature import has_fixed_signs
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL, NEGLIGIBLE, WIDEST_TIE

# The estimate of the work assumes that the share of the samples that count is twice the depth. It caps the
# depth at this, so that the share is at most one half.
_MAX_ASSUMED_DEPTH = 0.25


class SecondOrderCones(Method):
    """Branch and bound over cones, which bounds the margins and the curvatures separately."""

    description = "branch and bound over cones of directions for order 2"
    role = "proof"
    speciality = "order 2"
    handles = {"half-weight ties", "order 2"}

    def refusal(self, task: Task) -> str | None:
        """Require order 2 with some curvature that changes sign, in 3 to 12 dimensions."""
        objective = task.declared.form.objective
        if not isinstance(objective, SecondOrderCount):
            return "it is of order 1, and this proof is for order 2"
        refusal = dimension_refusal(task.reduced.coordinates.size)
        if refusal:
            return refusal
        if has_fixed_signs(objective):
            return "none of its curvatures changes sign, which leaves it to the proofs for order 1"
        if _has_fully_tied_direction(task.reduced, objective):
            return "it is of order 2, and along some direction every margin and every curvature is zero"
        return None

    def cost(self, task: Task) -> float:
        """Estimate the work as that for a plain count, once for each entry of a sample's Hessian."""
        n_samples = len(task.weights)
        depth = min(task.count / task.declared.form.total, _MAX_ASSUMED_DEPTH)
        size = task.reduced.coordinates.size
        return size**2 * expected_work(size, n_samples, 2 * depth * n_samples)

    @built_in
    def run(self, task: Task) -> None:
        """Run the branch and bound, and report its bounds."""
        target = target_of(task, task.reduced.lift)
        prove_bounds(task, _SecondOrderSearch(task.reduced, target, task.budget).run())


def _has_fully_tied_direction(problem: Subproblem, objective: SecondOrderCount) -> bool:
    """Tell whether the margins have a null space on which every curvature vanishes too.

    An example is a move of a principal subspace's centre within that subspace. Around such a direction no
    splitting would decide any sample.
    """
    _, null_space = span_and_complement(problem.coordinates.rows(), NEGLIGIBLE)
    forms = objective.hessians.in_basis(problem.coordinates.basis)
    return len(null_space) > 0 and bool(np.abs(null_space @ forms @ null_space.T).max() <= WIDEST_TIE)


class _SecondOrderSearch(QuadraticConeSearch):
    """The branch and bound for order 2.

    The base class can search over several vectors at once, each in a `FactorSpace` of its own, as the two
    factors of a matrix of rank 1 need. Here there is only one such vector, the direction.
    """

    def __init__(self, problem: Subproblem, target: Target, budget: Budget) -> None:
        objective = problem.form.objective
        assert isinstance(objective, SecondOrderCount)
        rows = Rows.of(problem)
        size = problem.coordinates.size
        super().__init__([FactorSpace(size, ignores_sign=False)], objective.weights, target, budget)
        self._is_product = objective.is_product
        self._pairs = np.array(np.triu_indices(size))

        # Both sets of columns end with a row of tolerances, as `has_no_negative_coefficient` expects.
        norms = row_norms(rows.vectors)
        tolerance = capped_tolerance(rows.tolerance, norms) + ROW_ROUNDING * norms
        self._margin_columns = np.vstack([rows.vectors.T, tolerance])
        self._margin_weights = np.where(norms > 0, 1, objective.tie) * rows.weights

        # `in_basis` has allowed for each form's rounding error, and has scaled all forms to one norm, which
        # changes no sign.
        forms = objective.hessians.in_basis(problem.coordinates.basis)
        # A positive semidefinite form counts everywhere, although it can have a negative coefficient. So it
        # is replaced by zero, which always counts.
        least_eigenvalues = objective.hessians.eigenvalue_ranges[0]
        forms[least_eigenvalues >= 0] = 0
        self._products = ProductForms.of(
            forms, np.full(len(forms), DEPENDENCE_RTOL * size), is_symmetric=True
        )
        flat_forms = forms.reshape(len(forms), -1)
        self._curvature_columns = np.vstack([flat_forms.T, np.full(len(forms), ROW_ROUNDING)])

    def _bounds_from_generators(self, generators: Array) -> Array:
        return self._least_counts(self.generators_in_space(generators, 0), self._pairs)

    def _try_points(self, points: Array) -> None:
        # A point is treated as a cone with one generator. Unless a margin is tied, the bound is its count.
        generators = points[:, None] / np.abs(points).sum(axis=1)[:, None, None]
        counts = self._least_counts(generators, np.zeros((2, 1), dtype=int))
        self.target.improve(counts.min(), points[counts.argmin()])

    def _least_counts(self, generators: Array, pairs: Array) -> Array:
        """Bound cones whose generators have the shape (cones, generators, size), given all their `pairs`."""
        margin_counts = self.has_no_negative_coefficient(generators, self._margin_columns)
        curvature_counts = self.has_no_negative_coefficient(
            _outer_products(generators, pairs), self._curvature_columns
        )
        return self._combine(margin_counts, curvature_counts)

    def _can_discard_by_covers(self, generators: Array) -> bool:
        """Look for covers in one cone, among its margins and its curvatures together."""
        generators = self.generators_in_space(generators, 0)
        vectors = generators[0]
        # To be mixed with curvatures, a margin must be a quadratic form too. At u = sum_k c_k g_k it is
        # therefore multiplied by sum_k c_k, which keeps its sign. The coefficients of that product are the
        # margin's values at the midpoints (g_k + g_l) / 2.
        midpoints = (vectors[self._pairs[0]] + vectors[self._pairs[1]]) / 2
        margins = (midpoints @ self._margin_columns[:-1] + self._margin_columns[-1]).T
        products = _outer_products(generators, self._pairs)[0]
        curvatures = (products @ self._curvature_columns[:-1] + self._curvature_columns[-1]).T
        # A curvature that is a product of two linear forms is also decided by the signs of its factors. The
        # conditions are the curvatures together with those further tests.
        conditions = self._products.conditions(curvatures, (vectors, vectors), self._pairs, 1)
        n_margins = len(margins)

        def count_of(holds: Array) -> float:
            return self._combine(holds[:n_margins], conditions.nonnegative_forms(holds[n_margins:]))

        return self.covers_reach_target(np.vstack([margins, conditions.coefficients]), count_of)

    def _combine(self, margin_counts: Array, curvature_counts: Array) -> Any:
        """Return the objective, given masks of the samples whose margins and whose curvatures count."""
        if self._is_product:
            return (margin_counts @ self._margin_weights) * (curvature_counts @ self.weights)
        return (margin_counts & curvature_counts) @ self._margin_weights


def _outer_products(generators: Array, pairs: Array) -> Array:
    """Return the flattened outer product of each pair of generators, as (cones, pairs, size**2)."""
    products = generators[:, pairs[0], :, None] * generators[:, pairs[1], None]
    return products.reshape(*products.shape[:2], -1)
