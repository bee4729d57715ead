"""Evaluate and differentiate one step of a tape at one point.

A `LocalStep` gives the chain rule all that it needs of an atom: the outputs, the Jacobian where the atom is
smooth, and a `Face` with the other subgradients where it is on a kink. There are two kinds:

- `PiecewiseStep` is for atoms whose linear pieces are known, and uses the closed forms of `piecewise_linear`.
- `GeneralStep` is for all others. It splits the outputs in two. The *smooth part* is far from any kink and
  has a gradient from CVXPY that passes a check. The *conic part* is the rest, whose subgradients come from
  the epigraph, by `faces`.

`chain_rule` makes a local step for each step of a tape, with `evaluate_step`.

A *threshold* is the distance, in units, within which an input is taken to be on a kink.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.atoms import Atom
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.faces import EpigraphPosition, Face, ValuesWithUnits
from depthmodel.derivation.failures import NoSubgradient
from depthmodel.derivation.piecewise_linear import PiecePosition
from depthmodel.derivation.saturation import SplitSlopes, saturates, split_slopes
from depthmodel.derivation.sparse_arrays import embed, largest_terms
from depthmodel.derivation.tape import AffineInState, Tape, TapeStep
from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import PRODUCT_RTOL, STORED_RTOL
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import NEGLIGIBLE

# The step of a finite difference, in units. An atom is nearly linear over it, and it is far above rounding.
_DIFFERENCE_STEP = 1e-5
# An estimated distance from a kink is rough. So an output goes to the conic part if its estimate is within
# this many times the tolerance.
_KINK_SAFETY_FACTOR = 10
# In that test the tolerance is at least this, so that kinks are also found under tolerance=0.
_MIN_KINK_TOLERANCE = 1e-7
# At most this many epigraphs are cached. With the limit below, they take a few megabytes.
_MAX_CACHED_EPIGRAPHS = 200
# The epigraph of an atom with more inputs than this is not cached.
_MAX_CACHED_INPUTS = 1000

# A search derives at many candidates, and meets the same atoms again. The key is `Atom.cache_key`.
_EPIGRAPH_CACHE: dict[tuple, Epigraph] = {}


def evaluate_affine(affine: AffineInState, state: ValuesWithUnits) -> ValuesWithUnits:
    """Evaluate an affine function of the state. A value within its rounding error of zero becomes zero."""
    values = affine.matrix @ state.values + affine.constant
    errors = affine.abs_matrix @ (PRODUCT_RTOL * np.abs(state.values) + state.errors)
    errors += STORED_RTOL * np.abs(np.where(np.isinf(affine.constant), 0, affine.constant))
    units = largest_terms(affine.matrix, state.units)
    return ValuesWithUnits(np.where(np.abs(values) <= errors, 0.0, values), units, errors)


def _epigraph_of(atom: Atom) -> Epigraph:
    """Return the epigraph of an atom whose arguments are variables. A concave atom is negated first."""
    key = atom.cache_key
    if key in _EPIGRAPH_CACHE:
        return _EPIGRAPH_CACHE[key]
    epigraph = Epigraph.of(atom.input_arguments, atom.sign * atom.node, [])
    if len(_EPIGRAPH_CACHE) >= _MAX_CACHED_EPIGRAPHS:
        _EPIGRAPH_CACHE.clear()
    if atom.n_inputs <= _MAX_CACHED_INPUTS:
        _EPIGRAPH_CACHE[key] = epigraph
    return epigraph


class AtomPart(NamedTuple):
    """The positions of some outputs of an atom, and the positions of the inputs that they depend on."""

    outputs: Array
    inputs: Array


class LocalStep(ABC):
    """A step of a tape, at the state that the earlier steps have computed.

    Attributes
    ----------
    step : TapeStep
    atom : Atom
    tolerance : float
        The tolerance of the derivation. An input may be this many units below a domain that ends at zero.
    inputs : ValuesWithUnits
    values : ndarray
        The outputs, with NaN where the atom is undefined.
    """

    def __init__(self, tape: Tape, step: TapeStep, state: ValuesWithUnits, tolerance: float) -> None:
        self.step = step
        self.atom = step.atom
        self.tolerance = tolerance
        values, units, errors = evaluate_affine(step.inputs, state)
        self.inputs = ValuesWithUnits(self.atom.clip_to_domain(values, tolerance * units), units, errors)
        self.values = self.atom(self.inputs.values)
        # Perturbing the state, and not the inputs themselves, keeps any structure such as symmetry.
        self._perturbations = (step.inputs.matrix @ (tape.random_perturbations * state.units).T).T
        self._random_signs = tape.random_signs[: len(values)]
        self._face_by_threshold: dict[float, tuple[AtomPart, Face] | None] = {}

    def outputs(self) -> ValuesWithUnits:
        """Return the outputs. Finite differences carry the inputs' units and errors over to them."""
        units = self._largest_change(_DIFFERENCE_STEP * self._perturbations) / _DIFFERENCE_STEP
        inherited_errors = self._largest_change(self._random_signs * self.inputs.errors[None])
        errors = inherited_errors + STORED_RTOL * np.abs(self.values)
        return ValuesWithUnits(self.values, units, np.nan_to_num(errors))

    def _largest_change(self, perturbations: Array) -> Array:
        """Return the most that each output changes if a row of `perturbations` is added or subtracted."""
        moved = self.atom.at_each(self.inputs.values + np.concatenate([perturbations, -perturbations]))
        return np.fmax.reduce(np.abs(moved - self.values), axis=0, initial=0)

    @property
    @abstractmethod
    def distances(self) -> Array:
        """The distances of the inputs from the atom's kinks, in units. A far kink may be left out."""

    @property
    def steep_outputs(self) -> Array:
        """The positions of the outputs that have an infinite slope, at the edge of the domain."""
        return np.zeros(0, dtype=int)

    @property
    def split_slopes(self) -> SplitSlopes | None:
        """The Jacobian as limits of 0 or 1 plus remainders, or None if the atom does not *saturate*.

        The atoms that saturate are ``logistic``, ``log_sum_exp`` and ``exp``. See `saturation`.
        """
        return None

    @abstractmethod
    def slopes(self, threshold: float) -> csr_array:
        """Return the Jacobian, of shape (outputs, inputs).

        An output within `threshold` of a kink has the row that results when all free multipliers are zero.
        """

    def face(self, threshold: float) -> tuple[AtomPart, Face] | None:
        """Return a part of the atom that has all the kinks within `threshold`, and its face; or None.

        The face of a concave atom is that of its negative.
        """
        if threshold not in self._face_by_threshold:
            self._face_by_threshold[threshold] = self._find_face(threshold)
        return self._face_by_threshold[threshold]

    @abstractmethod
    def _find_face(self, threshold: float) -> tuple[AtomPart, Face] | None:
        """Compute what `face` returns."""

    def slope_changes(self, input_changes: Array) -> csr_array | None:
        """Return how much each entry of the Jacobian changes if the inputs are off by `input_changes`.

        Return None if the Jacobian is locally constant, or if the change cannot be measured.
        """
        return None


