"""The chain rule along a tape, with free multipliers wherever it meets a kink or an active constraint."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.cones import Cone
from depthmodel.derivation.constraint_sets import Rule
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.faces import Face, Inputs, Position
from depthmodel.derivation.failures import Infeasible, NoMinimum, NoSubgradient
from depthmodel.derivation.local_steps import LocalStep, inputs_of, local_step
from depthmodel.derivation.names import Name
from depthmodel.derivation.sparse_arrays import diagonal, picking, stacked, used_columns
from depthmodel.derivation.tape import Tape
from depthmodel.inputs.data import STORED_RTOL
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices
from depthmodel.utilities.tolerances import TINY


class Chosen(NamedTuple):
    """Some expressions with a name each, and a mask over their entries, end to end."""

    names: list[Name]
    parts: list[cp.Expression]
    is_chosen: Array


@dataclass(eq=False)
class Derivative:
    """The subgradients of some *heads*: a head's own row, plus a mixture of the *free* rows after the heads.

    Attributes
    ----------
    multipliers : csr_array
        Takes the weights of all rows, which are 1 for that head and 0 for the others, to the multipliers.
    nonnegative : ndarray
    cones : list of Cone
        What the multipliers must meet.
    curved : dict
        For each curved constraint that is active, weights that make a positive sum of its multipliers.
    misses : ndarray
        A step puts the point on all its faces if ``free @ step == misses``.
    on_kinks, on_constraints : list of Chosen
        The entries of each atom's argument that are on a kink, and those of each constraint that are active.
    distances : list of ndarray
        How far the point is from the kinks and the constraints that bear on the heads.
    """

    heads: int
    rows: csr_array
    multipliers: csr_array
    nonnegative: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    cones: list[Cone] = field(default_factory=list)
    curved: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    misses: Array = field(default_factory=lambda: np.zeros(0))
    on_kinks: list[Chosen] = field(default_factory=list)
    on_constraints: list[Chosen] = field(default_factory=list)
    distances: list[tuple[Name, Array]] = field(default_factory=list)

    @cached_property
    def free(self) -> csr_array:
        """The free rows, once all faces have been added."""
        return self.rows[self.heads :]

    @cached_property
    def gradient(self) -> Array:
        """The row of the first head, once all faces have been added."""
        return self.rows[:1].toarray()[0]

    @property
    def kinks(self) -> dict[str, list]:
        """The entries that are on a kink, under the name of each atom."""
        return _by_name(self.on_kinks)

    @property
    def active(self) -> dict[str, list]:
        """The active entries, under the name of each constraint."""
        return _by_name(self.on_constraints)

    def add(self, face: Face, weights: csr_array, inputs: csr_array) -> None:
        """Add a face's free rows, given each row's weights on its outputs, and the map to its inputs."""
        count, first = self.rows.shape[0] + face.spread.shape[0], self.multipliers.shape[0]
        free = picking(np.arange(self.rows.shape[0], count), count)
        multipliers = face.multipliers @ stacked([csr_array(weights.T), free], count)
        self.multipliers = stacked([self.multipliers, multipliers], count)
        self.rows = stacked([self.rows, face.spread @ inputs], inputs.shape[1])
        self.nonnegative = np.r_[self.nonnegative, first + face.nonnegative]
        self.cones += [replace(cone, rows=first + cone.rows) for cone in face.cones]
        self.misses = np.r_[self.misses, face.misses]


class Reading:
    """A tape at one point."""

    def __init__(self, tape: Tape, point: Array, units: Array, tolerance: float) -> None:
        self.tape, self.tolerance, self.steps = tape, tolerance, list[LocalStep]()
        own = (point, units, STORED_RTOL * np.abs(point))
        self.state = Inputs(*(np.concatenate([part, np.zeros(tape.size - len(point))]) for part in own))
        for step in tape.steps:
            self.steps.append(local_step(tape, step, self.state, tolerance))
            outputs = self.steps[-1].outputs()
            if np.isnan(outputs.values).any():
                raise NoSubgradient(step.atom.name)
            for whole, part in zip(self.state, outputs):
                whole[step.outputs] = part

    @property
    def distances(self) -> Array:
        """How far the point is from each kink that is near."""
        return np.concatenate([np.zeros(0), *(step.distances for step in self.steps)])

    def is_smooth(self, threshold: float) -> bool:
        """Tell whether every output has a finite gradient, and no kink within `threshold`."""
        for local in self.steps:
            kinked = local.face(threshold)
            if len(local.steep_outputs) or (kinked is not None and len(kinked[1].misses)):
                return False
        return True

    def derivative(self, heads: csr_array, threshold: float, rules: tuple[Rule, ...] = ()) -> Derivative:
        """Differentiate linear functions of the state. Whatever is within `threshold` is taken as active."""
        found = Derivative(heads.shape[0], heads, csr_array((0, heads.shape[0])))
        for rule in rules:
            self._add_rule(found, rule, threshold)
        for local in reversed(self.steps):
            self._add_step(found, local, threshold)
        found.rows = found.rows[:, : self.tape.unknowns.size]
        return found

    def _add_step(self, found: Derivative, local: LocalStep, threshold: float) -> None:
        weights, inputs = found.rows[:, local.step.outputs], local.step.inputs.matrix
        is_used = used_columns(weights)
        if not is_used.any():
            return
        if is_used[local.steep_outputs].any():
            raise NoSubgradient(local.atom.name)
        found.rows = found.rows + weights @ local.slopes(threshold) @ inputs
        found.distances.append((local.atom.name, local.distances))
        kinked = local.face(threshold)
        if kinked is None:
            return
        part, face = kinked
        weights = local.atom.sign * weights[:, part.outputs]
        # On the face an output will have its tangent's value, which the outer faces must allow for.
        excess = local.atom.sign * local.values[part.outputs] - face.heights
        found.misses += (weights @ excess)[found.heads :]
        found.add(face, weights, inputs[part.inputs])
        is_kinked = np.zeros(local.atom.width, dtype=bool)
        is_kinked[part.inputs[used_columns(face.spread)]] = True
        arguments = local.atom.free_arguments
        found.on_kinks.append(Chosen([local.atom.name] * len(arguments), arguments, is_kinked))

    def _add_rule(self, found: Derivative, rule: Rule, threshold: float) -> None:
        position, inputs, output_units = self._locate(rule, rule.epigraph)
        self._check(rule, position, threshold)
        if not rule.is_domain:
            places = consecutive_slices([part.size for part in rule.inputs])
            parts = [position.gaps[where] for where in places] if rule.is_relation else [position.distances]
            found.distances += zip(rule.names, parts)
        if rule.epigraph.outputs or (position.distances <= threshold).any():
            face, first = position.face(threshold), found.multipliers.shape[0]
            weights = picking(np.zeros(len(output_units), dtype=int), found.rows.shape[0], output_units)
            weights = csr_array(weights.T)
            found.rows = found.rows + weights @ face.slopes @ inputs
            found.add(face, weights, inputs)
            found.on_constraints.append(Chosen(rule.names, rule.inputs, used_columns(face.spread)))
            if rule.is_curved and (names := _by_name(found.on_constraints[-1:])):
                rows = np.concatenate([face.nonnegative, *(cone.rows for cone in face.cones)])
                centres = np.concatenate([np.ones(len(face.nonnegative)), *(c.centre() for c in face.cones)])
                found.curved[" and ".join(names)] = first + rows, centres

    def _locate(self, rule: Rule, epigraph: Epigraph) -> tuple[Position, csr_array, Array]:
        """Return the point's position in an epigraph, the map to its inputs, and the units of its outputs."""
        affine = self.tape.joined(rule.inputs)
        values, sizes, errors = inputs_of(affine, self.state)
        values = values.clip(-1 / TINY, 1 / TINY)  # An infinite bound is only very far.
        if not epigraph.needs_solve:
            position = Position(epigraph, Inputs(values, sizes, errors), rule.names[0], self.tolerance)
            return position, affine.matrix, np.zeros(0)
        # The user's own numbers are in this epigraph, so its variables can be of any size.
        epigraph, units = epigraph.in_units(np.maximum(np.abs(values), sizes))
        own, others = np.split(units, [epigraph.width])
        position = Position(
            epigraph, Inputs(values / own, sizes / own, errors / own), rule.names[0], self.tolerance
        )
        return position, diagonal(1 / own) @ affine.matrix, others[: epigraph.outputs]

    def _check(self, rule: Rule, position: Position, threshold: float) -> None:
        """Raise if the point is outside a rule."""
        if not position.is_found:
            raise Infeasible(self._first_conflict(rule))
        if not rule.epigraph.needs_solve and (worst := position.distances.min()) < -threshold:
            names = np.repeat(np.array(rule.names), [part.size for part in rule.inputs])
            name = names[position.gaps.argmin() if rule.is_relation else 0]
            raise Infeasible(f"{name}, by {-worst:.1g} of its size" if np.isfinite(worst) else str(name))

    def _first_conflict(self, rule: Rule) -> str:
        for count, constraint in enumerate(rule.joint, 1):
            position = self._locate(rule, Epigraph.of(rule.inputs, None, list(rule.joint[:count])))[0]
            if not position.is_found:
                return f"{describe(constraint)}, whatever the auxiliary variables are"
        if rule.epigraph.outputs:
            raise NoMinimum(rule.names[0])
        return str(rule.names[0])


def _by_name(records: list[Chosen]) -> dict[str, list]:
    """List the chosen entries of some expressions under their names. A name without any is left out."""
    listed: dict[str, list] = {}
    for names, parts, is_chosen in records:
        found: dict[str, set] = {}
        for name, part, where in zip(names, parts, consecutive_slices([part.size for part in parts])):
            places = np.argwhere(np.atleast_1d(is_chosen[where].reshape(part.shape))).tolist()
            if places:
                found.setdefault(str(name), set()).update(map(tuple, places))
        for text, entries in found.items():
            key = text if text not in listed else f"{text} #{len(listed)}"
            listed[key] = [place if len(place) > 1 else place[0] for place in sorted(entries)]
    return listed
