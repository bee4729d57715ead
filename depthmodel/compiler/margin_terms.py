"""Sort the terms of a margin into fixed influences and maps of the slack.

`MarginParts` goes through the terms that the user wrote, and puts each into one of four places:

- Data that differ by sample become a `DenseTerm`. A real outer product ``left[i] right[i]^T`` becomes an
  `OuterTerm`, which stores only the two factors.
- Data that all samples share are added to `shared`, one vector that is added to every influence.
- A slack that all samples share becomes a `LinearMap` from the flat slack to the shift.
- A slack that differs by sample becomes a sparse matrix.

For example, ``inner(v, X) - inner(v, mu) + inner(v, s)`` gives a `DenseTerm` of the data ``X``, the vector
``-mu``, and a map of the shared slack ``s``. The *flat slack* has the entries of all slack variables in one
vector.

A `Term` acts on one *block* of the flat direction (see `direction_layout`). An offset is taken as a term on
the last coordinate, which is 1 for every unit direction.

`MarginParts` also puts labelled rows and columns in one order, and estimates the rounding error of arrays
that came without a bound. `depthmodel.compiler.lowering` builds the canonical form from the result.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.expression_trees import evaluate
from depthmodel.compiler.influences import DenseTerm, Influences, OuterTerm
from depthmodel.compiler.linear_maps import (
    MAX_PROBED_ENTRIES,
    LinearMap,
    block_map,
    linear_map,
    linear_values,
    matrix_by_rows,
    summands,
    trial_point,
)
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.data import Data, LabelOrder, data
from depthmodel.inputs.inherited_error import with_estimated_error, with_subspace_noise
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.inputs.stored_values import as_stored, is_guessed
from depthmodel.language.geometry.subspaces import Symmetric
from depthmodel.language.margin import Margin, Operand, Term
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import ArrayLayout
from depthmodel.utilities.tolerances import EPSILON

# The most entries that a slack which differs by sample may have under "min", where each step can take many
# solves.
MAX_PER_SAMPLE_SLACK = 20_000
# While the matrix of such a slack is built, this many of its entries are held densely at once: 16 MB.
_BLOCK_ENTRIES = 2**21
# The products in an outer product must be above this, which leaves float64 some range for smaller entries.
_MIN_PRODUCT = 1e-303
# The products in an outer product must be below this, so that their sums do not overflow.
_MAX_PRODUCT = 1e306
# About this many rows are looked at to find the size of a factor, so that the check is fast for large data.
_SAMPLED_ROWS = 1000
# A slack is shared if its rows at a random point agree within this relative error.
_SAME_ROWS_RTOL = 4 * EPSILON


class MarginParts:
    """The terms of a margin, evaluated at the parameters' current values and sorted by kind.

    Attributes
    ----------
    reads_as_stored : bool
        Whether the numbers are taken exactly as they are stored. If not, their rounding error is estimated.
    count, size : int
        The number of samples, and the length of the flat direction.
    terms, shared, shared_error
        The fixed part of the margin, as in `Influences`.
    shared_maps : list of LinearMap
        The shift that each term with a shared slack adds to every influence.
    per_sample : sparse matrix or None
        The map from the flat slack to what it adds to the influences, one sample after another.
    labels : LabelOrder
        The order of the labelled samples and coordinates.
    has_merged_entries : bool
        Whether `depthmodel.data` made some entries equal because they seemed to differ only by rounding.
    plain_influences : list of Data
        The per-sample arrays that came without an error bound, each with the bound that was estimated for it.
    noise_rows : set of int
        The samples whose whole influence was taken for rounding noise.
    noise_dimensions : int
        The number of directions along which the influences were taken for rounding noise.
    uncertain_rows : list of int
        The samples whose influence is largely noise, but was not set to zero.
    """

    def __init__(
        self,
        margin: Margin,
        directions: DirectionLayout,
        slacks: VariableLayout | None,
        reads_as_stored: bool,
        defends: bool,
    ) -> None:
        self._defends = defends
        self.reads_as_stored = reads_as_stored
        self.directions = directions
        self.slacks = slacks
        self.size = directions.size
        self.count = _sample_count(margin)

        self.terms: list[DenseTerm | OuterTerm] = []
        self.shared = np.zeros(self.size)
        self.shared_error = np.zeros(self.size)
        self.shared_maps: list[LinearMap] = []
        self.per_sample: scipy.sparse.csr_array | None = None

        self.has_merged_entries = False
        self.plain_influences: list[Data] = []
        self.noise_rows: set[int] = set()
        self.noise_dimensions = 0
        self.uncertain_rows: list[int] = []

        # Projecting onto a curved manifold's tangent space mixes the coordinates, which widens the errors.
        self._has_inexact_projection = any(
            not tangent.has_exact_projection for _, tangent in directions.blocks
        )
        # The latest outer product that an intercept could extend, and the user's array for its right factor.
        self._last_outer: OuterTerm | None = None
        self._last_right_source: Array | None = None

        # A labelled point fixes the order of its direction's entries, before any influence can.
        self.labels = LabelOrder()
        for where, tangent in directions.blocks:
            point = tangent.labelled_point
            if point is not None:
                for axis in range(-point.ndim, 0):
                    self.labels.match(point, axis, self._axis_key(where, axis))
        for term in margin.terms:
            self._add_term(term)
        for offset in margin.offsets:
            assert directions.length is not None
            self._add_term(Term(directions.length, 0, offset.summand))

    def influences(self) -> Influences:
        """Return the fixed part of the margin."""
        # `Influences` needs at least one term, so a margin without per-sample data gets a column of zeros.
        terms = self.terms or [DenseTerm(slice(0, 1), data(np.zeros((self.count, 1))))]
        first = terms[0]
        is_whole_margin = len(terms) == 1 and not self.shared.any() and self.slacks is None
        if is_whole_margin and isinstance(first, OuterTerm) and first.right.shape[1] == 1:
            # The right factor multiplies a sample's whole margin, so only its sign matters. That sign is
            # trusted, since `Data` has already made a sum zero if it was within its error.
            terms = [replace(first, right=replace(first.right, rtol=0.0, atol=0.0))]
        return Influences(self.count, self.size, terms, self.shared, self.shared_error)

    def shared_map(self) -> LinearMap:
        """Return the map from the flat slack to the shift that it adds to every influence."""
        if self.shared_maps:
            return LinearMap.sum(self.shared_maps)
        assert self.slacks is not None
        slack_size = self.slacks.size
        return LinearMap(lambda s: np.zeros((len(s), self.size)), lambda z: np.zeros((len(z), slack_size)))

    def in_sample_order(self, array: Data) -> Data:
        """Check that an array has one row per sample, and order its rows as the first labelled array does."""
        if len(array) != self.count:
            raise DeclarationError(
                f"{array.name} has {len(array)} rows, but the margin has {self.count} samples. "
                "Pass one row per sample."
            )
        return self.labels.match(array, 0)

    def _read(self, array: Data) -> Data:
        """Return an array as it was stored if that is asked for. Otherwise note any merged entries."""
        if self.reads_as_stored:
            return as_stored(array)
        self.has_merged_entries |= is_guessed(array)
        return array

    def _block_of(self, term: Term) -> tuple[slice, ArrayLayout]:
        """Return the coordinates of the flat direction on which a term acts, and their layout as an array."""
        columns = self.directions.slices[term.direction.id, term.part]
        return columns, term.direction.tangent_spaces[term.part].layout

    def entry_labels(self) -> dict[int, list[Any]]:
        """Return, by each direction's id, the labels of each of its axes, or None for an axis without any."""
        labels = {}
        for direction in self.directions.directions:
            if not direction.is_product:
                columns = self.directions.slices[direction.id, 0]
                keys = [self._axis_key(columns, axis) for axis in range(-direction.ndim, 0)]
                labels[direction.id] = [self.labels.labels_of(key) for key in keys]
        return labels

    def _axis_key(self, columns: slice, axis: int) -> tuple[int, int]:
        """Return the key under which `labels` records the order of one axis of a block."""
        tangent = next(tangent for where, tangent in self.directions.blocks if where == columns)
        if isinstance(tangent, Symmetric):
            axis = -1  # Both axes of a symmetric matrix have the same order.
        return columns.start, axis

    def _add_term(self, term: Term) -> None:
        """Add one term of the margin to the place where it belongs."""
        multiplier = self._product_of_multipliers(term)
        first = term.summand.factors[0]
        if self._is_intercept_of_last_outer(term, multiplier):
            self._add_intercept(term, multiplier)
        elif len(term.summand.factors) == 2:
            self._add_outer(term, multiplier)
        elif isinstance(first.content, Data):
            self._add_array(term, first, multiplier)
        else:
            self._add_expression(term, first.content, multiplier)

    def _product_of_multipliers(self, term: Term) -> Data | None:
        """Return the product of a term's multipliers, as a scalar or by sample, or None if it has none."""
        product = None
        for multiplier in term.summand.multipliers:
            if isinstance(multiplier, Data):
                value = self._read(multiplier)
            else:
                value = data(np.reshape(multiplier.value, ()))
            if value.ndim:
                value = self.in_sample_order(value)
            if product is None:
                product = value
            else:
                product = product * value
        return product

    def _add_expression(self, term: Term, influence: cp.Expression, multiplier: Data | None) -> None:
        """Add an affine CVXPY expression: its constants as data, and its linear part as a slack."""
        for factor, expression in summands(influence, self.slacks, not term.is_shared):
            if multiplier is None:
                total_multiplier = data(factor)
            else:
                total_multiplier = multiplier * factor
            constant = data(evaluate(expression), f"The influence in {term}")
            if np.any(constant.value):
                self._add_array(term, Operand(constant, has_known_error=False), total_multiplier)
            if expression.variables():
                self._add_slack(term, expression, total_multiplier.value)

    def _add_array(self, term: Term, operand: Operand, multiplier: Data | None) -> None:
        """Add an array to `shared` if it and its multiplier have no sample axis, and else as a term."""
        columns, layout = self._block_of(term)
        array = self._read(operand.content)
        is_shared = operand.content.ndim == len(layout.shape)
        for axis in range(-len(layout.shape), 0):
            array = self.labels.match(array, axis, self._axis_key(columns, axis))
        if is_shared:
            array = _as_real_rows(array.reshape(1, -1), layout, term)
            if not (operand.has_known_error or self.reads_as_stored):
                # Unless the array is exact, assume that it has the error of a computed result.
                array = replace(array, rtol=array.rtol and max(array.rtol, COMPUTED_RTOL))
        else:
            array = _as_real_rows(self.in_sample_order(array), layout, term)
            array = self._with_error_bound(array, operand.has_known_error)
        array = _multiply_rows(array, multiplier)
        if is_shared and (multiplier is None or multiplier.ndim == 0):
            self.shared[columns] += array.value[0]
            self.shared_error[columns] += (array.error + EPSILON * np.abs(array.value))[0]
        else:
            self.terms.append(DenseTerm(columns, array))

    def _add_outer(self, term: Term, multiplier: Data | None) -> None:
        """Add an outer product as its two factors, or multiplied out if it or its direction is complex."""
        columns, layout = self._block_of(term)
        left_operand, right_operand = term.summand.factors
        left = self._read_factor(term, left_operand, self._axis_key(columns, -len(layout.shape)))
        right = self._read_factor(term, right_operand, self._axis_key(columns, -1))
        if left_operand.content.ndim == 1 and right_operand.content.ndim == 2:
            # A vector only scales the rows of the other factor, and `OuterTerm` expects it on the right.
            left, right = right, left
            right_operand = left_operand
        right = _multiply_rows(right, multiplier)
        _check_range(left, right, term)
        if layout.is_complex or np.iscomplexobj(left.value) or np.iscomplexobj(right.value):
            product = left[:, :, None] * right[:, None, :]
            self.terms.append(DenseTerm(columns, _as_real_rows(product, layout, term)))
            return
        outer = OuterTerm(columns, left, right)
        self.terms.append(outer)
        if multiplier is None and isinstance(right_operand.content, Data):
            self._last_outer = outer
            self._last_right_source = right_operand.content.value

    def _read_factor(self, term: Term, operand: Operand, axis_key: tuple[int, int]) -> Data:
        """Return a factor of an outer product as a matrix with a row per sample, and with an error bound."""
        rows = operand.content
        if not isinstance(rows, Data):
            rows = data(evaluate(rows), str(term))
        rows = self.in_sample_order(self._read(rows))
        if rows.ndim == 2:
            rows = self.labels.match(rows, 1, axis_key)
        else:
            rows = rows.reshape(-1, 1)
        if np.iscomplexobj(rows.value):
            return rows
        return self._with_error_bound(rows, operand.has_known_error)

    def _is_intercept_of_last_outer(self, term: Term, multiplier: Data | None) -> bool:
        """Tell whether a term repeats the right factor of the outer product before it, in the next block.

        A regression with an intercept has that form: ``inner(V, outer(X, r)) + inner(v, r)``.
        """
        last = self._last_outer
        if last is None or self.terms[-1] is not last:
            return False
        columns, layout = self._block_of(term)
        content = term.summand.factors[0].content
        is_next_block = last.columns.stop == columns.start
        is_real_array = len(term.summand.factors) == 1 and not term.is_shared and not layout.is_complex
        is_same_array = isinstance(content, Data) and content.value is self._last_right_source
        has_scalar_multiplier = multiplier is None or not multiplier.ndim
        return is_next_block and is_real_array and is_same_array and has_scalar_multiplier

    def _add_intercept(self, term: Term, multiplier: Data | None) -> None:
        """Merge an intercept into the last outer product, as a constant column of its left factor.

        The error of the right factor is then counted once, and not in two terms.
        """
        last = self._last_outer
        assert last is not None
        column = np.full((self.count, 1), 1.0 if multiplier is None else multiplier.value)
        atol = last.left.atol
        if np.ndim(atol):
            atol = np.hstack([np.broadcast_to(atol, last.left.shape), 0 * column])
        left = Data(np.hstack([last.left.value, column]), last.left.rtol, atol, (None, None), last.left.name)
        columns, _ = self._block_of(term)
        self.terms[-1] = OuterTerm(slice(last.columns.start, columns.stop), left, last.right)

    def _with_error_bound(self, rows: Data, has_known_error: bool) -> Data:
        """Widen the error bound of a matrix by the noise that its numbers show, and record those guesses."""
        if self.reads_as_stored:
            return rows
        # Rows that lie in a subspace up to rounding hold only noise in the directions across it.
        rows, noise_dimensions, uncertain_rows = with_subspace_noise(rows, has_known_error)
        self.noise_dimensions += noise_dimensions
        self.uncertain_rows += uncertain_rows
        if has_known_error:
            return rows
        estimated, noise_rows = with_estimated_error(rows, self._has_inexact_projection)
        self.noise_rows.update(noise_rows.tolist())
        self.plain_influences.append(estimated)
        return estimated

    def _add_slack(self, term: Term, expression: cp.Expression, multiplier: Array) -> None:
        """Add the linear part of an expression. It is a shared slack if it is the same for all samples."""
        assert self.slacks is not None
        columns, layout = self._block_of(term)
        _check_real(expression.is_complex(), layout, term)
        has_sample_axis = len(expression.shape) > len(layout.shape)
        if multiplier.ndim or (has_sample_axis and not _has_equal_rows(expression, self.slacks)):
            self._add_per_sample_slack(term, expression, multiplier)
            return
        linear = linear_map(expression, self.slacks)
        if has_sample_axis:
            # All rows are equal, so the first one stands for them.
            linear = linear.then(lambda a: a[:, 0], lambda z: _in_first_row(z, expression.shape))
        # The adjoint of taking a block out of the flat direction puts the shift into that block.
        block = block_map(layout, columns, self.size)
        linear = linear.then(block.adjoint, block.forward)
        self.shared_maps.append(linear.times(multiplier))

    def _add_per_sample_slack(self, term: Term, expression: cp.Expression, multiplier: Array) -> None:
        """Add the linear part of an expression to the matrix `per_sample`."""
        assert self.slacks is not None
        columns, layout = self._block_of(term)
        slack_size = self.slacks.size
        if not self._defends:
            check_size((slack_size,), "A slack that differs by sample", MAX_PER_SAMPLE_SLACK)
        linear = linear_map(expression, self.slacks)
        factors = np.reshape(multiplier, (-1, 1))

        def put_into_block(images: Array) -> Array:
            flat = np.zeros((len(images), self.count, self.size))
            flat[:, :, columns] = layout.flatten(images).reshape(len(images), -1, layout.size) * factors
            return flat

        def take_from_block(flat: Array) -> Array:
            return (flat[:, :, columns] * factors).reshape(len(flat), *expression.shape)

        linear = linear.then(put_into_block, take_from_block)
        # Try first the fast way, which works if each entry of the slack affects one sample at most.
        matrix = None
        if not layout.is_complex and expression.size == self.count * layout.size:
            matrix = matrix_by_rows(linear, (self.count, self.size))
        if matrix is None:
            shape = (slack_size, self.count, self.size)
            check_size(shape, "The map of a slack that differs by sample", MAX_PROBED_ENTRIES)
            matrix = _matrix_by_columns(linear, slack_size, self.count * self.size)
        if self.per_sample is None:
            self.per_sample = matrix
        else:
            self.per_sample = self.per_sample + matrix