def evaluate_step(tape: Tape, step: TapeStep, state: ValuesWithUnits, tolerance: float) -> LocalStep:
    """Return the kind of `LocalStep` that suits a step's atom."""
    if step.atom.pieces is None:
        return GeneralStep(tape, step, state, tolerance)
    return PiecewiseStep(tape, step, state, tolerance)


class PiecewiseStep(LocalStep):
    """A step whose atom has known linear pieces."""

    @cached_property
    def position(self) -> PiecePosition:
        """Which pieces are the greatest at the inputs, and how near the others are."""
        assert self.atom.pieces is not None
        return PiecePosition(self.atom.pieces, self.inputs)

    @property
    def distances(self) -> Array:
        """How far each piece is from being the greatest."""
        return self.position.gaps.ravel()

    @cached_property
    def _slopes(self) -> csr_array:
        slopes = self.position.slopes()
        if self.atom.sign > 0:
            return slopes
        return -slopes

    def slopes(self, threshold: float) -> csr_array:
        """Return the slopes of the greatest pieces."""
        return self._slopes

    def _find_face(self, threshold: float) -> tuple[AtomPart, Face] | None:
        """Return the face of the whole atom, if it is on any kink."""
        face = self.position.face(threshold)
        if face is None:
            return None
        return AtomPart(np.arange(self.atom.n_outputs), np.arange(self.atom.n_inputs)), face


