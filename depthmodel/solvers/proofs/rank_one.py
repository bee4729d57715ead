"""The proof for a matrix direction of rank one, beside any other directions that have no limit.

Such a direction is ``a * u w'``, or ``a * u u'`` if it is symmetric, with an *amplitude* ``a`` of either
sign. With the other directions gathered in ``c``, sample ``i`` has the margin ``a * u'A_i w + f_i'c``.

Let ``u``, ``w`` and ``(a, c)`` each range over a cone. The amplitude can absorb the lengths of ``u`` and
``w``, so each of these is taken to be a mixture of its cone's generators. The margin is then a nonnegative
combination of its *coefficients*, which are its values at the choices of one generator from each cone. (In
the symmetric case ``u`` and ``w`` choose from the same cone.) If no coefficient is negative, the sample
counts throughout.

A sample's *form* is its margin as a function of ``u``, ``w``, ``a`` and ``c``, and a *point* holds those four
end to end. ``forms.base`` is what the samples whose influence is zero count along every direction.

`quadratic_cone_search` runs branch and bound with that test. Where that stalls it looks for *covers*, which
are here sets of samples of which some mixture passes the test. `rank_one_forms` supplies the ``A_i`` and
``f_i``. See "Rank one and order 2" on the manual's page "The mathematics".
"""

import math
from functools import cached_property

import numpy as np

from depthmodel.language.geometry.limits import RankLimit
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.cone_search import MAX_DIMENSION, expected_work, prove_bounds, target_of
from depthmodel.solvers.proofs.product_forms import ProductForms
from depthmodel.solvers.proofs.proof import counted_samples
from depthmodel.solvers.proofs.quadratic_cone_search import FactorSpace, QuadraticConeSearch
from depthmodel.solvers.proofs.rank_one_forms import RankOneForms, rank_one_forms
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array

# A problem with more entries than this in u, w, a and c is refused at once. With up to this many, the entries
# on which no influence acts are first removed, which may leave no more than `MAX_DIMENSION`.
_MAX_EXAMINED_ENTRIES = 16


class RankOneCones(Method):
    """Branch and bound over a cone for each factor, and one for the amplitude and the other directions."""

    description = "branch and bound over the factors of a direction of rank 1"
    role = "proof"
    speciality = RankLimit.feature
    handles = {RankLimit.feature, "half-weight ties"}

    def refusal(self, task: Task) -> str | None:
        """Require exactly one direction with a limit, which is a rank of 1, and few entries in all."""
        space = task.declared.form.space
        limits = [limit for _, limit in space.limits]
        if len(limits) != 1 or not isinstance(limits[0], RankLimit) or limits[0].rank != 1:
            return (
                "a limit on the rank has a proof only for rank 1, and only if no other direction is limited"
            )
        shape = limits[0].shape
        factor_entries = shape[0] if limits[0].is_symmetric else sum(shape[:2])
        limited_dimension = next(tangent.dimension for _, tangent in space.blocks if tangent.limit)
        # This is the number of entries in u, w, a and c.
        size = factor_entries + 1 + space.dimension - limited_dimension
        if size <= _MAX_EXAMINED_ENTRIES:
            size = rank_one_forms(task.reduced).point_size
        if size > MAX_DIMENSION:
            return (
                f"its direction of rank 1 leaves {size} unknowns, "
                f"and branch and bound handles up to {MAX_DIMENSION}"
            )
        return None

    def cost(self, task: Task) -> float:
        """Estimate the work as that for a plain count, once for each entry of a sample's matrix."""
        forms = rank_one_forms(task.reduced)
        n_factors = 1 if forms.is_symmetric else 2
        size = forms.point_size - n_factors  # The length of each factor does not matter.
        plain_work = expected_work(size, len(task.weights), counted_samples(task))
        return math.prod(forms.matrices.shape[1:]) * plain_work

    @built_in
    def run(self, task: Task) -> None:
        """Run the branch and bound, and report its bounds."""
        forms = rank_one_forms(task.reduced)
        if len(forms.weights):
            search = _RankOneSearch(forms, target_of(task, forms.lift), task.budget)
            prove_bounds(task, search.run())
        else:
            # Every influence is zero, so all directions have the same count.
            task.offer(task.declared.form.space.any_direction(), flat=True)
            prove_bounds(task, [forms.base])


