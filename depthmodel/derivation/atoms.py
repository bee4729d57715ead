"""One atom that is not affine: its values, where it has kinks, and its slopes where it has none.

Each atom is asked for its values and its gradient, and the values check the gradient.
"""

import contextlib
import copy
import pickle
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import apply, arguments
from depthmodel.compiler.expression_trees import evaluate
from depthmodel.derivation.names import Name
from depthmodel.derivation.piecewise_linear import Pieces, pieces_of
from depthmodel.derivation.saturation import split_slopes
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import AxisAtom, Elementwise, own_domain, own_gradient, own_settings
from depthmodel.utilities.tolerances import AGREEMENT, PRODUCT_ROUNDING, TINY

# From one radius to the next larger, a second difference grows tenfold at a kink and a hundredfold elsewhere.
_RADII, _KINK_GROWTH = 10.0 ** -np.arange(1, 9), 12
_NUDGES = (TINY, 1e-200)  # Two points just inside a domain. A slope that differs between them is infinite.
_SLOPE_RTOL = 1e-9
_MAX_STACKED = 10**5  # Beyond this many numbers, one call for several points saves no time.
# What CVXPY's gradients raise where they are missing, or do not expect a shape.
_NO_GRADIENT = (NotImplementedError, ValueError, TypeError, IndexError, AttributeError, ArithmeticError)


