"""The least count over the directions ``a uw'`` or ``a uu'``, beside any others that have no limit."""

import math
from functools import cached_property

import numpy as np

from depthmodel.language.geometry.limits import LowRank
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.cone_search import MAX_DIMENSION, conclude, expected_work, target_of
from depthmodel.solvers.proofs.product_forms import Products
from depthmodel.solvers.proofs.quadratic_cone_search import ControlSearch
from depthmodel.solvers.proofs.rank_one_forms import Forms, forms_of
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array

_MAX_EXAMINED = 16  # Entries of the factors, among which enough may turn out to have no influence.


class RankOneCones(Method):
    """Branch and bound over a cone for each factor, and one for the amplitude and the other directions."""

    role, speciality = "proof", LowRank.feature
    handles = {LowRank.feature, "half-weight ties"}

    def refusal(self, task: Task) -> str | None:
        """Require one direction of rank one, in few dimensions."""
        limits = [limit for _, limit in task.declared.form.space.limits]
        if len(limits) != 1 or not isinstance(limits[0], LowRank) or limits[0].rank != 1:
            return "it has not exactly one limited direction, of rank 1"
        space = task.declared.form.space
        others = space.dimension - next(tangent.dimension for _, tangent in space.blocks if tangent.limit)
        size = sum(limits[0].shape[: 1 if limits[0].is_symmetric else 2]) + 1 + others
        if size > _MAX_EXAMINED or (size := forms_of(task.reduced).generators) > MAX_DIMENSION:
            return f"its factors have {size} entries, and cones serve up to {MAX_DIMENSION}"
        return None

    def cost(self, task: Task) -> float:
        """Take the work of linear cones once for each control."""
        forms, weights = forms_of(task.reduced), task.weights
        size = forms.generators - (1 if forms.is_symmetric else 2)
        counted = min(task.count / weights.mean(), len(weights) / 2)
        return math.prod(forms.matrices.shape[1:]) * expected_work(size, len(weights), counted)

    @built_in
    def run(self, task: Task) -> None:
        """Search the cones, in coordinates that keep the rank."""
        forms = forms_of(task.reduced)
        if len(forms.weights):
            conclude(task, _RankOneSearch(forms, target_of(task, forms.lift), task.budget).run())
        else:
            task.offer(task.declared.form.space.any_direction(), flat=True)
            conclude(task, [forms.base])


class _RankOneSearch(ControlSearch):
    def __init__(self, forms: Forms, target: Target, budget: Budget) -> None:
        count, height, width = forms.matrices.shape
        sides = [(height, True)] if forms.is_symmetric else [(height, True), (width, True)]
        self.forms = forms
        rows = np.hstack([forms.matrices.reshape(count, height * width), forms.free])
        self._columns = np.vstack([rows.T, forms.leeway])
        pairs = np.triu_indices(height) if forms.is_symmetric else np.indices((height, width)).reshape(2, -1)
        self._pairs, self._right = np.array(pairs), len(sides) - 1
        super().__init__([*sides, (1 + forms.free.shape[1], False)], forms.weights, target, budget)

    def _controls(self, generators: Array) -> Array:
        """Return flat directions of which every member of a cone is a nonnegative sum."""
        left, right, rest = (self.part(generators, space) for space in (0, self._right, -1))
        products = left[:, self._pairs[0], :, None] * right[:, self._pairs[1], None]
        products = products.reshape(len(left), 1, len(self._pairs[0]), -1) * rest[:, :, :1, None]
        if rest.shape[2] > 1:
            free = np.broadcast_to(rest[:, :, None, 1:], (*products.shape[:3], rest.shape[2] - 1))
            products = np.concatenate([products, free], axis=3)
        return products.reshape(len(left), -1, products.shape[3])

    def _least(self, generators: Array) -> Array:
        return self.forms.base + self.nonnegative(self._controls(generators), self._columns) @ self.weights

    def _visit(self, points: Array) -> None:
        counts = (
            self.forms.base + self.nonnegative(self.forms.flat(points)[:, None], self._columns) @ self.weights
        )
        self.target.improve(counts.min(), points[counts.argmin()])

    def _is_settled(self, generators: Array) -> bool:
        forms = self.forms
        controls = (self._controls(generators)[0] @ self._columns[:-1] + forms.leeway).T
        if forms.free.size:
            return self.must_reach(controls, lambda is_counted: forms.base + self.weights @ is_counted)
        left, right, amplitude = (self.part(generators, space)[0] for space in (0, self._right, -1))
        tests = self._products.tests(controls, (left, right), self._pairs, amplitude.item())
        if forms.is_symmetric:  # A semidefinite form can have a negative control, and counts all the same.
            tests.controls[: tests.forms][(amplitude * self._eigenvalues).min(axis=1) >= -forms.leeway] = 0
        return self.must_reach(tests.controls, lambda holds: forms.base + self.weights @ tests.counted(holds))

    @cached_property
    def _products(self) -> Products:
        return Products.of(self.forms.matrices, self.forms.leeway, self.forms.is_symmetric)

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvalsh(self.forms.matrices)