class _RankOneSearch(QuadraticConeSearch):
    """The branch and bound over the spaces of ``u``, of ``w`` unless that is ``u``, and of ``(a, c)``."""

    def __init__(self, forms: RankOneForms, target: Target, budget: Budget) -> None:
        self.forms = forms
        n_samples, height, width = forms.matrices.shape
        rows = np.hstack([forms.matrices.reshape(n_samples, height * width), forms.other_rows])
        self._columns = np.vstack([rows.T, forms.tolerance])
        # A `FactorSpace` gives the length of one vector, and says whether it is enough to search one of each
        # opposite pair. The amplitude takes both signs, so the factors need not.
        spaces = [FactorSpace(height, ignores_sign=True)]
        if forms.is_symmetric:
            self._pairs = np.array(np.triu_indices(height))
        else:
            self._pairs = np.indices((height, width)).reshape(2, -1)
            spaces.append(FactorSpace(width, ignores_sign=True))
        self._right_space = len(spaces) - 1
        spaces.append(FactorSpace(1 + forms.other_rows.shape[1], ignores_sign=False))
        super().__init__(spaces, forms.weights, target, budget)

    def _split_by_space(self, generators: Array) -> list[Array]:
        """Return the generators for ``u``, ``w`` and ``(a, c)``, each as (cones, generators, entries)."""
        return [self.generators_in_space(generators, space) for space in (0, self._right_space, -1)]

    def _coefficient_vectors(self, generators: Array) -> Array:
        """Return for each cone the vectors ``(a * u w', c)`` of all choices of one generator for each space.

        The shape is (cones, choices, entries). A sample's coefficients are its margins along these vectors.
        """
        left, right, rest = self._split_by_space(generators)
        n_cones = len(left)
        outer_products = left[:, self._pairs[0], :, None] * right[:, self._pairs[1], None]
        amplitudes = rest[:, :, :1, None]
        vectors = outer_products.reshape(n_cones, 1, len(self._pairs[0]), -1) * amplitudes
        n_others = rest.shape[2] - 1
        if n_others:
            others = np.broadcast_to(rest[:, :, None, 1:], (*vectors.shape[:3], n_others))
            vectors = np.concatenate([vectors, others], axis=3)
        return vectors.reshape(n_cones, -1, vectors.shape[3])

    def _bounds_from_generators(self, generators: Array) -> Array:
        is_counted = self.has_no_negative_coefficient(self._coefficient_vectors(generators), self._columns)
        return self.forms.base + is_counted @ self.weights

    def _try_points(self, points: Array) -> None:
        is_counted = self.has_no_negative_coefficient(self.forms.multiply_out(points)[:, None], self._columns)
        counts = self.forms.base + is_counted @ self.weights
        self.target.improve(counts.min(), points[counts.argmin()])

    def _can_discard_by_covers(self, generators: Array) -> bool:
        """Look for covers in one cone, with sharper conditions for the margins that are products.

        If ``A_i`` has rank one, as in regression, then ``u'A_i w`` is a product ``(x @ u) * (r @ w)``. Its
        sign follows from those of the two linear factors, so covers are sought among conditions on the
        factors. That reveals the ties of samples which share a factor, as their coefficients do not.
        """
        forms = self.forms

        def count_of(is_counted: Array) -> float:
            return forms.base + self.weights @ is_counted

        coefficients = (self._coefficient_vectors(generators)[0] @ self._columns[:-1] + forms.tolerance).T
        if forms.other_rows.size:
            # With other directions beside the matrix, a margin is no product.
            return self.covers_reach_target(coefficients, count_of)
        # Without c, the last cone has the single generator a = 1 or a = -1.
        (left,), (right,), (amplitude,) = self._split_by_space(generators)
        conditions = self._products.conditions(coefficients, (left, right), self._pairs, amplitude.item())
        if forms.is_symmetric:
            # A positive semidefinite form counts everywhere, although it can have a negative coefficient.
            is_semidefinite = (amplitude * self._eigenvalues).min(axis=1) >= -forms.tolerance
            conditions.coefficients[: conditions.n_forms][is_semidefinite] = 0
        return self.covers_reach_target(
            conditions.coefficients, lambda holds: count_of(conditions.nonnegative_forms(holds))
        )

    @cached_property
    def _products(self) -> ProductForms:
        return ProductForms.of(self.forms.matrices, self.forms.tolerance, self.forms.is_symmetric)

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvalsh(self.forms.matrices)