def _matrix_by_columns(linear: LinearMap, input_size: int, output_size: int) -> scipy.sparse.csr_array:
    """Return the sparse matrix of any map, by applying it to a block of coordinate vectors at a time."""
    step = max(_BLOCK_ENTRIES // output_size, 1)
    blocks = []
    for start in range(0, input_size, step):
        images = linear.forward(np.eye(min(step, input_size - start), input_size, start))
        blocks.append(scipy.sparse.csr_array(images.reshape(len(images), -1)))
    return scipy.sparse.csr_array(scipy.sparse.vstack(blocks).T)


def _sample_count(margin: Margin) -> int:
    """Return the number of samples, on which all terms with a sample axis must agree."""
    counts = {term.summand.shape[0]: term for term in margin.summands if not term.is_shared}
    if not counts:
        raise DeclarationError(
            "No term of the margin has a sample axis. Give one the shape (n, *direction.shape)."
        )
    if len(counts) > 1:
        listed = " but ".join(f"{term} has {count}" for count, term in counts.items())
        raise DeclarationError(
            f"The terms differ in their number of samples: {listed}. Use the same rows in all."
        )
    return next(iter(counts))


def _multiply_rows(array: Data, multiplier: Data | None) -> Data:
    """Multiply a matrix by a scalar or by one number per row. A scalar 1 is skipped, to add no error."""
    if multiplier is None or (multiplier.ndim == 0 and multiplier.value == 1):
        return array
    return array * multiplier.reshape(-1, 1)


def _as_real_rows(array: Data, layout: ArrayLayout, term: Term) -> Data:
    """Flatten each sample's influence. For a complex direction, the imaginary parts follow the real parts."""
    _check_real(np.iscomplexobj(array.value), layout, term)
    if array.ndim != 2:
        array = array.reshape(len(array), -1)
    if not layout.is_complex:
        return array
    value = np.hstack([array.value.real, array.value.imag])
    return Data(value, array.rtol, np.tile(array.error, 2), (array.labels[0], None), array.name)


def _check_real(is_complex: bool, layout: ArrayLayout, term: Term) -> None:
    if is_complex and not layout.is_complex:
        raise DeclarationError(
            f"In {term}, the influence is complex and the direction is real. Use a complex manifold."
        )


def _check_range(left: Data, right: Data, term: Term) -> None:
    """Raise `InputError` if the largest products of two factors, in a sample of rows, are out of range."""
    left_size = _largest_sampled_entry(left)
    right_size = _largest_sampled_entry(right)
    if left_size and right_size and not _MIN_PRODUCT < left_size * right_size < _MAX_PRODUCT:
        raise InputError(f"The products in {term} leave the range of float64. Change the units of the data.")


def _largest_sampled_entry(factor: Data) -> float:
    step = max(len(factor) // _SAMPLED_ROWS, 1)
    return float(np.abs(factor.value[::step]).max())


def _has_equal_rows(expression: cp.Expression, slacks: VariableLayout) -> bool:
    """Tell whether the linear part of an expression is the same for all samples, at a random slack."""
    (image,) = linear_values(expression, slacks, [trial_point(slacks)])
    return bool((np.abs(image - image[0]) <= _SAME_ROWS_RTOL * np.abs(image)).all())


def _in_first_row(arrays: Array, shape: tuple[int, ...]) -> Array:
    """Make each of some arrays the first row of an array of this `shape` that is otherwise zero."""
    result = np.zeros((len(arrays), *shape), dtype=arrays.dtype)
    result[:, 0] = arrays
    return result