class Atom:
    """An atom as a function of flat inputs: the arguments for which `fixed` has None, end to end.

    Its outputs fall into *cells* that can be treated alone: the entries of an elementwise atom, the slices
    of one that acts along an axis, or else all of them together.
    """

    def __init__(self, node: cp.Expression, fixed: list) -> None:
        self.node, self.fixed, self.size = node, fixed, node.size
        self.free_arguments = [arg for arg, value in zip(node.args, fixed) if value is None]
        self.width = sum(arg.size for arg in self.free_arguments)
        self.name = Name("{}", node)
        self._is_elementwise = isinstance(node, Elementwise)
        self._is_sliced = (
            isinstance(node, AxisAtom)
            and isinstance(node.axis, int)
            and node.args[0].ndim == 2
            and (node.size, self.width) == (node.args[0].shape[1 - node.axis % 2], node.args[0].size)
        )
        self._has_edges = self._is_elementwise and bool(own_domain(node)) and _excludes_negatives(node)

    @cached_property
    def sign(self) -> int:
        """1 if the atom is convex, and -1 if it is concave. Where CVXPY says both, the values decide."""
        if not (self.node.is_atom_convex() and self.node.is_atom_concave()):
            return 1 if self.node.is_atom_convex() else -1
        inputs = np.random.default_rng(0).uniform(1, 2, self.width)
        return -1 if np.nansum(self(0 * inputs) + self(2 * inputs) - 2 * self(inputs)) < 0 else 1

    @property
    def structure(self) -> tuple:
        """What two atoms share if they are the same function of their inputs."""
        node = self.node
        numbers = [evaluate(item) if isinstance(item, cp.Expression) else item for item in own_settings(node)]
        numbers += self.fixed
        kinds = [(arg.shape, arg.is_nonneg(), arg.is_symmetric()) for arg in self.free_arguments]
        return type(node), *kinds, pickle.dumps(numbers)

    @cached_property
    def is_piecewise_linear(self) -> bool:
        """Whether CVXPY calls the atom so, whatever its arguments are."""
        return bool(self.plain_copy[0].node.is_pwl())

    @cached_property
    def is_piecewise_quadratic(self) -> bool:
        """Whether CVXPY calls the atom piecewise quadratic or linear, whatever its arguments are."""
        return bool(self.plain_copy[0].node.is_qpwa())

    @cached_property
    def plain_copy(self) -> tuple["Atom", Array]:
        """The whole atom, as `on_new_variables` returns it."""
        return self.on_new_variables(np.arange(self.size))

    @cached_property
    def pieces(self) -> Pieces | None:
        """Its linear pieces, if they are known."""
        return pieces_of(self.node, self.fixed, self.width, self.sign)

    @cached_property
    def huber_threshold(self) -> float | None:
        """Where a Huber loss turns from quadratic to linear, or None for any other atom."""
        return float(evaluate(self.node.M)) if type(self.node) is cp.huber else None

    @cached_property
    def own_scale(self) -> float:
        """The scale of an atom that is not zero at zero, as the logistic loss is not; or 0."""
        return float(np.nan_to_num(np.median(np.abs(self(np.zeros(self.width))))))

    def __call__(self, inputs: Array) -> Array:
        """Return the flat outputs, with NaN outside the domain."""
        try:
            outputs = apply(self.node, self.fixed, inputs)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(self.size, np.nan)
        is_defined = np.isfinite(outputs)
        if self._has_edges:  # Some atoms have values outside their domain.
            is_defined &= self._count(inputs < 0) == 0
        return np.where(is_defined, outputs, np.nan)

    def at_each(self, points: Array) -> Array:
        """Return the outputs for each row of inputs."""
        if not self._takes_stacks or points.size > _MAX_STACKED:
            return np.array([self(point) for point in points])
        outputs = self._at_stack(points)
        is_defined = np.isfinite(outputs)
        if self._has_edges:
            is_defined &= points >= 0
        return np.where(is_defined, outputs, np.nan)

    def _at_stack(self, points: Array) -> Array:
        stack = points.reshape(len(points), *self.node.shape)
        outputs = self.node.numeric([stack if value is None else value for value in self.fixed])
        return np.reshape(outputs, points.shape)

    @cached_property
    def _takes_stacks(self) -> bool:
        """Whether it acts on each entry of one argument, and CVXPY evaluates it at many points at once."""
        if not self._is_elementwise or [arg.shape for arg in self.free_arguments] != [self.node.shape]:
            return False
        points = np.random.default_rng(0).uniform(1, 2, (2, self.width))
        try:
            return np.allclose(self._at_stack(points), [self(point) for point in points], AGREEMENT, 0)
        except (ValueError, TypeError, IndexError):
            return False

    def _count(self, is_chosen: Array) -> Array:
        """Count the chosen inputs of each output of an elementwise atom."""
        values = zip(arguments(self.node, self.fixed, is_chosen), self.fixed)
        return np.ravel(
            sum(np.broadcast_to(part, self.node.shape) for part, fixed in values if fixed is None)
        )

    def inside(self, inputs: Array, noise: Array) -> Array:
        """Move the inputs that only `noise` has put outside the domain to its edge."""
        return np.where((inputs < 0) & (inputs >= -noise), 0.0, inputs) if self._has_edges else inputs

    def whole_cells(self, is_chosen: Array) -> Array:
        """Widen a choice of outputs to their cells."""
        return is_chosen if self._is_elementwise or self._is_sliced else np.full(self.size, is_chosen.any())

    def on_new_variables(self, outputs: Array) -> tuple["Atom", Array]:
        """Return the cells of some outputs as an atom of plain variables, and the positions of its inputs."""
        node = self.node
        values = arguments(node, self.fixed, np.arange(self.width))
        if self._is_elementwise:
            values = [np.broadcast_to(value, node.shape).ravel()[outputs] for value in values]
        elif self._is_sliced:
            values[0] = values[0].take(outputs, axis=1 - node.axis % 2)
        fixed = [None if old is None else new for old, new in zip(self.fixed, values)]
        constants = map(cp.Constant, values) if self._is_elementwise else node.args
        args = [cp.Variable(v.shape) if f is None else c for v, f, c in zip(values, fixed, constants)]
        taken = np.concatenate([value.ravel() for value, old in zip(values, fixed) if old is None])
        return Atom(_copy(node, args), fixed), taken

    def kink_distances(self, inputs: Array, steps: Array) -> Array:
        """Return, to a factor of 3, how many of these steps each output is from a kink; inf if it is far."""
        here, distances = self(inputs), np.full(self.size, np.inf)
        for step in steps:
            bends = self._bends(inputs, np.outer(_RADII, step), here)
            is_kinked = bends[1:] > 0 if self.is_piecewise_linear else bends[:-1] < _KINK_GROWTH * bends[1:]
            distances = np.minimum(distances, np.where(is_kinked.T, _RADII[1:] / 15, np.inf).min(axis=1))
        if self._has_edges:  # In a corner of the domain the steps leave it, and show nothing.
            distances[self._count(inputs == 0) > 1] = 0
        return distances

    def _bends(self, inputs: Array, steps: Array, here: Array) -> Array:
        """Return the second differences along each step, less their rounding."""
        ahead = self.at_each(inputs + steps)
        behind = self.at_each(inputs - steps)
        rounding = PRODUCT_ROUNDING * (np.abs(ahead) + np.abs(behind))
        return np.maximum(self.sign * (ahead + behind - 2 * here) - rounding, 0)

    def slopes(self, inputs: Array, nudge: float = _NUDGES[0]) -> csr_array | None:
        """Return CVXPY's gradient, with one row per output, or None if it has none."""
        if split := split_slopes(self.node, inputs):
            return split.limits + split.remainders
        values = arguments(self.node, self.fixed, inputs)
        if self._has_edges:
            values = [np.where(value == 0, nudge, value) for value in values]
        slopes = _gradient(self.node, self.fixed, values)
        return self._slopes_by_slice(values) if slopes is None and self._is_sliced else slopes

    def is_steep(self, inputs: Array, slopes: csr_array) -> Array:
        """Tell which outputs have an infinite slope at the edge of the domain."""
        if not self._has_edges or inputs.all() or (other := self.slopes(inputs, _NUDGES[1])) is None:
            return np.zeros(self.size, dtype=bool)
        return ~(abs(slopes - other).sum(axis=1) <= _SLOPE_RTOL * (1 + abs(other).sum(axis=1)))

    def refutes(self, inputs: Array, slopes: csr_array, steps: Array) -> bool:
        """Tell whether the values fall below their supposed tangents, as those of no convex atom do."""
        here = self(inputs)
        steps = np.concatenate([steps, -steps])
        there = self.at_each(inputs + steps)
        slope_sizes = abs(slopes)
        changes = (slope_sizes @ np.abs(steps).T).T
        terms = slope_sizes @ np.abs(inputs) + changes
        allowed = PRODUCT_ROUNDING * (np.abs(here) + np.abs(there) + terms) + _SLOPE_RTOL * changes
        return bool((self.sign * (there - here - (slopes @ steps.T).T) < -allowed).any())

    def _slopes_by_slice(self, values: list) -> csr_array | None:
        """Ask for one slice after another, since some atoms have a gradient only without an axis."""
        slices = np.moveaxis(values[0], self.node.axis, 1)
        places = np.moveaxis(np.arange(self.width).reshape(values[0].shape), self.node.axis, 1)
        alone = copy.copy(self.node)
        alone.axis = None
        alone = alone.copy([cp.Variable(slices.shape[1]), *self.node.args[1:]])
        rows = np.zeros(slices.shape)
        for index, entries in enumerate(slices):
            with contextlib.suppress(*_NO_GRADIENT):
                rows[index] = own_gradient(alone, [entries, *values[1:]])[0].toarray().ravel()
                continue
            return None
        starts = np.arange(0, self.width + 1, slices.shape[1])
        return csr_array((rows.ravel(), places.ravel(), starts), shape=(self.size, self.width))