class _SmoothPart(NamedTuple):
    """The smooth part of a step, a copy of the atom for that part alone, and the copy's Jacobian."""

    part: AtomPart
    atom: Atom
    slopes: csr_array


class GeneralStep(LocalStep):
    """A step whose kinks are found from its values. CVXPY supplies its gradient or else its conic form."""

    def __init__(self, tape: Tape, step: TapeStep, state: ValuesWithUnits, tolerance: float) -> None:
        super().__init__(tape, step, state, tolerance)
        # These perturbations check the gradient. They are small beside every nonzero entry of the state too.
        sizes = np.minimum(state.units, np.where(state.values == 0, np.inf, np.abs(state.values)))
        self._short_perturbations = (
            _DIFFERENCE_STEP * (step.inputs.matrix @ (tape.random_perturbations * sizes).T).T
        )

    @cached_property
    def _kink_distances(self) -> Array:
        """The estimated distance of each output from a kink."""
        # These atoms are smooth. From afar, a Huber loss with a small threshold would look like a kink.
        if saturates(self.atom.node) or self.atom.huber_threshold is not None:
            return np.full(self.atom.n_outputs, np.inf)
        return self.atom.kink_distances(self.inputs.values, self._perturbations)

    @cached_property
    def _smooth_part(self) -> _SmoothPart | None:
        """The outputs far from any kink. None if there are none, or their gradient is missing or wrong."""
        if self.atom.is_piecewise_linear:
            # A linear program gives the distance from a kink exactly, so it gets every output for which a
            # kink was seen at all. Every finite estimate is below 1.
            near_distance = 1.0
        else:
            near_distance = _KINK_SAFETY_FACTOR * max(self.tolerance, _MIN_KINK_TOLERANCE)
        # Each block of the atom goes to the conic part as a whole.
        outputs = np.flatnonzero(~self.atom.whole_blocks(self._kink_distances <= near_distance))
        if not len(outputs):
            return None
        part, atom = self._copy_part(outputs)
        inputs = self.inputs.values[part.inputs]
        slopes = atom.slopes(inputs)
        if slopes is None:
            return None
        # The slopes of an atom that saturates are computed in this package, and need no check.
        needs_check = not saturates(atom.node)
        if needs_check and atom.crosses_tangent(inputs, slopes, self._short_perturbations[:, part.inputs]):
            return None
        return _SmoothPart(part, atom, slopes)

    @cached_property
    def _conic_part(self) -> tuple[AtomPart, EpigraphPosition] | None:
        """The outputs outside the smooth part, and the position of their inputs in the epigraph."""
        is_conic = np.ones(self.atom.n_outputs, dtype=bool)
        if self._smooth_part is not None:
            is_conic[self._smooth_part.part.outputs] = False
        if not is_conic.any():
            return None
        part, atom = self._copy_part(np.flatnonzero(is_conic))
        inputs = ValuesWithUnits(*(vector[part.inputs] for vector in self.inputs))
        position = EpigraphPosition(_epigraph_of(atom), inputs, self.atom.name, self.tolerance)
        if not position.is_found:
            raise NoSubgradient(self.atom.name)
        return part, position

    def _copy_part(self, outputs: Array) -> tuple[AtomPart, Atom]:
        """Return the part with these outputs and a copy of the atom for it, whose values are checked."""
        if len(outputs) == self.atom.n_outputs:
            atom, inputs = self.atom.whole_copy
        else:
            atom, inputs = self.atom.copy_for_outputs(outputs)
        expected = self.values[outputs]
        found = atom(self.inputs.values[inputs])
        if found.shape != expected.shape or not np.allclose(found, expected, NEGLIGIBLE, 0, equal_nan=True):
            raise DeclarationError(
                f"CVXPY's copy of {self.atom.name} has other values. Write it with other atoms."
            )
        return AtomPart(outputs, inputs), atom

    def _embed(self, part: AtomPart, slopes: csr_array) -> csr_array:
        """Pad the Jacobian of a part with zeros to the shape of the whole atom's Jacobian."""
        return embed(slopes, part.outputs, part.inputs, (self.atom.n_outputs, self.atom.n_inputs))

    @property
    def distances(self) -> Array:
        """The rough distances of the smooth part, and those that the epigraph gives for the conic part."""
        distances = [np.zeros(0)]
        if self._smooth_part is not None:
            distances.append(self._kink_distances[self._smooth_part.part.outputs])
        if self._conic_part is not None:
            part, position = self._conic_part
            # A smooth atom can be in the conic part for lack of a gradient. Its faces are then no kinks.
            if self.atom.is_piecewise_linear or np.isfinite(self._kink_distances[part.outputs]).any():
                distances.append(position.distances)
        return np.concatenate(distances)

    @cached_property
    def steep_outputs(self) -> Array:
        """The outputs of the smooth part that have an infinite slope."""
        if self._smooth_part is None:
            return np.zeros(0, dtype=int)
        part, atom, slopes = self._smooth_part
        return part.outputs[atom.has_infinite_slope(self.inputs.values[part.inputs], slopes)]

    @cached_property
    def split_slopes(self) -> SplitSlopes | None:
        """The Jacobian as limits and remainders if the atom saturates, and otherwise None."""
        if self._smooth_part is None:
            return None
        part, atom, _ = self._smooth_part
        split = split_slopes(atom.node, self.inputs.values[part.inputs])
        if split is None:
            return None
        return SplitSlopes(self._embed(part, split.limits), self._embed(part, split.remainders))

    @cached_property
    def _smooth_slopes(self) -> csr_array:
        """The whole atom's Jacobian, with zeros in the rows of the conic part."""
        if self._smooth_part is None:
            return csr_array((self.atom.n_outputs, self.atom.n_inputs))
        return self._embed(self._smooth_part.part, self._smooth_part.slopes)

    def slopes(self, threshold: float) -> csr_array:
        """Return CVXPY's gradients for the smooth part, and the slopes of the face for the conic part."""
        part_and_face = self.face(threshold)
        if part_and_face is None:
            return self._smooth_slopes
        part, face = part_and_face
        return self._smooth_slopes + self._embed(part, self.atom.sign * face.slopes)

    def _find_face(self, threshold: float) -> tuple[AtomPart, Face] | None:
        """Return the face of the conic part, if there is such a part."""
        if self._conic_part is None:
            return None
        part, position = self._conic_part
        return part, position.face(threshold)

    def slope_changes(self, input_changes: Array) -> csr_array | None:
        """Measure the change by taking the Jacobian of the smooth part again at changed inputs."""
        if self._smooth_part is None or self.atom.is_piecewise_linear:
            return None
        part, atom, slopes = self._smooth_part
        inputs = self.inputs.values
        # A small nonnegative input moves up, since the domain may end at zero.
        signs = np.where((inputs >= 0) & (inputs < input_changes), 1, self._random_signs)
        moved = (inputs + signs * input_changes)[part.inputs]
        here = split_slopes(atom.node, inputs[part.inputs])
        if here is not None:
            there = split_slopes(atom.node, moved)
            assert there is not None
            changes = (there.limits - here.limits) + (there.remainders - here.remainders)
        else:
            moved_slopes = atom.slopes(moved)
            if moved_slopes is None:
                return None
            changes = moved_slopes - slopes
        return self._embed(part, abs(changes))
