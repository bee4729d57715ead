"""Treat one CVXPY atom that is not affine as a numerical function: its values, kinks and gradient.

`local_steps` takes the kinks and the gradient from here wherever it has no closed form. They need only what
CVXPY offers for atoms in general: the values, the domain, the curvature and a gradient.

Kinks are found from the second difference ``f(x + h) + f(x - h) - 2 f(x)`` at several lengths of ``h``. Where
the atom is smooth, that grows as the square of the length. Across a kink, it grows only in proportion.

CVXPY's gradient is sometimes missing or wrong. So it is checked against the values, which for a convex
function never fall below a tangent.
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
from depthmodel.derivation.names import LazyName
from depthmodel.derivation.piecewise_linear import LinearPieces, pieces_of
from depthmodel.derivation.saturation import split_slopes
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import (
    AxisAtom,
    Elementwise,
    HuberAtom,
    atom_domain,
    atom_gradient,
    atom_settings,
)
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, PRODUCT_ROUNDING, TINY

# Second differences are taken at these multiples of a perturbation, from 0.1 down to 1e-8.
_RADII = 10.0 ** -np.arange(1, 9)
# From one radius to the next larger, a second difference grows tenfold across a kink and a hundredfold where
# the atom is smooth. Growth by less than this factor is taken for a kink.
_MAX_KINK_GROWTH = 12
# A kink shows only at a radius well beyond it, so its distance is estimated as that radius over this factor.
_RADIUS_PER_DISTANCE = 15
# Where a domain ends at zero, the gradient at zero is taken at the first of these two inputs. If it differs
# at the second, the slope is taken to be infinite.
_NEAR_ZERO_INPUTS = (TINY, 1e-200)
# Slopes that differ by less than this share are the same.
_SLOPE_RTOL = 1e-9
# Several points are evaluated in one call if they hold at most this many numbers. More would save no time.
_MAX_VECTORISED_SIZE = 10**5
# CVXPY raises these where an atom has no gradient, or where the gradient does not expect the shape.
_GRADIENT_ERRORS = (NotImplementedError, ValueError, TypeError, IndexError, AttributeError, ArithmeticError)


class Atom:
    """A CVXPY atom as a function from a flat vector of inputs to a flat vector of outputs.

    The outputs fall into *blocks* that can be differentiated alone. A block is one entry of an elementwise
    atom, or one row or column of an atom that acts along an axis of a matrix. Any other atom is one block.

    Attributes
    ----------
    node : cp.Expression
    fixed : list
        The value of each constant argument, and None for each argument that holds variables.
    input_arguments : list of cp.Expression
        The arguments that hold variables. Their entries, end to end, are the inputs.
    n_inputs, n_outputs : int
    name : LazyName
    """

    def __init__(self, node: cp.Expression, fixed: list) -> None:
        self.node = node
        self.fixed = fixed
        self.input_arguments = [arg for arg, value in zip(node.args, fixed) if value is None]
        self.n_inputs = sum(arg.size for arg in self.input_arguments)
        self.n_outputs = node.size
        self.name = LazyName("{}", node)
        self._is_elementwise = isinstance(node, Elementwise)
        self._is_along_axis = (
            isinstance(node, AxisAtom)
            and isinstance(node.axis, int)
            and node.args[0].ndim == 2
            and node.size == node.args[0].shape[1 - node.axis % 2]
            and self.n_inputs == node.args[0].size
        )
        self._domain_ends_at_zero = (
            self._is_elementwise and bool(atom_domain(node)) and _excludes_negatives(node)
        )

    @cached_property
    def sign(self) -> int:
        """1 if the atom is convex, and -1 if it is concave."""
        if not self.node.is_atom_convex():
            return -1
        if not self.node.is_atom_concave():
            return 1
        # CVXPY calls the atom both, so a second difference decides.
        inputs = np.random.default_rng(0).uniform(1, 2, self.n_inputs)
        if np.nansum(self(0 * inputs) + self(2 * inputs) - 2 * self(inputs)) < 0:
            return -1
        return 1

    @property
    def cache_key(self) -> tuple:
        """A key that two atoms share only if they are the same function of their inputs."""
        constants = []
        for setting in atom_settings(self.node):
            if isinstance(setting, cp.Expression):
                constants.append(evaluate(setting))
            else:
                constants.append(setting)
        constants += self.fixed
        argument_kinds = [(arg.shape, arg.is_nonneg(), arg.is_symmetric()) for arg in self.input_arguments]
        return type(self.node), *argument_kinds, pickle.dumps(constants)

    @cached_property
    def is_piecewise_linear(self) -> bool:
        """Whether CVXPY calls the atom piecewise linear, whatever its arguments are."""
        return bool(self.whole_copy[0].node.is_pwl())

    @cached_property
    def is_piecewise_quadratic(self) -> bool:
        """Whether CVXPY calls the atom piecewise quadratic or linear, whatever its arguments are."""
        return bool(self.whole_copy[0].node.is_qpwa())

    @cached_property
    def whole_copy(self) -> tuple["Atom", Array]:
        """The result of `copy_for_outputs` for all outputs."""
        return self.copy_for_outputs(np.arange(self.n_outputs))

    @cached_property
    def pieces(self) -> LinearPieces | None:
        """The atom's linear pieces, or None if they are not known in closed form."""
        return pieces_of(self.node, self.fixed, self.n_inputs, self.sign)

    @cached_property
    def huber_threshold(self) -> float | None:
        """The input at which a Huber loss turns from quadratic to linear, or None for any other atom."""
        if type(self.node) is HuberAtom:
            return float(evaluate(self.node.M))
        return None

    @cached_property
    def size_at_zero(self) -> float:
        """The median absolute output at zero inputs, or 0 if that is undefined.

        An atom that is not zero at zero, such as the logistic loss, has this as its natural scale.
        """
        return float(np.nan_to_num(np.median(np.abs(self(np.zeros(self.n_inputs))))))

    def __call__(self, inputs: Array) -> Array:
        """Return the flat outputs, with NaN outside the domain."""
        try:
            outputs = apply(self.node, self.fixed, inputs)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(self.n_outputs, np.nan)
        is_defined = np.isfinite(outputs)
        if self._domain_ends_at_zero:  # CVXPY gives some atoms finite values outside their domain.
            is_defined &= self._count_per_output(inputs < 0) == 0
        return np.where(is_defined, outputs, np.nan)

    def at_each(self, points: Array) -> Array:
        """Return a row of outputs for each row of inputs in `points`, with NaN outside the domain."""
        if not self._is_vectorised or points.size > _MAX_VECTORISED_SIZE:
            return np.array([self(point) for point in points])
        outputs = self._in_one_call(points)
        is_defined = np.isfinite(outputs)
        if self._domain_ends_at_zero:
            is_defined &= points >= 0
        return np.where(is_defined, outputs, np.nan)

    def _in_one_call(self, points: Array) -> Array:
        """Evaluate an elementwise atom of one argument at all rows of `points`."""
        stack = points.reshape(len(points), *self.node.shape)
        outputs = self.node.numeric([stack if value is None else value for value in self.fixed])
        return np.reshape(outputs, points.shape)

    @cached_property
    def _is_vectorised(self) -> bool:
        """Whether `_in_one_call` applies, and gives the same values as separate calls do."""
        if not self._is_elementwise or [arg.shape for arg in self.input_arguments] != [self.node.shape]:
            return False
        points = np.random.default_rng(0).uniform(1, 2, (2, self.n_inputs))
        try:
            return np.allclose(
                self._in_one_call(points), [self(point) for point in points], AGREEMENT_RTOL, 0
            )
        except (ValueError, TypeError, IndexError):
            return False

    def _count_per_output(self, input_mask: Array) -> Array:
        """Count, for each output of an elementwise atom, how many of its inputs are in a mask."""
        by_argument = zip(arguments(self.node, self.fixed, input_mask), self.fixed)
        return np.ravel(
            sum(np.broadcast_to(mask, self.node.shape) for mask, fixed in by_argument if fixed is None)
        )

    def clip_to_domain(self, inputs: Array, noise: Array) -> Array:
        """If the domain ends at zero, set to zero the inputs that are negative by at most `noise`."""
        if not self._domain_ends_at_zero:
            return inputs
        return np.where((inputs < 0) & (inputs >= -noise), 0.0, inputs)

    def whole_blocks(self, output_mask: Array) -> Array:
        """Widen a mask over the outputs, so that it covers every block that it touches."""
        if self._is_elementwise or self._is_along_axis:
            return output_mask
        return np.full(self.n_outputs, output_mask.any())

    def copy_for_outputs(self, outputs: Array) -> tuple["Atom", Array]:
        """Return an atom on new variables that computes only some `outputs`, which must be whole blocks.

        The second result holds the positions of the new atom's inputs among the inputs of this atom.
        """
        node = self.node
        # For an argument with variables, its "value" here is the array of its inputs' positions.
        values = arguments(node, self.fixed, np.arange(self.n_inputs))
        if self._is_elementwise:
            values = [np.broadcast_to(value, node.shape).ravel()[outputs] for value in values]
        elif self._is_along_axis:
            values[0] = values[0].take(outputs, axis=1 - node.axis % 2)
        new_arguments = []
        new_fixed: list = []
        positions = []
        for argument, fixed, value in zip(node.args, self.fixed, values):
            if fixed is None:
                new_arguments.append(cp.Variable(value.shape))
                new_fixed.append(None)
                positions.append(value.ravel())
            else:
                new_arguments.append(cp.Constant(value) if self._is_elementwise else argument)
                new_fixed.append(value)
        return Atom(_copy_node(node, new_arguments), new_fixed), np.concatenate(positions)

    def kink_distances(self, inputs: Array, perturbations: Array) -> Array:
        """Estimate how far each output is from a kink, to a factor of about 3; infinity if none is near.

        Each row of `perturbations` is a change of the inputs, and the distance is a multiple of such a row.
        """
        values = self(inputs)
        distances = np.full(self.n_outputs, np.inf)
        for perturbation in perturbations:
            differences = self._second_differences(inputs, np.outer(_RADII, perturbation), values)
            if self.is_piecewise_linear:
                # Here a second difference is zero unless it crosses a kink.
                crosses_kink = differences[1:] > 0
            else:
                crosses_kink = differences[:-1] < _MAX_KINK_GROWTH * differences[1:]
            estimates = np.where(crosses_kink.T, _RADII[1:] / _RADIUS_PER_DISTANCE, np.inf)
            distances = np.minimum(distances, estimates.min(axis=1))
        if self._domain_ends_at_zero:
            # An output with several inputs at zero is at a corner of the domain. The perturbations leave the
            # domain there and show nothing, so a kink is assumed.
            distances[self._count_per_output(inputs == 0) > 1] = 0
        return distances

    def _second_differences(self, inputs: Array, perturbations: Array, values: Array) -> Array:
        """Return the size of the second differences along each perturbation, less their rounding error."""
        ahead = self.at_each(inputs + perturbations)
        behind = self.at_each(inputs - perturbations)
        rounding = PRODUCT_ROUNDING * (np.abs(ahead) + np.abs(behind))
        return np.maximum(self.sign * (ahead + behind - 2 * values) - rounding, 0)

    def slopes(self, inputs: Array, near_zero: float = _NEAR_ZERO_INPUTS[0]) -> csr_array | None:
        """Return the Jacobian, of shape (n_outputs, n_inputs), or None if CVXPY has none.

        If the domain ends at zero, then an input of zero is replaced by `near_zero`.
        """
        # The slopes of an atom that saturates have a closed form.
        split = split_slopes(self.node, inputs)
        if split is not None:
            return split.limits + split.remainders
        values = arguments(self.node, self.fixed, inputs)
        if self._domain_ends_at_zero:
            values = [np.where(value == 0, near_zero, value) for value in values]
        slopes = _cvxpy_jacobian(self.node, self.fixed, values)
        if slopes is None and self._is_along_axis:
            return self._slopes_by_block(values)
        return slopes

    def has_infinite_slope(self, inputs: Array, slopes: csr_array) -> Array:
        """Return a mask of the outputs that are infinitely steep at the edge of the domain."""
        other_slopes = None
        if self._domain_ends_at_zero and not inputs.all():
            other_slopes = self.slopes(inputs, _NEAR_ZERO_INPUTS[1])
        if other_slopes is None:
            return np.zeros(self.n_outputs, dtype=bool)
        differences = abs(slopes - other_slopes).sum(axis=1)
        return ~(differences <= _SLOPE_RTOL * (1 + abs(other_slopes).sum(axis=1)))

    def crosses_tangent(self, inputs: Array, slopes: csr_array, perturbations: Array) -> bool:
        """Tell whether the values pass to the wrong side of a tangent, which proves the `slopes` wrong."""
        here = self(inputs)
        perturbations = np.concatenate([perturbations, -perturbations])
        there = self.at_each(inputs + perturbations)
        abs_slopes = abs(slopes)
        change_sizes = (abs_slopes @ np.abs(perturbations).T).T
        term_sizes = abs_slopes @ np.abs(inputs) + change_sizes
        errors = PRODUCT_ROUNDING * (np.abs(here) + np.abs(there) + term_sizes) + _SLOPE_RTOL * change_sizes
        above_tangent = self.sign * (there - here - (slopes @ perturbations.T).T)
        return bool((above_tangent < -errors).any())

    def _slopes_by_block(self, values: list) -> csr_array | None:
        """Build the Jacobian one block at a time, since some atoms have a gradient only without an axis."""
        blocks = np.moveaxis(values[0], self.node.axis, 1)
        positions = np.moveaxis(np.arange(self.n_inputs).reshape(values[0].shape), self.node.axis, 1)
        without_axis = copy.copy(self.node)
        without_axis.axis = None
        without_axis = without_axis.copy([cp.Variable(blocks.shape[1]), *self.node.args[1:]])
        rows = np.zeros(blocks.shape)
        for index, entries in enumerate(blocks):
            try:
                rows[index] = atom_gradient(without_axis, [entries, *values[1:]])[0].toarray().ravel()
            except _GRADIENT_ERRORS:
                return None
        starts = np.arange(0, self.n_inputs + 1, blocks.shape[1])
        return csr_array((rows.ravel(), positions.ravel(), starts), shape=(self.n_outputs, self.n_inputs))


