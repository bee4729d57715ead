"""The chain rule for subdifferentials, run backwards along a tape.

`ForwardPass` evaluates a tape at a point, which gives the state: the point and the outputs of all steps. The
functions to differentiate are linear in the state, so each starts as one row of coefficients. The method
`differentiate` then works as reverse-mode automatic differentiation does. It visits the steps from last to
first, and uses each step's Jacobian to pass the coefficients on the step's outputs back to its inputs.

A kink or an active constraint has a whole set of subgradients, and not one gradient. It adds a free row for
each of its free multipliers, and the remaining steps treat these rows like the others. The result,
`Subgradients`, holds all the rows, and the constraints that the free multipliers must meet.

Constraints arrive as a `ConstraintGroup`, and an `EpigraphPosition` measures how far the point is from the
faces of their set.

`model` uses this for the penalty and the constraints, and `active_set` and `sample_influences` for the kinks
of the losses.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.cones import Cone
from depthmodel.derivation.constraint_sets import ConstraintGroup
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.faces import EpigraphPosition, Face, ValuesWithUnits
from depthmodel.derivation.failures import InfeasibleCandidate, NoMinimum, NoSubgradient
from depthmodel.derivation.local_steps import LocalStep, evaluate_affine, evaluate_step
from depthmodel.derivation.names import LazyName
from depthmodel.derivation.sparse_arrays import diagonal, selection_matrix, stack_rows, used_columns
from depthmodel.derivation.tape import Tape
from depthmodel.inputs.data import STORED_RTOL
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices
from depthmodel.utilities.tolerances import TINY


class ActiveEntries(NamedTuple):
    """The entries of some expressions that are on a kink, or at which a constraint is active.

    Attributes
    ----------
    names : list of LazyName
        For each expression, the atom or the constraint that it belongs to.
    expressions : list of cp.Expression
    is_active : ndarray
        A mask over the entries of all the expressions, end to end.
    """

    names: list[LazyName]
    expressions: list[cp.Expression]
    is_active: Array


@dataclass(eq=False)
class Subgradients:
    """The subdifferentials of one or several functions at a point.

    Function ``i`` has the subgradients ``rows[i] + f @ free_rows``. Let ``w`` be 1 at ``i`` and 0 for the
    other functions. The free multipliers ``f`` may be any for which the multipliers
    ``multiplier_map @ concatenate([w, f])`` meet `nonnegative` and `cones`.

    Attributes
    ----------
    n_functions : int
    rows : csr_array
        A row for each function, and then the free rows. There is a column for each entry of the state while
        the chain rule runs, and for each entry of the point afterwards.
    multiplier_map : csr_array
    nonnegative : ndarray
        The positions of the multipliers that must not be negative.
    cones : list of Cone
        The cones in which other multipliers must lie.
    curved_multipliers : dict
        For the name of each active curved constraint, the positions of its multipliers and a weight for
        each. Their weighted sum is positive unless they are all zero.
    shortfalls : ndarray
        A step puts the point on all its faces, to first order, if ``free_rows @ step == shortfalls``.
    kink_entries : list of ActiveEntries
        The entries of the atoms' arguments that are on a kink.
    constraint_entries : list of ActiveEntries
        The entries of the constraints that are active.
    distances : list of pairs
        The name of each atom or constraint that bears on the functions, and the distances of the point from
        its kinks or its boundary, in units.
    """

    n_functions: int
    rows: csr_array
    multiplier_map: csr_array
    nonnegative: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    cones: list[Cone] = field(default_factory=list)
    curved_multipliers: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    shortfalls: Array = field(default_factory=lambda: np.zeros(0))
    kink_entries: list[ActiveEntries] = field(default_factory=list)
    constraint_entries: list[ActiveEntries] = field(default_factory=list)
    distances: list[tuple[LazyName, Array]] = field(default_factory=list)

    @cached_property
    def free_rows(self) -> csr_array:
        """The rows of the free multipliers. Read this only after the chain rule has finished."""
        return self.rows[self.n_functions :]

    @cached_property
    def gradient(self) -> Array:
        """The row of the first function. Read this only after the chain rule has finished."""
        return self.rows[:1].toarray()[0]

    @property
    def kinks(self) -> dict[str, list]:
        """The entries that are on a kink, under the name of each atom."""
        return _entries_by_name(self.kink_entries)

    @property
    def active_constraints(self) -> dict[str, list]:
        """The active entries, under the name of each constraint."""
        return _entries_by_name(self.constraint_entries)

    def add_face(self, face: Face, weights: csr_array, input_map: csr_array) -> None:
        """Append the free rows and the multipliers of a face.

        `weights` holds the coefficients of each existing row on the outputs of the face, and `input_map`
        takes the state to the inputs of the face.
        """
        n_rows = self.rows.shape[0] + face.free_rows.shape[0]
        first_multiplier = self.multiplier_map.shape[0]
        # The face's multipliers are linear in the weights on its outputs and in its own free multipliers.
        # Each existing row contributes to the former, and each new row is one of the latter.
        new_rows = selection_matrix(np.arange(self.rows.shape[0], n_rows), n_rows)
        new_multipliers = face.multiplier_map @ stack_rows([csr_array(weights.T), new_rows], n_rows)
        self.multiplier_map = stack_rows([self.multiplier_map, new_multipliers], n_rows)
        self.rows = stack_rows([self.rows, face.free_rows @ input_map], input_map.shape[1])
        self.nonnegative = np.r_[self.nonnegative, first_multiplier + face.nonnegative]
        self.cones += [replace(cone, rows=first_multiplier + cone.rows) for cone in face.cones]
        self.shortfalls = np.r_[self.shortfalls, face.shortfalls]


class ForwardPass:
    """A tape, evaluated at a point whose entries have these `units`.

    It raises `NoSubgradient` if an atom is undefined at the point. Where a domain ends at zero, an input that
    is negative by at most the `tolerance` is first set to zero.

    Attributes
    ----------
    state : ValuesWithUnits
    local_steps : list of LocalStep
        One for each step of the tape.
    """

    def __init__(self, tape: Tape, point: Array, units: Array, tolerance: float) -> None:
        self.tape = tape
        self.tolerance = tolerance
        self.local_steps: list[LocalStep] = []
        for_outputs = np.zeros(tape.size - len(point))
        self.state = ValuesWithUnits(
            values=np.concatenate([point, for_outputs]),
            units=np.concatenate([units, for_outputs]),
            errors=np.concatenate([STORED_RTOL * np.abs(point), for_outputs]),
        )
        for step in tape.steps:
            local = evaluate_step(tape, step, self.state, tolerance)
            outputs = local.outputs()
            if np.isnan(outputs.values).any():
                raise NoSubgradient(step.atom.name)
            self.local_steps.append(local)
            self.state.values[step.outputs] = outputs.values
            self.state.units[step.outputs] = outputs.units
            self.state.errors[step.outputs] = outputs.errors

    @property
    def distances(self) -> Array:
        """The distances of the point from the kinks of all atoms, in units. A far kink may be left out."""
        return np.concatenate([np.zeros(0), *(local.distances for local in self.local_steps)])

    def is_smooth(self, threshold: float) -> bool:
        """Tell whether every output has a finite gradient, and no kink within `threshold`."""
        for local in self.local_steps:
            part_and_face = local.face(threshold)
            is_on_kink = part_and_face is not None and len(part_and_face[1].shortfalls) > 0
            if len(local.steep_outputs) or is_on_kink:
                return False
        return True

    def differentiate(
        self, functions: csr_array, threshold: float, constraint_groups: tuple[ConstraintGroup, ...] = ()
    ) -> Subgradients:
        """Return the subgradients of the functions ``functions @ state``, plus any constraints' normal cone.

        A kink or a constraint within `threshold` of the point is taken as active.
        """
        n_functions = functions.shape[0]
        result = Subgradients(n_functions, functions, csr_array((0, n_functions)))
        for group in constraint_groups:
            self._add_constraints(result, group, threshold)
        for local in reversed(self.local_steps):
            self._propagate_back(result, local, threshold)
        result.rows = result.rows[:, : self.tape.unknowns.size]
        return result

    def _propagate_back(self, result: Subgradients, local: LocalStep, threshold: float) -> None:
        """Pass the coefficients on a step's outputs back to its inputs, and add the face of any kink."""
        atom = local.atom
        weights = result.rows[:, local.step.outputs]
        input_map = local.step.inputs.matrix
        is_used = used_columns(weights)
        if not is_used.any():
            return
        # A steep output has an infinite slope here, as ``sqrt`` has at 0.
        if is_used[local.steep_outputs].any():
            raise NoSubgradient(atom.name)
        result.rows = result.rows + weights @ local.slopes(threshold) @ input_map
        result.distances.append((atom.name, local.distances))

        part_and_face = local.face(threshold)
        if part_and_face is None:
            return
        # `part` says which outputs and inputs the face covers. The face of a concave atom is that of its
        # negative, hence the factor atom.sign, which is then -1.
        part, face = part_and_face
        weights = atom.sign * weights[:, part.outputs]
        # Once the inputs are on this face, each output has the value of its tangent. The faces that were
        # added earlier depend on these outputs, so their shortfalls must allow for the difference.
        above_tangent = atom.sign * local.values[part.outputs] - face.tangent_values
        result.shortfalls += (weights @ above_tangent)[result.n_functions :]
        result.add_face(face, weights, input_map[part.inputs])

        is_on_kink = np.zeros(atom.n_inputs, dtype=bool)
        is_on_kink[part.inputs[used_columns(face.free_rows)]] = True
        names = [atom.name] * len(atom.input_arguments)
        result.kink_entries.append(ActiveEntries(names, atom.input_arguments, is_on_kink))

    def _add_constraints(self, result: Subgradients, group: ConstraintGroup, threshold: float) -> None:
        """Add the normal cone of a group's active constraints, and the subgradients of any output it has."""
        position, input_map, output_scales = self._locate(group, group.epigraph)
        self._check_feasible(group, position, threshold)
        # These distances lead to warnings, which concern only constraints that the user wrote. A group of
        # plain equalities and inequalities (`is_relation`) has one gap for each entry of each constraint.
        if not group.is_domain:
            if group.is_relation:
                slices = consecutive_slices([part.size for part in group.inputs])
                result.distances += zip(group.names, [position.gaps[where] for where in slices])
            else:
                result.distances.append((group.names[0], position.distances))
        # Inactive constraints add nothing, unless the group also stands for terms of the penalty.
        if not group.epigraph.n_outputs and not (position.distances <= threshold).any():
            return

        face = position.face(threshold)
        first_multiplier = result.multiplier_map.shape[0]
        # An output of the group is a term of the first function, which is the penalty.
        first_function = np.zeros(len(output_scales), dtype=int)
        weights = csr_array(selection_matrix(first_function, result.rows.shape[0], output_scales).T)
        result.rows = result.rows + weights @ face.slopes @ input_map
        result.add_face(face, weights, input_map)

        entries = ActiveEntries(group.names, group.inputs, used_columns(face.free_rows))
        result.constraint_entries.append(entries)
        # Record the multipliers of curved constraints, for the test of Slater's condition in `slack`.
        if group.is_curved and (names := _entries_by_name([entries])):
            positions = np.concatenate([face.nonnegative, *(cone.rows for cone in face.cones)])
            cone_weights = [cone.dual_interior_point() for cone in face.cones]
            multiplier_weights = np.concatenate([np.ones(len(face.nonnegative)), *cone_weights])
            result.curved_multipliers[" and ".join(names)] = first_multiplier + positions, multiplier_weights

    def _locate(
        self, group: ConstraintGroup, epigraph: Epigraph
    ) -> tuple[EpigraphPosition, csr_array, Array]:
        """Find the position of a group's inputs in an epigraph, which is rescaled if it needs a solve.

        Returns
        -------
        position : EpigraphPosition
        input_map : csr_array
            Takes the state to the inputs of the rescaled epigraph.
        output_scales : ndarray
            The factors that take the outputs of the rescaled epigraph back to the user's scale.
        """
        affine = self.tape.affine_form(group.inputs)
        values, units, errors = evaluate_affine(affine, self.state)
        values = values.clip(-1 / TINY, 1 / TINY)  # An infinite bound is treated as a very distant one.
        name = group.names[0]
        if not epigraph.needs_solve:
            inputs = ValuesWithUnits(values, units, errors)
            return EpigraphPosition(epigraph, inputs, name, self.tolerance), affine.matrix, np.zeros(0)
        # This epigraph holds the user's constants, so its variables can be of any size.
        epigraph, scales = epigraph.rescale(np.maximum(np.abs(values), units))
        input_scales, other_scales = np.split(scales, [epigraph.n_inputs])
        inputs = ValuesWithUnits(values / input_scales, units / input_scales, errors / input_scales)
        position = EpigraphPosition(epigraph, inputs, name, self.tolerance)
        return position, diagonal(1 / input_scales) @ affine.matrix, other_scales[: epigraph.n_outputs]

    def _check_feasible(self, group: ConstraintGroup, position: EpigraphPosition, threshold: float) -> None:
        """Raise if the point violates a group's constraints by more than `threshold`."""
        if not position.is_found:
            raise InfeasibleCandidate(self._name_of_violated(group))
        if group.epigraph.needs_solve:  # The solver has found a point of the set within the tolerance.
            return
        worst = position.distances.min()
        if worst < -threshold:
            name = group.names[0]
            if group.is_relation:
                name_of_entry = np.repeat(np.array(group.names), [part.size for part in group.inputs])
                name = name_of_entry[position.gaps.argmin()]
            if np.isfinite(worst):
                raise InfeasibleCandidate(f"{name}, by {-worst:.1g} of its size")
            raise InfeasibleCandidate(str(name))

    def _name_of_violated(self, group: ConstraintGroup) -> str:
        """Name the constraint at fault, after the solver has found no point in a group's epigraph.

        Constraints with auxiliary variables are added one at a time until they conflict. If they never do
        and the group has an output, then that output has no minimum, and this raises `NoMinimum`.
        """
        for count, constraint in enumerate(group.auxiliary_constraints, 1):
            epigraph = Epigraph.of(group.inputs, None, list(group.auxiliary_constraints[:count]))
            position, _, _ = self._locate(group, epigraph)
            if not position.is_found:
                return f"{describe(constraint)}, whatever the auxiliary variables are"
        if group.epigraph.n_outputs:
            raise NoMinimum(group.names[0])
        return str(group.names[0])


def _entries_by_name(records: list[ActiveEntries]) -> dict[str, list]:
    """List the indices of the active entries under each name, as ``problem.details`` shows them.

    A name without an active entry is left out. A name that occurs in a later record again gets a number.
    """
    listed: dict[str, list] = {}
    for names, expressions, is_active in records:
        in_record: dict[str, set] = {}
        slices = consecutive_slices([expression.size for expression in expressions])
        for name, expression, where in zip(names, expressions, slices):
            indices = np.argwhere(np.atleast_1d(is_active[where].reshape(expression.shape))).tolist()
            if indices:
                in_record.setdefault(name.key, set()).update(map(tuple, indices))
        for key, entries in in_record.items():
            if key in listed:
                key = f"{key} #{len(listed)}"
            listed[key] = [index if len(index) > 1 else index[0] for index in sorted(entries)]
    return listed
