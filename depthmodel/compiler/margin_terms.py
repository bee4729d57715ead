"""Sort the terms of a margin into fixed influences and slack maps."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler import linear_maps
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influences import DenseTerm, Influences, OuterTerm
from depthmodel.compiler.linear_maps import MAX_PROBED_ENTRIES, LinearMap, block_map, linear_map, summands
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.data import Data, LabelOrder, data
from depthmodel.inputs.inherited_error import with_estimated_error, with_visible_noise
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.inputs.stored_values import as_stored, is_guessed
from depthmodel.language.geometry.subspaces import Symmetric
from depthmodel.language.margin import Margin, Operand, Term
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import ArrayLayout
from depthmodel.utilities.tolerances import EPSILON

MAX_PER_SAMPLE_SLACK = 20_000  # Its map is applied to each entry in turn.
_BLOCK_ENTRIES = 2**21  # That many entries of its images are held densely at once: 16 MB.
_PRODUCT_RANGE = (1e-303, 1e306)  # That of float64, less room for sums and for smaller entries.
_SAMPLED_ROWS = 1000  # Enough to show the size of a factor.


class MarginParts:
    """Collects the terms of a margin at the parameters' current values.

    Unless it reads them `as_stored`, it estimates their rounding, and keeps a record of what it guessed.
    """

    def __init__(
        self, margin: Margin, directions: DirectionLayout, slacks: VariableLayout | None, as_stored: bool
    ) -> None:
        self.as_stored = as_stored
        self.has_merged_entries = False
        self.plain_influences: list[Data] = []
        self.directions, self.slacks, self.size = directions, slacks, directions.size
        self.count = _sample_count(margin)
        self.curved = any(not tangent.is_exact for _, tangent in directions.blocks)
        self.terms: list[DenseTerm | OuterTerm] = []
        self.offset, self.offset_error = np.zeros(self.size), np.zeros(self.size)
        self.shared_maps: list[LinearMap] = []
        self.per_sample: scipy.sparse.csr_array | None = None
        self.noise_rows, self.noisy_axes = set[int](), 0
        self.unsure_rows: list[int] = []
        self.labels = LabelOrder()
        self._last_outer: tuple[Any, Any] = None, None
        for where, tangent in directions.blocks:
            if (point := tangent.labelled_point) is not None:
                for axis in range(-point.ndim, 0):
                    self.labels.match(point, axis, self._meaning(where, axis))
        for term in margin.summands:
            self._add(term)

    def influences(self) -> Influences:
        """Return the fixed part."""
        terms = self.terms or [DenseTerm(slice(0, 1), data(np.zeros((self.count, 1))))]
        lone = terms[0]
        alone = len(terms) == 1 and not self.offset.any() and self.slacks is None
        if alone and isinstance(lone, OuterTerm) and lone.right.shape[1] == 1:
            # The error of a common factor cannot change the sign of a margin.
            terms = [replace(lone, right=replace(lone.right, rtol=0.0, atol=0.0))]
        return Influences(self.count, self.size, terms, self.offset, self.offset_error)

    def shared_map(self) -> LinearMap:
        """Return what the slack adds to every influence."""
        size = self.slacks.size if self.slacks else 0
        zero = LinearMap(lambda s: np.zeros((len(s), self.size)), lambda z: np.zeros((len(z), size)))
        maps = self.shared_maps or [zero]
        return maps[0] if len(maps) == 1 else LinearMap.sum(maps)

    def by_sample(self, array: Data) -> Data:
        """Put an array's rows in the order of the first labelled array."""
        if len(array) != self.count:
            raise DeclarationError(
                f"{array.name} has {len(array)} rows, but the margin has {self.count} samples. "
                "Pass one row per sample."
            )
        return self.labels.match(array, 0)

    def _read(self, array: Data) -> Data:
        """Take note of any guess that an array rests on, or undo it."""
        if self.as_stored:
            return as_stored(array)
        self.has_merged_entries |= is_guessed(array)
        return array

    def _add(self, term: Term) -> None:
        multiplier = None
        for given in term.summand.multipliers:
            value = self._read(given) if isinstance(given, Data) else data(np.reshape(given.value, ()))
            value = self.by_sample(value) if value.ndim else value
            multiplier = value if multiplier is None else multiplier * value
        first = term.summand.factors[0]
        if self._continues_outer(term, multiplier):
            self._extend_outer(term, multiplier)
        elif len(term.summand.factors) == 2:
            self._add_outer(term, multiplier)
        elif isinstance(first.content, Data):
            self._add_array(term, first, multiplier)
        else:
            for factor, expression in summands(first.content, self.slacks, not term.is_shared):
                scaled = data(factor) if multiplier is None else multiplier * factor
                constant = Operand(data(trees.evaluate(expression), f"The influence in {term}"), False)
                if np.any(constant.content.value):
                    self._add_array(term, constant, scaled)
                if expression.variables():
                    self._add_slack(term, expression, scaled.value)

    def _place(self, term: Term) -> tuple[slice, ArrayLayout]:
        columns = self.directions.slices[term.direction.id, term.part]
        return columns, term.direction.tangent_spaces[term.part].layout

    def _meaning(self, columns: slice, axis: int) -> tuple[int, int]:
        """Name an axis of a direction, for its labels. A symmetric matrix has one order for both."""
        tangent = next(tangent for where, tangent in self.directions.blocks if where == columns)
        return columns.start, -1 if isinstance(tangent, Symmetric) else axis

    def _add_array(self, term: Term, operand: Operand, multiplier: Data | None) -> None:
        columns, layout = self._place(term)
        array, shared = self._read(operand.content), operand.content.ndim == len(layout.shape)
        for axis in range(-len(layout.shape), 0):
            array = self.labels.match(array, axis, self._meaning(columns, axis))
        array = _real_rows(array.reshape(1, -1) if shared else self.by_sample(array), layout, term)
        if not shared:
            array = self._with_errors(array, operand.tracked)
        elif not (operand.tracked or self.as_stored):
            array = replace(array, rtol=array.rtol and max(array.rtol, COMPUTED_RTOL))
        array = _scaled(array, multiplier)
        if shared and (multiplier is None or multiplier.ndim == 0):
            self.offset[columns] += array.value[0]
            self.offset_error[columns] += (array.error + EPSILON * np.abs(array.value))[0]
        else:
            self.terms.append(DenseTerm(columns, array))

    def _add_outer(self, term: Term, multiplier: Data | None) -> None:
        columns, layout = self._place(term)
        factors = []
        for operand, axis in zip(term.summand.factors, (-len(layout.shape), -1)):
            rows, meaning = operand.content, self._meaning(columns, axis)
            rows = rows if isinstance(rows, Data) else data(trees.evaluate(rows), str(term))
            rows = self.by_sample(self._read(rows))
            rows = self.labels.match(rows, 1, meaning) if rows.ndim == 2 else rows.reshape(-1, 1)
            factors.append(rows if np.iscomplexobj(rows.value) else self._with_errors(rows, operand.tracked))
        swapped = [operand.content.ndim for operand in term.summand.factors] == [1, 2]
        left, right = factors[::-1] if swapped else factors
        right = _scaled(right, multiplier)
        _check_range(left, right, term)
        if layout.is_complex or np.iscomplexobj(left.value) or np.iscomplexobj(right.value):
            product = left[:, :, None] * right[:, None, :]
            self.terms.append(DenseTerm(columns, _real_rows(product, layout, term)))
        else:
            self.terms.append(OuterTerm(columns, left, right))
            source = term.summand.factors[0 if swapped else 1].content
            if multiplier is None and isinstance(source, Data):
                self._last_outer = self.terms[-1], source.value

    def _continues_outer(self, term: Term, multiplier: Data | None) -> bool:
        """Tell whether a term is the right factor of the outer product before it, as an intercept's is."""
        (last, source), content = self._last_outer, term.summand.factors[0].content
        columns, layout = self._place(term)
        is_next = bool(self.terms) and self.terms[-1] is last and last.columns.stop == columns.start
        is_plain = len(term.summand.factors) == 1 and not term.is_shared and not layout.is_complex
        is_same = isinstance(content, Data) and content.value is source
        return is_next and is_plain and is_same and (multiplier is None or not multiplier.ndim)

    def _extend_outer(self, term: Term, multiplier: Data | None) -> None:
        """Give the left factor a constant column, so that the right factor's error is counted once."""
        last = self._last_outer[0]
        column = np.full((self.count, 1), 1.0 if multiplier is None else multiplier.value)
        atol = last.left.atol
        if np.ndim(atol):
            atol = np.hstack([np.broadcast_to(atol, last.left.shape), 0 * column])
        left = Data(np.hstack([last.left.value, column]), last.left.rtol, atol, (None, None), last.left.name)
        self.terms[-1] = OuterTerm(slice(last.columns.start, self._place(term)[0].stop), left, last.right)

    def _with_errors(self, rows: Data, is_tracked: bool) -> Data:
        """Complete the error bound of a matrix from what its numbers show."""
        if self.as_stored:
            return rows
        rows, noisy_axes, unsure_rows = with_visible_noise(rows, is_tracked)
        self.noisy_axes += noisy_axes
        self.unsure_rows += unsure_rows
        if is_tracked:
            return rows
        estimated, noise = with_estimated_error(rows, self.curved)
        self.noise_rows.update(noise.tolist())
        self.plain_influences.append(estimated)
        return estimated

    def _add_slack(self, term: Term, expression: cp.Expression, multiplier: Array) -> None:
        assert self.slacks is not None
        columns, layout = self._place(term)
        _check_real(expression.is_complex(), layout, term)
        has_rows = len(expression.shape) > len(layout.shape)
        if multiplier.ndim or (has_rows and not _is_same_in_rows(expression, self.slacks)):
            return self._add_per_sample(term, expression, multiplier)
        linear = linear_map(expression, self.slacks)
        if has_rows:
            linear = linear.then(lambda a: a[:, 0], lambda z: _in_first_row(z, expression.shape))
        block = block_map(layout, columns, self.size)
        linear = linear.then(block.adjoint, block.forward)
        self.shared_maps.append(linear.then(lambda a: a * multiplier, lambda z: z * multiplier))

    def _add_per_sample(self, term: Term, expression: cp.Expression, multiplier: Array) -> None:
        assert self.slacks is not None
        (columns, layout), size = self._place(term), self.slacks.size
        check_size((size,), "A slack that differs by sample", MAX_PER_SAMPLE_SLACK)
        shape = (size, self.count, self.size)
        check_size(shape, "The map of a slack that differs by sample", MAX_PROBED_ENTRIES)
        linear = linear_map(expression, self.slacks)
        factors = np.reshape(multiplier, (-1, 1))

        def place(images: Array) -> Array:
            flat = np.zeros((len(images), self.count, self.size))
            flat[:, :, columns] = layout.flatten(images).reshape(len(images), -1, layout.size) * factors
            return flat

        def take(flat: Array) -> Array:
            return (flat[:, :, columns] * factors).reshape(len(flat), *expression.shape)

        linear = linear.then(place, take)
        matrix = None
        if not layout.is_complex and expression.size == self.count * layout.size:
            matrix = linear_maps.matrix_by_rows(linear, (self.count, self.size))
        if matrix is None:
            blocks, step = [], max(_BLOCK_ENTRIES // (self.count * self.size), 1)
            for start in range(0, size, step):
                images = linear.forward(np.eye(min(step, size - start), size, start))
                blocks.append(scipy.sparse.csr_array(images.reshape(len(images), -1)))
            matrix = scipy.sparse.csr_array(scipy.sparse.vstack(blocks).T)
        self.per_sample = matrix if self.per_sample is None else self.per_sample + matrix


def _sample_count(margin: Margin) -> int:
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


def _scaled(array: Data, multiplier: Data | None) -> Data:
    if multiplier is None or (multiplier.ndim == 0 and multiplier.value == 1):
        return array
    return array * multiplier.reshape(-1, 1)


def _real_rows(array: Data, layout: ArrayLayout, term: Term) -> Data:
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
    sizes = [float(np.abs(f.value[:: max(len(f) // _SAMPLED_ROWS, 1)]).max()) for f in (left, right)]
    if all(sizes) and not _PRODUCT_RANGE[0] < sizes[0] * sizes[1] < _PRODUCT_RANGE[1]:
        raise InputError(f"The products in {term} leave the range of float64. Change the units of the data.")


def _is_same_in_rows(expression: cp.Expression, slacks: VariableLayout) -> bool:
    (image,) = linear_maps.linear_values(expression, slacks, [linear_maps.trial_point(slacks)])
    return bool((np.abs(image - image[0]) <= 4 * EPSILON * np.abs(image)).all())


def _in_first_row(arrays: Array, shape: tuple[int, ...]) -> Array:
    result = np.zeros((len(arrays), *shape), dtype=arrays.dtype)
    result[:, 0] = arrays
    return result