def _copy_node(node: cp.Expression, new_arguments: list[cp.Expression]) -> cp.Expression:
    """Copy an atom onto new arguments, which are constants and variables without attributes.

    Some atoms are valid, or convex, only for a symmetric or nonnegative argument. The new variables then get
    the symmetry or the sign of the arguments that they replace.
    """
    with contextlib.suppress(ValueError):
        copied = node.copy(new_arguments)
        if copied.is_atom_convex() == node.is_atom_convex() and (copied.is_convex() or copied.is_concave()):
            return copied

    def with_attributes(new: cp.Expression, old: cp.Expression) -> cp.Expression:
        if not new.variables():
            return new
        if new.ndim == 2 and old.is_symmetric():
            return cp.Variable(new.shape, symmetric=True)
        return cp.Variable(new.shape, nonneg=old.is_nonneg())

    return node.copy([with_attributes(new, old) for new, old in zip(new_arguments, node.args)])


def _excludes_negatives(node: cp.Expression) -> bool:
    """Tell whether the domain of an elementwise atom ends at zero, as that of ``log`` or ``sqrt`` does."""
    variable = cp.Variable()
    domain = atom_domain(node.copy([variable] * len(node.args)))
    return any(evaluate(constraint.expr, {variable.id: np.array(-TINY)}) > 0 for constraint in domain)


def _cvxpy_jacobian(node: cp.Expression, fixed: list, values: list) -> csr_array | None:
    """Return CVXPY's Jacobian at these `values` of the arguments, or None if it is missing or has NaN.

    CVXPY numbers the entries in Fortran order, and the result has them in C order.
    """

    def in_c_order(shape: tuple[int, ...]) -> Array:
        return np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F").ravel()

    by_argument = []
    try:
        for jacobian, argument, value in zip(atom_gradient(node, values), node.args, fixed):
            if value is not None:
                continue
            if not scipy.sparse.issparse(jacobian):
                jacobian = np.asarray(jacobian + 0.0)
            jacobian = csr_array(jacobian.reshape((argument.size, node.size)).T)
            if argument.ndim > 1:
                jacobian = jacobian[:, in_c_order(argument.shape)]
            by_argument.append(jacobian)
    except _GRADIENT_ERRORS:
        return None
    if len(by_argument) != sum(value is None for value in fixed):
        return None
    if len(by_argument) == 1:
        slopes = by_argument[0]
    else:
        slopes = csr_array(scipy.sparse.hstack(by_argument))
    if node.ndim > 1:
        slopes = slopes[in_c_order(node.shape)]
    if np.isnan(slopes.data).any():
        return None
    return slopes
