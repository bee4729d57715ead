"""Where some inputs lie in an epigraph, and the subgradients there.

Those come from the multipliers that are complementary to the conic slack, and meet the dual equalities.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.derivation.cones import Cone
from depthmodel.derivation.elimination import general_solution
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.failures import NoFace, NoSubgradient
from depthmodel.derivation.names import Name
from depthmodel.derivation.newton_refinement import polished
from depthmodel.derivation.sparse_arrays import (
    largest_terms,
    picking,
    product,
    row_scaling,
    stacked,
    used_columns,
)
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices
from depthmodel.utilities.tolerances import DEPENDENCE, NEGLIGIBLE, PRODUCT_ROUNDING, SUM_ROUNDING

_CONIC_NOISE = 1e-8  # What Clarabel can leave of a zero, at size 1.
_SIMPLEX_RANGE = 1e12  # HiGHS takes far larger numbers for infinite.
_FREE, _NONNEGATIVE, _CURVED = range(3)  # In the order in which multipliers are best eliminated.


class Inputs(NamedTuple):
    """Numbers, with the size of a change that matters in each, and its rounding error."""

    values: Array
    sizes: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Face:
    """The subgradients ``heads @ slopes + free @ spread`` of the outputs, weighted by ``heads``.

    Attributes
    ----------
    multipliers : csr_array
        Takes the heads and the free numbers, end to end, to the multipliers.
    nonnegative : ndarray
    cones : list of Cone
        What the multipliers must meet.
    misses : ndarray
        A step puts the inputs on the face if ``spread @ step == misses``.
    heights : ndarray
        The value at the inputs of each output's tangent on the face.
    """

    slopes: csr_array
    spread: csr_array
    multipliers: csr_array
    nonnegative: Array
    cones: list[Cone]
    misses: Array
    heights: Array


class Position:
    """The least point of an epigraph above some inputs.

    Attributes
    ----------
    is_found : bool
        False if the solver found no such point within the tolerance.
    gaps : ndarray
        How far each linear row is from zero, relative to the sizes of the inputs.
    levels : list of ndarray
        The same for the levels of each curved cone.
    """

    def __init__(self, epigraph: Epigraph, inputs: Inputs, name: Name, tolerance: float) -> None:
        self.epigraph, self.name, conic = epigraph, name, epigraph.conic
        self._on_inputs = conic.matrix[:, : epigraph.width]
        rows, columns = epigraph.labels
        least, units = self._block_sizes(inputs)
        self._row_units, input_units = units[rows], units[columns[: epigraph.width]]
        self._output_units = units[columns[epigraph.width :][: epigraph.outputs]]
        # Cones keep their shape under scaling, so each block is brought to size 1 by its target alone.
        self._target, self._inputs = conic.target / self._row_units, inputs.values / input_units
        z = self._lowest(inputs.sizes / input_units, tolerance) if epigraph.needs_solve else self._inputs
        self.is_found = z is not None
        if z is None:
            return
        self._z, slack = z, self._target - conic.matrix @ z
        errors = abs(self._on_inputs) @ (inputs.errors / input_units)
        errors += PRODUCT_ROUNDING * (abs(conic.matrix) @ np.abs(z) + np.abs(self._target))
        if epigraph.needs_solve and not conic.is_polyhedral:
            errors += _CONIC_NOISE
        sizes = largest_terms(self._on_inputs, inputs.sizes / input_units)
        sizes = np.where(sizes > 0, sizes, largest_terms(conic.matrix) * (least / units)[rows])
        self.gaps, self.levels = relative_gaps(slack, errors, sizes), []
        self.gaps[conic.zero] = -np.abs(self.gaps[conic.zero])
        for cone in epigraph.cones:
            own = sizes[cone.rows]
            size = own[own > 0].min() if own.any() else 0.0
            self.levels.append(relative_gaps(cone.levels(slack[cone.rows]), errors[cone.rows].sum(), size))
            self.gaps[cone.rows] = np.inf

    @property
    def distances(self) -> Array:
        """All gaps and levels."""
        return np.concatenate([self.gaps, *self.levels])

    def _block_sizes(self, inputs: Inputs) -> tuple[Array, Array]:
        """Return the least size of each block's inputs, and the unit in which to solve the block."""
        (rows, columns), conic = self.epigraph.labels, self.epigraph.conic
        own, count = columns[: self.epigraph.width], max(rows.max(initial=0), columns.max()) + 1
        least, largest = np.full(count, np.inf), np.zeros(count)
        np.minimum.at(least, own, np.where(inputs.sizes > 0, inputs.sizes, np.inf))
        np.maximum.at(largest, own, np.abs(inputs.values))
        np.maximum.at(largest, rows, np.abs(conic.target) / np.maximum(largest_terms(conic.matrix), 1))
        least = np.where(np.isfinite(least), least, np.where(largest > 0, largest, 1))
        return least, np.maximum(least, largest / _SIMPLEX_RANGE if conic.is_polyhedral else largest)

    def _lowest(self, sizes: Array, tolerance: float) -> Array | None:
        """Solve, with as little leeway as puts the inputs in the domain."""
        for share in (0, 1e-3, 1e-2, 1e-1, 1):
            if (z := self.epigraph.lowest(self._target, self._inputs, share * tolerance * sizes)) is not None:
                return z
        return None

    def face(self, threshold: float) -> Face:
        """Return the subgradients, with every gap and level up to `threshold` taken as zero."""
        epigraph, conic, outputs = self.epigraph, self.epigraph.conic, self.epigraph.outputs
        tight = np.r_[conic.zero, conic.nonnegative[self.gaps[conic.nonnegative] <= threshold]]
        counts = [int((levels <= threshold).sum()) for levels in self.levels]
        faces = [(cone, zeros) for cone, zeros in zip(epigraph.cones, counts) if zeros]
        z = self._polished(tight, faces) if epigraph.needs_solve else self._z
        normals, kinds, cones = self._normals(self._target - conic.matrix @ z, tight, faces)

        own = csr_array(conic.matrix[:, epigraph.width :].T)
        heads = picking(np.arange(outputs), own.shape[0]).T
        system = row_scaling(own) @ csr_array(scipy.sparse.hstack([heads, product(own, normals, DEPENDENCE)]))
        solution = general_solution(system, outputs, np.r_[np.zeros(outputs), kinds])
        if solution is None:
            raise NoSubgradient(self.name)
        multipliers = solution[outputs:]
        is_fixed = (np.diff(multipliers[:, outputs:].indptr) == 0) & (kinds == _NONNEGATIVE)
        if (multipliers[np.flatnonzero(is_fixed)].data < -NEGLIGIBLE).any():
            raise NoFace(self.name)
        duals = csr_array(product(normals, multipliers, DEPENDENCE).T)
        gradients = product(duals, self._on_inputs, DEPENDENCE)

        # A block whose free numbers change no subgradient is smooth, and needs none of them.
        labels = epigraph.labels[0]
        blocks = labels[duals.indices[duals.indptr[outputs:-1]]]
        kinked = blocks[np.diff(gradients.indptr)[outputs:] > 0]
        free = outputs + np.flatnonzero(np.isin(blocks, kinked))
        multipliers = multipliers[:, np.r_[np.arange(outputs), free]]
        is_open = used_columns(csr_array(multipliers[:, outputs:].T))
        slack = (self._target - conic.matrix @ np.r_[self._inputs, z[epigraph.width :]]) * self._row_units
        return Face(
            slopes=gradients[:outputs],
            spread=gradients[free],
            multipliers=multipliers,
            nonnegative=np.flatnonzero(is_open & (kinds == _NONNEGATIVE)),
            cones=[cone for cone in cones if is_open[cone.rows].any()],
            misses=duals[free] @ slack,
            heights=z[epigraph.width :][:outputs] * self._output_units - duals[:outputs] @ slack,
        )

    def _polished(self, tight: Array, faces: list[tuple[Cone, int]]) -> Array:
        epigraph, (row_labels, column_labels), z = self.epigraph, self.epigraph.labels, self._z.copy()
        by_block: dict[int, list[tuple[Cone, int]]] = {}
        for cone, zeros in faces:
            by_block.setdefault(row_labels[cone.rows[0]], []).append((cone, zeros))
        for label, own in by_block.items():
            if all(cone.is_flat(zeros) for cone, zeros in own):
                continue
            rows, columns = np.flatnonzero(row_labels == label), np.flatnonzero(column_labels == label)
            is_input = columns < epigraph.width
            found = polished(
                matrix=epigraph.conic.matrix[rows][:, columns].toarray(),
                target=self._target[rows],
                z=z[columns],
                cost=np.where(~is_input & (columns < epigraph.width + epigraph.outputs), 1.0, 0.0),
                width=int(is_input.sum()),
                tight=np.searchsorted(rows, tight[row_labels[tight] == label]),
                faces=[(replace(cone, rows=np.searchsorted(rows, cone.rows)), zeros) for cone, zeros in own],
            )
            if found is None:
                raise NoFace(self.name)
            z[columns] = found
        return z

    def _normals(
        self, slack: Array, tight: Array, faces: list[tuple[Cone, int]]
    ) -> tuple[csr_array, Array, list[Cone]]:
        """Return the map from the multipliers to the dual variables, their kinds, and their cones."""
        size, equalities = len(slack), len(self.epigraph.conic.zero)
        blocks = [picking(tight, size)]
        for cone, zeros in faces:
            normals = cone.normals(slack[cone.rows], zeros).T
            if zeros > 1:  # A single normal keeps its small entries, since they can be real.
                normals[np.abs(normals) < SUM_ROUNDING] = 0
            blocks.append(csr_array(normals) @ picking(cone.rows, size))
        places = consecutive_slices([block.shape[0] for block in blocks])
        kinds, cones = np.full(places[-1].stop, _NONNEGATIVE), []
        kinds[:equalities] = _FREE
        for (cone, zeros), where in zip(faces, places[1:]):
            if cone.is_curved(zeros) and where.stop - where.start > 1:
                kinds[where] = _CURVED
                cones.append(replace(cone, rows=np.arange(where.start, where.stop)))
        return csr_array(stacked(blocks, size).T), kinds, cones


def relative_gaps(slack: Array, errors: Array | float, sizes: Array | float) -> Array:
    """Divide by the sizes what the errors do not explain."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(slack) <= errors, 0.0, slack / sizes)