def _copy(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """Copy an atom onto plain variables; if it needs that, with the symmetry or the sign of its own."""
    with contextlib.suppress(ValueError):
        copied = node.copy(args)
        if copied.is_atom_convex() == node.is_atom_convex() and (copied.is_convex() or copied.is_concave()):
            return copied

    def like(new: cp.Expression, old: cp.Expression) -> cp.Expression:
        if new.ndim == 2 and old.is_symmetric():
            return cp.Variable(new.shape, symmetric=True)
        return cp.Variable(new.shape, nonneg=old.is_nonneg())

    return node.copy([like(new, old) if new.variables() else new for new, old in zip(args, node.args)])


def _excludes_negatives(node: cp.Expression) -> bool:
    """Tell whether the domain of an elementwise atom ends at zero."""
    variable = cp.Variable()
    domain = own_domain(node.copy([variable] * len(node.args)))
    return any(evaluate(rule.expr, {variable.id: np.array(-TINY)}) > 0 for rule in domain)


def _gradient(node: cp.Expression, fixed: list, values: list) -> csr_array | None:
    """Call CVXPY, which numbers all entries in Fortran order."""

    def in_c_order(shape: tuple[int, ...]) -> Array:
        return np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F").ravel()

    blocks = []
    try:
        for block, arg, value in zip(own_gradient(node, values), node.args, fixed):
            if value is None:
                block = block if scipy.sparse.issparse(block) else np.asarray(block + 0.0)
                block = csr_array(block.reshape((arg.size, node.size)).T)
                blocks.append(block[:, in_c_order(arg.shape)] if arg.ndim > 1 else block)
    except _NO_GRADIENT:
        return None
    if len(blocks) != sum(value is None for value in fixed):
        return None
    slopes = blocks[0] if len(blocks) == 1 else csr_array(scipy.sparse.hstack(blocks))
    slopes = slopes[in_c_order(node.shape)] if node.ndim > 1 else slopes
    return None if np.isnan(slopes.data).any() else slopes
