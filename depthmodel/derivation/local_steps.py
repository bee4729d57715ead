"""One step of a tape at a point: its outputs, its slopes where it is smooth, and its faces elsewhere."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.atoms import Atom
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.faces import Face, Inputs, Position
from depthmodel.derivation.failures import NoSubgradient
from depthmodel.derivation.piecewise_linear import PiecePosition
from depthmodel.derivation.saturation import SplitSlopes, saturates, split_slopes
from depthmodel.derivation.sparse_arrays import largest_terms, placed
from depthmodel.derivation.tape import Affine, Step, Tape
from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import PRODUCT_RTOL, STORED_RTOL
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import NEGLIGIBLE

_SHORT = 1e-5  # Of the sizes: a step over which an atom is nearly linear, and far above rounding.
_LEAST_REACH = 1e-7  # Kinks are looked for at least this far off.
_MAX_COMPILED, _MAX_COMPILED_WIDTH = 200, 1000  # So many epigraphs of so many inputs take a few megabytes.
_COMPILED: dict[tuple, Epigraph] = {}


def inputs_of(affine: Affine, state: Inputs) -> Inputs:
    """Apply an affine map. A number that is zero up to its rounding becomes zero."""
    values = affine.matrix @ state.values + affine.constant
    errors = affine.absolute @ (PRODUCT_RTOL * np.abs(state.values) + state.errors)
    errors += STORED_RTOL * np.abs(np.where(np.isinf(affine.constant), 0, affine.constant))
    return Inputs(
        np.where(np.abs(values) <= errors, 0.0, values), largest_terms(affine.matrix, state.sizes), errors
    )


def _epigraph_of(atom: Atom) -> Epigraph:
    """Compile an atom of plain variables, or recall it: a search derives at many candidates."""
    if (key := atom.structure) in _COMPILED:
        return _COMPILED[key]
    epigraph = Epigraph.of(atom.free_arguments, atom.sign * atom.node, [])
    if len(_COMPILED) >= _MAX_COMPILED:
        _COMPILED.clear()
    if atom.width <= _MAX_COMPILED_WIDTH:
        _COMPILED[key] = epigraph
    return epigraph


class Part(NamedTuple):
    """The positions of some outputs of a step, and those of the inputs that they depend on."""

    outputs: Array
    inputs: Array


class LocalStep(ABC):
    """A step at the state that the steps before it have left. Its outputs are NaN where it is undefined."""

    def __init__(self, tape: Tape, step: Step, state: Inputs, tolerance: float) -> None:
        self.step, self.atom, self.tolerance = step, step.atom, tolerance
        values, sizes, errors = inputs_of(step.inputs, state)
        self.inputs = Inputs(self.atom.inside(values, tolerance * sizes), sizes, errors)
        self.values = self.atom(self.inputs.values)
        # These steps keep any structure of the inputs, such as symmetry.
        self._probes = (step.inputs.matrix @ (tape.random_steps * state.sizes).T).T
        self._signs = tape.random_signs[: len(values)]
        self._faces: dict[float, tuple[Part, Face] | None] = {}

    def outputs(self) -> Inputs:
        """Return the values, with their sizes and errors."""
        sizes = self._change(_SHORT * self._probes) / _SHORT
        errors = self._change(self._signs * self.inputs.errors[None]) + STORED_RTOL * np.abs(self.values)
        return Inputs(self.values, sizes, np.nan_to_num(errors))

    def _change(self, steps: Array) -> Array:
        moved = self.atom.at_each(self.inputs.values + np.concatenate([steps, -steps]))
        return np.fmax.reduce(np.abs(moved - self.values), axis=0, initial=0)

    @property
    @abstractmethod
    def distances(self) -> Array:
        """How far the inputs are from each kink that is near."""

    @property
    def steep_outputs(self) -> Array:
        """The outputs that have an infinite slope, at the edge of the domain."""
        return np.zeros(0, dtype=int)

    @property
    def split(self) -> SplitSlopes | None:
        """The slopes of the smooth outputs as limits and remainders, if the atom has that form."""
        return None

    @abstractmethod
    def slopes(self, threshold: float) -> csr_array:
        """Return a subgradient of each output. On a kink it is the one whose free multipliers are zero."""

    def face(self, threshold: float) -> tuple[Part, Face] | None:
        """Return the face of a part that has all the kinks within `threshold`, or None."""
        if threshold not in self._faces:
            self._faces[threshold] = self._find_face(threshold)
        return self._faces[threshold]

    @abstractmethod
    def _find_face(self, threshold: float) -> tuple[Part, Face] | None:
        """Compute what `face` returns."""

    def drift(self, change: Array) -> csr_array | None:
        """Return by how much the gradients move if each input is off by so much, or None if they stay."""
        return None


def local_step(tape: Tape, step: Step, state: Inputs, tolerance: float) -> LocalStep:
    """Read a step in the way that suits its atom."""
    if step.atom.pieces is None:
        return GeneralStep(tape, step, state, tolerance)
    return PiecewiseStep(tape, step, state, tolerance)


class PiecewiseStep(LocalStep):
    """A step whose atom has known linear pieces."""

    @cached_property
    def position(self) -> PiecePosition:
        """Where the inputs lie among the pieces."""
        assert self.atom.pieces is not None
        return PiecePosition(self.atom.pieces, self.inputs)

    @property
    def distances(self) -> Array:
        """How far each piece is from being the greatest."""
        return self.position.gaps.ravel()

    @cached_property
    def _slopes(self) -> csr_array:
        slopes = self.position.slopes()
        return slopes if self.atom.sign > 0 else -slopes

    def slopes(self, threshold: float) -> csr_array:
        """Return the slopes of the greatest pieces."""
        return self._slopes

    def _find_face(self, threshold: float) -> tuple[Part, Face] | None:
        """Return the face of the whole atom, if it is on any kink."""
        face = self.position.face(threshold)
        if face is None:
            return None
        return Part(np.arange(self.atom.size), np.arange(self.atom.width)), face


class GeneralStep(LocalStep):
    """A step whose kinks are found from its values. CVXPY gives its gradient, and its cones on the kinks."""

    def __init__(self, tape: Tape, step: Step, state: Inputs, tolerance: float) -> None:
        super().__init__(tape, step, state, tolerance)
        nearby = np.minimum(state.sizes, np.where(state.values == 0, np.inf, np.abs(state.values)))
        self._short_probes = _SHORT * (step.inputs.matrix @ (tape.random_steps * nearby).T).T

    @cached_property
    def _kink_distances(self) -> Array:
        # From afar, a Huber loss with a small threshold would look like a kink.
        if saturates(self.atom.node) or self.atom.huber_threshold is not None:
            return np.full(self.atom.size, np.inf)
        return self.atom.kink_distances(self.inputs.values, self._probes)

    @cached_property
    def _smooth(self) -> tuple[Part, Atom, csr_array] | None:
        """The part that has a checked gradient, its atom, and the gradient."""
        # A linear program tells the distance to a kink exactly, so it gets all that are anywhere near.
        reach = 1 if self.atom.is_piecewise_linear else 10 * max(self.tolerance, _LEAST_REACH)
        outputs = np.flatnonzero(~self.atom.whole_cells(self._kink_distances <= reach))
        if not len(outputs):
            return None
        part, atom = self._part(outputs)
        values = self.inputs.values[part.inputs]
        slopes = atom.slopes(values)
        if slopes is None:
            return None
        if not saturates(atom.node) and atom.refutes(values, slopes, self._short_probes[:, part.inputs]):
            return None
        return part, atom, slopes

    @cached_property
    def _kinked(self) -> tuple[Part, Position] | None:
        """The other part, and where its inputs lie in the epigraph."""
        is_left = np.ones(self.atom.size, dtype=bool)
        if self._smooth is not None:
            is_left[self._smooth[0].outputs] = False
        if not is_left.any():
            return None
        part, atom = self._part(np.flatnonzero(is_left))
        inputs = Inputs(*(numbers[part.inputs] for numbers in self.inputs))
        position = Position(_epigraph_of(atom), inputs, self.atom.name, self.tolerance)
        if not position.is_found:
            raise NoSubgradient(self.atom.name)
        return part, position

    def _part(self, outputs: Array) -> tuple[Part, Atom]:
        if len(outputs) == self.atom.size:
            atom, inputs = self.atom.plain_copy
        else:
            atom, inputs = self.atom.on_new_variables(outputs)
        expected = self.values[outputs]
        found = atom(self.inputs.values[inputs])
        if found.shape != expected.shape or not np.allclose(found, expected, NEGLIGIBLE, 0, equal_nan=True):
            raise DeclarationError(
                f"CVXPY's copy of {self.atom.name} has other values. Write it with other atoms."
            )
        return Part(outputs, inputs), atom

    def _placed(self, part: Part, slopes: csr_array) -> csr_array:
        """Write the slopes of a part as those of the whole atom."""
        return placed(slopes, part.outputs, part.inputs, (self.atom.size, self.atom.width))

    @property
    def distances(self) -> Array:
        """The rough distances of the smooth part, and the exact ones of the other."""
        found = [np.zeros(0)]
        if self._smooth is not None:
            found.append(self._kink_distances[self._smooth[0].outputs])
        if self._kinked is not None:
            part, position = self._kinked
            # The cones of a smooth atom that only lacks a gradient have faces that are no kinks.
            if self.atom.is_piecewise_linear or np.isfinite(self._kink_distances[part.outputs]).any():
                found.append(position.distances)
        return np.concatenate(found)

    @cached_property
    def steep_outputs(self) -> Array:
        """Those of the smooth part whose gradient grows without bound."""
        if self._smooth is None:
            return np.zeros(0, dtype=int)
        part, atom, slopes = self._smooth
        return part.outputs[atom.is_steep(self.inputs.values[part.inputs], slopes)]

    @cached_property
    def split(self) -> SplitSlopes | None:
        """The limits and the remainders, if the atom `saturates`."""
        if self._smooth is None:
            return None
        part, atom, _ = self._smooth
        split = split_slopes(atom.node, self.inputs.values[part.inputs])
        if split is None:
            return None
        return SplitSlopes(self._placed(part, split.limits), self._placed(part, split.remainders))

    @cached_property
    def _gradients(self) -> csr_array:
        if self._smooth is None:
            return csr_array((self.atom.size, self.atom.width))
        part, _, slopes = self._smooth
        return self._placed(part, slopes)

    def slopes(self, threshold: float) -> csr_array:
        """Return CVXPY's gradient in the smooth part, and the slopes of the face in the other."""
        kinked = self.face(threshold)
        if kinked is None:
            return self._gradients
        part, face = kinked
        return self._gradients + self._placed(part, self.atom.sign * face.slopes)

    def _find_face(self, threshold: float) -> tuple[Part, Face] | None:
        """Return the face of the part that has no checked gradient."""
        if self._kinked is None:
            return None
        part, position = self._kinked
        return part, position.face(threshold)

    def drift(self, change: Array) -> csr_array | None:
        """Take the gradient of the smooth part again, that far away."""
        if self._smooth is None or self.atom.is_piecewise_linear:
            return None
        part, atom, slopes = self._smooth
        values = self.inputs.values
        step = np.where((values >= 0) & (values < change), 1, self._signs) * change  # It stays in the domain.
        moved = (values + step)[part.inputs]
        if here := split_slopes(atom.node, values[part.inputs]):
            there = split_slopes(atom.node, moved) or here
            drift = (there.limits - here.limits) + (there.remainders - here.remainders)
        elif (moved_slopes := atom.slopes(moved)) is not None:
            drift = moved_slopes - slopes
        else:
            return None
        return self._placed(part, abs(drift))
