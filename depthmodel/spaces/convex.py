"""Convex spaces: positive numbers, the simplex, and any set that CVXPY can state."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler.declaration import check_values
from depthmodel.compiler.linear_maps import LinearMap
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError, InputError
from depthmodel.language.printing import describe
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.spaces.base import Chart, Space, added
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import nodes_of
from depthmodel.utilities.cvxpy_objects import current_values
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING, ROUNDING

_LEAST_KEPT = 0.05  # Of a positive number in one step. It so nears zero, and never gets there.


class Positive(Space[Array]):
    """Numbers or arrays whose entries are all above zero, such as scales.

    Examples
    --------
    >>> dm.spaces.Positive().chart(np.array([1.0, 2.0])).move(np.array([-3.0, 1.0])).tolist()
    [0.05, 3.0]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Add the step, but keep a part of each entry."""
        entries, least = np.ravel(candidate), _LEAST_KEPT * np.ravel(candidate)

        def move(step: Array) -> Array:
            return np.maximum(entries + step, least).reshape(np.shape(candidate))

        return Chart(len(entries), move, is_flat=True, excess=lambda step: least - entries - step)

    def admit(self, candidate: Array) -> Array:
        """Refuse an entry that is not positive."""
        if np.min(candidate) <= 0:
            raise InputError(f"start has the entry {np.min(candidate):g}. Pass positive numbers.")
        return candidate


class Simplex(Space[Array]):
    """Arrays of shares, which are not negative and add up to one.

    Examples
    --------
    >>> dm.spaces.Simplex().admit(np.array([0.9, 0.5, 0.1])).round(9).tolist()
    [0.7, 0.3, 0.0]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Move each share but the largest, which makes up the rest."""
        shares, largest = np.ravel(candidate), np.argmax(candidate)

        def moved(step: Array) -> Array:
            return added(shares, np.insert(step, largest, -step.sum()))

        shape = np.shape(candidate)
        return Chart(
            len(shares) - 1, lambda step: moved(step).reshape(shape), True, lambda step: -moved(step)
        )

    def admit(self, candidate: Array) -> Array:
        """Project onto the simplex: lower all entries alike, as far as zero."""
        if np.min(candidate) >= 0 and abs(np.sum(candidate) - 1) <= PRODUCT_ROUNDING:
            return candidate
        centred = candidate - np.max(candidate)
        sums = np.sort(centred, axis=None)[::-1].cumsum()
        return np.maximum(centred - ((sums - 1) / np.arange(1, len(sums) + 1)).max(), 0)


class Convex(Space):
    """The values of CVXPY variables under convex constraints.

    A chart keeps the equalities, and CVXPY projects onto the other constraints. The set follows the
    current value of any ``cp.Parameter`` in them.

    Parameters
    ----------
    variable : cp.Variable, or a tuple of them
        Its attributes, such as ``nonneg``, hold too. For a tuple the candidates are tuples.
    constraints : iterable of CVXPY constraints
        On those variables alone, and on any `auxiliary` ones.
    auxiliary : iterable of cp.Variable
        Variables that are no part of a candidate. Some value of theirs must meet the constraints.

    Raises
    ------
    DeclarationError
        If the set is not convex by the DCP rules, and at its first use if it is empty.

    Examples
    --------
    >>> shares = cp.Variable(3, nonneg=True)
    >>> simplex = dm.spaces.Convex(shares, [cp.sum(shares) == 1])
    >>> simplex.admit(np.array([0.8, 0.6, 0.5])).round(3).tolist()
    [0.5, 0.3, 0.2]
    """

    def __init__(
        self,
        variable: cp.Variable | tuple[cp.Variable, ...],
        constraints: Iterable[cp.Constraint] = (),
        *,
        auxiliary: Iterable[cp.Variable] = (),
    ) -> None:
        self.variable, self.constraints = variable, list(constraints)
        self._variables = list(variable) if isinstance(variable, tuple) and variable else [variable]
        self._auxiliary = list(auxiliary)
        for own in self._variables + self._auxiliary:
            if not isinstance(own, cp.Variable):
                raise InputError(f"variable is {own!r:.60}. Pass a cp.Variable.")
            if own.attributes["integer"] or own.attributes["boolean"]:
                raise DeclarationError(
                    f"{own.name()} is integer, so its set is not convex. List the candidates."
                )
        known = {id(own) for own in self._variables + self._auxiliary}
        for rule in self.constraints:
            is_own = isinstance(rule, cp.Constraint) and all(id(other) in known for other in rule.variables())
            if not is_own or not rule.is_dcp():
                names = ", ".join(own.name() for own in self._variables)
                raise DeclarationError(
                    f"The constraint {describe(rule)} is not convex in {names} alone. "
                    "Restate it by the DCP rules."
                )
        self._layout = VariableLayout(self._variables)
        nodes = nodes_of([*self._variables, *self._auxiliary, *self.constraints])
        self._parameters = [node for node in nodes if isinstance(node, cp.Parameter)]
        self._parameter_values: list[Array] | None = None
        self._cached = ["_set", "_projection", "_basis"]  # These depend on the parameters.

    def __getstate__(self) -> dict[str, object]:
        # A solved CVXPY problem does not pickle, so a worker builds its own.
        return {name: value for name, value in vars(self).items() if name not in self._cached}

    def _follow_parameters(self) -> None:
        """Forget all that was computed at other values of the parameters."""
        check_values(self._parameters)
        values = current_values(self._parameters)
        known = self._parameter_values
        if known is None or not all(map(np.array_equal, values, known)):
            self._parameter_values = values
            for name in self._cached:
                vars(self).pop(name, None)

    @cached_property
    def _set(self) -> ConvexSet:
        layout, identity = VariableLayout(self._variables + self._auxiliary), LinearMap(np.array, np.array)
        slack = Slack(layout, self.constraints, layout.size, identity, None, np.zeros(layout.size))
        return ConvexSet(slack, what="candidate")

    @property
    def _units(self) -> Array:
        return self._set.units[: self._layout.size]

    @cached_property
    def _projection(self) -> tuple[cp.Parameter, cp.Problem]:
        target, weights = cp.Parameter(self._layout.size), self._units / self._units.max()
        return target, self._set.problem(
            cp.norm(cp.multiply(weights, self._set.flat[: target.size] - target))
        )

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal steps that keep the equalities. The rank is judged in the set's own units."""
        steps = self._set.free_directions()[:, : self._layout.size]
        fixed = span_and_complement(steps / self._units, NEGLIGIBLE)[1]
        basis = span_and_complement(unit_rows(fixed / self._units))[1]
        return np.where(np.abs(basis) < ROUNDING, 0.0, basis)

    def _flat(self, candidate: Any) -> Array:
        parts = candidate if isinstance(self.variable, tuple) else [candidate]
        if [np.size(part) for part in parts] != [own.size for own in self._variables]:
            given, wanted = (
                ", ".join(str(np.shape(part)) for part in side) for side in (parts, self._variables)
            )
            raise InputError(f"start has shape {given}. Pass the variable's shape, {wanted}.")
        return np.concatenate([np.ravel(part) for part in parts])

    def _shaped(self, flat: Array, model: Any) -> Any:
        values = self._layout.values(flat)
        if isinstance(self.variable, tuple):
            return tuple(value.reshape(np.shape(part)) for value, part in zip(values, model))
        return values[0].reshape(np.shape(model))

    def centre(self) -> Any:
        """Return a point deep inside the set: an array, or a tuple of them."""
        self._follow_parameters()
        values = self._layout.values(self._set.centre * self._set.units)
        return tuple(values) if isinstance(self.variable, tuple) else values[0]

    def chart(self, candidate: Array | tuple) -> Chart:
        """Move within the equalities. The excess is that of the inequalities without auxiliary variables."""
        self._follow_parameters()
        rules = self.constraints + [rule for own in self._variables for rule in own.domain]
        rules = [rule for rule in rules if all(own.id in self._layout.slices for own in rule.variables())]
        inequalities = [
            expression for kind, expression in filter(None, map(trees.relation, rules)) if kind == "<="
        ]
        flat = self._flat(candidate)

        def move(step: Array) -> Array | tuple:
            return self._shaped(flat + step @ self._basis, candidate)

        def excess(step: Array) -> Array:
            values = self._layout.split(flat + step @ self._basis)
            return np.concatenate([trees.evaluate(expression, values).ravel() for expression in inequalities])

        return Chart(len(self._basis), move, is_flat=True, excess=excess if inequalities else None)

    def admit(self, candidate: Array | tuple) -> Array | tuple:
        """Project onto the set."""
        self._follow_parameters()
        scaled = self._flat(candidate) / self._units
        if not self._auxiliary and self._set.is_feasible(scaled, PRODUCT_ROUNDING):
            return candidate
        target, problem = self._projection
        target.value = scaled
        nearest = self._set.solve(problem, is_linear=False)[: len(scaled)]
        if self._auxiliary and np.abs(nearest - scaled).max() <= NEGLIGIBLE:
            return candidate
        return self._shaped(nearest * self._units, candidate)
