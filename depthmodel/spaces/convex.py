"""Convex spaces: positive numbers, the simplex, and any set that CVXPY can state.

Each `Chart` here adds a linear function of the step that keeps the set's equalities, and so is flat. If a
step breaks an inequality, `admit` projects it back: in closed form for the simplex, and by a conic program
for a general set. The positive numbers are an open set, with no projection, so their chart shortens such a
step itself.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import check_values
from depthmodel.compiler.expression_trees import evaluate, relation
from depthmodel.compiler.linear_maps import LinearMap
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError, InputError
from depthmodel.language.printing import describe
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.spaces.base import Chart, Space, add_step
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import nodes_of
from depthmodel.utilities.cvxpy_objects import current_values
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING, ROUNDING

# One step leaves at least this share of a positive number. So the number can approach zero, but not reach it.
_MIN_REMAINING_SHARE = 0.05


class Positive(Space[Array]):
    """Numbers or arrays whose entries are all above zero, such as scales.

    Examples
    --------
    >>> dm.spaces.Positive().chart(np.array([1.0, 2.0])).move(np.array([-3.0, 1.0])).tolist()
    [0.05, 3.0]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Return the chart that adds the step, but never takes an entry below a small share of itself."""
        entries = np.ravel(candidate)
        lower_bounds = _MIN_REMAINING_SHARE * entries

        def move(step: Array) -> Array:
            return np.maximum(entries + step, lower_bounds).reshape(np.shape(candidate))

        return Chart(len(entries), move, is_flat=True, excess=lambda step: lower_bounds - entries - step)

    def admit(self, candidate: Array) -> Array:
        """Return the candidate as it is, and refuse one with an entry that is not positive."""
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
        """Return the chart that moves each share but the largest, which makes up the rest."""
        shares = np.ravel(candidate)
        largest = np.argmax(candidate)
        shape = np.shape(candidate)

        def moved_shares(step: Array) -> Array:
            return add_step(shares, np.insert(step, largest, -step.sum()))

        def move(step: Array) -> Array:
            return moved_shares(step).reshape(shape)

        return Chart(len(shares) - 1, move, is_flat=True, excess=lambda step: -moved_shares(step))

    def admit(self, candidate: Array) -> Array:
        """Project onto the simplex: subtract one number from all entries, and clip them at zero."""
        if np.min(candidate) >= 0 and abs(np.sum(candidate) - 1) <= PRODUCT_ROUNDING:
            return candidate
        # If the k largest entries stay positive, the number to subtract is (their sum - 1) / k, and the right
        # k makes that greatest. The shift changes no result, and keeps large entries from absorbing the 1.
        shifted = candidate - np.max(candidate)
        sums_of_largest = np.sort(shifted, axis=None)[::-1].cumsum()
        threshold = ((sums_of_largest - 1) / np.arange(1, len(sums_of_largest) + 1)).max()
        return np.maximum(shifted - threshold, 0)


class Convex(Space):
    """The values of CVXPY variables under convex constraints.

    A chart keeps the equalities, and CVXPY projects onto the other constraints. The set follows the
    current value of any ``cp.Parameter`` in them.

    Parameters
    ----------
    variable : cp.Variable, or a tuple of them
        Its attributes, such as ``nonneg``, hold too. For a tuple the candidates are tuples.
    constraints : iterable of CVXPY constraints
        They may hold only these variables and the `auxiliary` ones.
    auxiliary : iterable of cp.Variable
        Variables that are not part of a candidate. A candidate is in the set if some value of these
        variables meets the constraints.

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
        self.variable = variable
        self.constraints = list(constraints)
        self._variables: list[cp.Variable] = [variable]
        if isinstance(variable, tuple) and variable:
            self._variables = list(variable)
        self._auxiliary = list(auxiliary)
        self._check_variables()
        self._check_constraints()
        self._layout = VariableLayout(self._variables)
        nodes = nodes_of([*self._variables, *self._auxiliary, *self.constraints])
        self._parameters = [node for node in nodes if isinstance(node, cp.Parameter)]
        self._parameter_values: list[Array] | None = None
        # These are the names of the cached properties, which depend on the parameters' values.
        self._cached = ["_set", "_projection", "_basis"]

    def _check_variables(self) -> None:
        for variable in self._variables + self._auxiliary:
            if not isinstance(variable, cp.Variable):
                raise InputError(f"variable is {variable!r:.60}. Pass a cp.Variable.")
            if variable.attributes["integer"] or variable.attributes["boolean"]:
                raise DeclarationError(
                    f"{describe(variable)} is integer, so its set is not convex. List the candidates."
                )

    def _check_constraints(self) -> None:
        """Refuse a constraint that is not convex, or that holds a variable which was not listed."""
        listed_ids = {id(variable) for variable in self._variables + self._auxiliary}
        for constraint in self.constraints:
            is_valid = (
                isinstance(constraint, cp.Constraint)
                and all(id(variable) in listed_ids for variable in constraint.variables())
                and constraint.is_dcp()
            )
            if not is_valid:
                names = ", ".join(describe(variable) for variable in self._variables)
                raise DeclarationError(
                    f"The constraint {describe(constraint)} is not convex in {names} alone. "
                    "Restate it by the DCP rules."
                )

    def __getstate__(self) -> dict[str, object]:
        # A solved CVXPY problem cannot be pickled, so each worker process builds the cached objects again.
        return {name: value for name, value in vars(self).items() if name not in self._cached}

    def _follow_parameters(self) -> None:
        """Drop the cached properties if a parameter has changed since they were computed."""
        check_values(self._parameters)
        values = current_values(self._parameters)
        if self._parameter_values is None or not all(map(np.array_equal, values, self._parameter_values)):
            self._parameter_values = values
            for name in self._cached:
                vars(self).pop(name, None)

    @cached_property
    def _set(self) -> ConvexSet:
        """The set of all variables, auxiliary ones too, in the form that the solvers use for a slack."""
        layout = VariableLayout(self._variables + self._auxiliary)
        # Only the layout and the constraints of this slack matter, since it shifts no influence.
        identity = LinearMap(np.array, np.array)
        slack = Slack(layout, self.constraints, layout.size, identity, None, np.zeros(layout.size))
        return ConvexSet(slack, what="candidate")

    @property
    def _entry_scales(self) -> Array:
        """The typical size of each entry of a candidate. `_set` works with the entries divided by these."""
        return self._set.units[: self._layout.size]

    @cached_property
    def _projection(self) -> tuple[cp.Parameter, cp.Problem]:
        """A parameter for a scaled point, and the CVXPY problem that projects this point onto the set."""
        target = cp.Parameter(self._layout.size)
        # The weights undo the scaling, so that the distance is the Euclidean one between candidates.
        weights = self._entry_scales / self._entry_scales.max()
        distance = cp.norm(cp.multiply(weights, self._set.flat[: target.size] - target))
        return target, self._set.problem(distance)

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal rows that span the steps which keep the equalities.

        The rank is decided in the scaled entries, so that it does not depend on the user's units.
        """
        # The normals of the equalities are the complement of the allowed steps. They are found in the scaled
        # entries and taken back to the user's, where their complement is the basis.
        steps = self._set.free_directions()[:, : self._layout.size]
        scaled_normals = span_and_complement(steps / self._entry_scales, NEGLIGIBLE)[1]
        basis = span_and_complement(unit_rows(scaled_normals / self._entry_scales))[1]
        return np.where(np.abs(basis) < ROUNDING, 0.0, basis)

    def _flatten(self, candidate: Any) -> Array:
        """Return the entries of a candidate as one vector, and refuse a candidate of another size."""
        parts = candidate if isinstance(self.variable, tuple) else [candidate]
        if [np.size(part) for part in parts] != [variable.size for variable in self._variables]:
            given = ", ".join(str(np.shape(part)) for part in parts)
            wanted = ", ".join(str(np.shape(variable)) for variable in self._variables)
            raise InputError(f"start has shape {given}. Pass the variable's shape, {wanted}.")
        return np.concatenate([np.ravel(part) for part in parts])

    def _unflatten(self, flat: Array, like: Any) -> Any:
        """Return a vector of entries as a candidate with the shapes of the candidate `like`."""
        values = self._layout.values(flat)
        if isinstance(self.variable, tuple):
            return tuple(value.reshape(np.shape(part)) for value, part in zip(values, like))
        return values[0].reshape(np.shape(like))

    def _explicit_inequalities(self) -> list[cp.Expression]:
        """Return the ``g`` of each constraint or attribute ``g <= 0`` that holds no auxiliary variable."""
        attributes = [constraint for variable in self._variables for constraint in variable.domain]
        inequalities = []
        for constraint in self.constraints + attributes:
            if all(variable.id in self._layout.slices for variable in constraint.variables()):
                as_relation = relation(constraint)
                if as_relation is not None and as_relation[0] == "<=":
                    inequalities.append(as_relation[1])
        return inequalities

    def centre(self) -> Any:
        """Return a point deep inside the set: an array, or a tuple of them."""
        self._follow_parameters()
        values = self._layout.values(self._set.centre * self._set.units)
        if isinstance(self.variable, tuple):
            return tuple(values)
        return values[0]

    def chart(self, candidate: Array | tuple) -> Chart:
        """Return the chart that keeps the equalities.

        Its `excess` covers the inequalities that hold no auxiliary variable. It leaves out cone constraints
        such as ``S >> 0``.
        """
        self._follow_parameters()
        inequalities = self._explicit_inequalities()
        flat = self._flatten(candidate)

        def move(step: Array) -> Array | tuple:
            return self._unflatten(flat + step @ self._basis, candidate)

        def excess(step: Array) -> Array:
            values = self._layout.split(flat + step @ self._basis)
            return np.concatenate([evaluate(expression, values).ravel() for expression in inequalities])

        return Chart(len(self._basis), move, is_flat=True, excess=excess if inequalities else None)

    def admit(self, candidate: Array | tuple) -> Array | tuple:
        """Project a candidate onto the set. A member of the set is returned as it is."""
        self._follow_parameters()
        scaled = self._flatten(candidate) / self._entry_scales
        if not self._auxiliary and self._set.is_feasible(scaled, PRODUCT_ROUNDING):
            return candidate
        target, problem = self._projection
        target.value = scaled
        nearest = self._set.solve(problem, is_linear=False)[: len(scaled)]
        # With auxiliary variables, only the projection can tell whether the candidate was a member.
        if self._auxiliary and np.abs(nearest - scaled).max() <= NEGLIGIBLE:
            return candidate
        return self._unflatten(nearest * self._entry_scales, candidate)
