"""Find the face of an epigraph that some inputs lie on, and the subgradients there.

The subgradients of a convex function at ``x`` come from the optimal multipliers of the conic program
"minimise the function with its argument fixed at ``x``". By conic duality, the optimal multipliers are those
that

1. are complementary to the conic residual ``target - matrix @ z``, so that they are combinations of the
   normals of the cones' faces (see `cones`), and
2. meet the dual equations, of which there is one for each variable that is not an input.

Here ``z`` is the vector of an `Epigraph`, with the inputs ``x`` and the outputs.

For ``abs(x)``, the program minimises the output ``t`` under ``t - x >= 0`` and ``t + x >= 0``. These rows
have multipliers ``a, b >= 0``, the dual equation of ``t`` is ``a + b == 1``, and the subgradient is
``a - b``. At ``x = 2`` the second row is not active, so ``b = 0`` and the slope is 1. At ``x = 0`` both are
active. Eliminating ``a`` then leaves the free multiplier ``b``, and the subgradients ``1 - 2 b``.

`EpigraphPosition` solves the program and measures how far the solution is from each face. For a linear row
that is its *gap*. A curved cone has several *levels* instead, such as the eigenvalues of a semidefinite
matrix, of which more are zero on a smaller face. The method `face` takes the faces within a threshold as
active, refines the solution on them, and eliminates the equations. The same steps give the normal cone of a
constraint, whose epigraph has no outputs.

`local_steps` calls this for the kinks of an atom, and `chain_rule` for the constraints.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.derivation.cones import Cone, ConeFace
from depthmodel.derivation.elimination import general_solution
from depthmodel.derivation.epigraph import Epigraph
from depthmodel.derivation.failures import FaceNotFound, NoSubgradient
from depthmodel.derivation.names import LazyName
from depthmodel.derivation.newton_refinement import refine_on_face
from depthmodel.derivation.sparse_arrays import (
    largest_terms,
    pruned_product,
    row_scaling,
    selection_matrix,
    stack_rows,
    used_columns,
)
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices
from depthmodel.utilities.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING, SUM_ROUNDING

# In a program whose numbers have size 1, Clarabel can return this much for a residual of zero.
_CONIC_SOLVER_ERROR = 1e-8
# A linear program is scaled so that its numbers stay below this. HiGHS takes far larger ones for infinite.
_MAX_LINEAR_PROGRAM_ENTRY = 1e12
# The inputs may lie just outside the domain. They are allowed to move by these shares of the tolerance, in
# turn, until the program has a solution.
_TOLERANCE_SHARES = (0, 1e-3, 1e-2, 1e-1, 1)

# The kinds of multiplier. Where there is a choice, one of an earlier kind is eliminated first.
_UNCONSTRAINED, _NONNEGATIVE, _IN_CONE = range(3)


class ValuesWithUnits(NamedTuple):
    """Three vectors of one length, which describe the state of a tape or the inputs of an atom.

    Attributes
    ----------
    values : ndarray
    units : ndarray
        The size of a change that matters in each value.
    errors : ndarray
        The size of each value's rounding error. Beyond an atom that is not affine, it is an estimate.
    """

    values: Array
    units: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Face:
    """The subgradients of a convex function with several outputs, at inputs on or near one face.

    For nonnegative weights ``w`` on the outputs, the weighted sum of the outputs has the subgradients
    ``w @ slopes + f @ free_rows``. The free multipliers ``f`` may be any for which the *multipliers*
    ``multiplier_map @ concatenate([w, f])`` meet `nonnegative` and `cones`.

    Attributes
    ----------
    slopes : csr_array of shape (outputs, inputs)
    free_rows : csr_array of shape (free multipliers, inputs)
    multiplier_map : csr_array of shape (multipliers, outputs + free multipliers)
    nonnegative : ndarray
        The positions of the multipliers that must not be negative.
    cones : list of Cone
        The cones in which other multipliers must lie.
    shortfalls : ndarray
        A step puts the inputs on the face, to first order, if ``free_rows @ step == shortfalls``.
    tangent_values : ndarray
        The value at the inputs of each output's tangent, which has the `slopes` and touches on the face.
    """

    slopes: csr_array
    free_rows: csr_array
    multiplier_map: csr_array
    nonnegative: Array
    cones: list[Cone]
    shortfalls: Array
    tangent_values: Array


class EpigraphPosition:
    """The lowest point of an epigraph above some inputs, and its distances from the faces.

    Attributes
    ----------
    name : LazyName
        What a failure calls the atom or the constraint.
    is_found : bool
        False if the solver found no such point within the `tolerance` of the inputs. Nothing else may then
        be used.
    gaps : ndarray
        The residual of each linear row, in the units of the inputs. It is negative if the row is violated.
        The rows of the other cones have infinity.
    levels : list of ndarray
        The levels of each of ``epigraph.cones``, in the units of the inputs.
    """

    def __init__(self, epigraph: Epigraph, inputs: ValuesWithUnits, name: LazyName, tolerance: float) -> None:
        self.epigraph = epigraph
        self.name = name
        conic = epigraph.conic
        self._on_inputs = conic.matrix[:, : epigraph.n_inputs]

        # A cone is invariant under scaling. So each independent block of the program is scaled by dividing
        # its target and its variables by one number, and the matrix stays as it is.
        # A block is a set of rows and columns that shares no entry of the matrix and no cone with the rest.
        row_blocks, column_blocks = epigraph.blocks
        block_units, block_scales = self._block_units_and_scales(inputs)
        input_scales = block_scales[column_blocks[: epigraph.n_inputs]]
        self._row_scales = block_scales[row_blocks]
        self._output_scales = block_scales[column_blocks[epigraph.n_inputs :][: epigraph.n_outputs]]
        self._target = conic.target / self._row_scales
        scaled = ValuesWithUnits(*(part / input_scales for part in inputs))
        self._inputs = scaled.values

        z = self._solve(scaled.units, tolerance)
        self.is_found = z is not None
        if z is not None:
            self._z = z
            self.gaps, self.levels = self._gaps_and_levels(scaled, (block_units / block_scales)[row_blocks])

    @property
    def distances(self) -> Array:
        """All gaps and levels, in one vector."""
        return np.concatenate([self.gaps, *self.levels])

    def _block_units_and_scales(self, inputs: ValuesWithUnits) -> tuple[Array, Array]:
        """Return the least unit among each block's inputs, and the number by which to divide the block."""
        conic = self.epigraph.conic
        row_blocks, column_blocks = self.epigraph.blocks
        input_blocks = column_blocks[: self.epigraph.n_inputs]
        n_blocks = max(row_blocks.max(initial=0), column_blocks.max()) + 1
        largest = np.zeros(n_blocks)
        np.maximum.at(largest, input_blocks, np.abs(inputs.values))
        np.maximum.at(largest, row_blocks, np.abs(conic.target) / np.maximum(largest_terms(conic.matrix), 1))
        units = np.full(n_blocks, np.inf)
        np.minimum.at(units, input_blocks, np.where(inputs.units > 0, inputs.units, np.inf))
        units = np.where(np.isfinite(units), units, np.where(largest > 0, largest, 1))
        # A linear program is scaled to units of 1, so that its solver resolves small gaps. Any other program
        # is scaled so that its largest number is at most about 1.
        if conic.is_polyhedral:
            return units, np.maximum(units, largest / _MAX_LINEAR_PROGRAM_ENTRY)
        return units, np.maximum(units, largest)

    def _solve(self, input_units: Array, tolerance: float) -> Array | None:
        """Return the lowest point ``z``, with the inputs moved no further than the domain requires."""
        if not self.epigraph.needs_solve:
            return self._inputs
        for share in _TOLERANCE_SHARES:
            z = self.epigraph.minimise_outputs(self._target, self._inputs, share * tolerance * input_units)
            if z is not None:
                return z
        return None

    def _gaps_and_levels(self, inputs: ValuesWithUnits, default_units: Array) -> tuple[Array, list[Array]]:
        """Return `gaps` and `levels`, given the scaled inputs.

        A row in which no input has a unit takes its unit from `default_units`, which has one for each row.
        """
        conic = self.epigraph.conic
        residual = self._target - conic.matrix @ self._z
        errors = abs(self._on_inputs) @ inputs.errors
        errors += PRODUCT_ROUNDING * (abs(conic.matrix) @ np.abs(self._z) + np.abs(self._target))
        if self.epigraph.needs_solve and not conic.is_polyhedral:
            errors += _CONIC_SOLVER_ERROR
        units = largest_terms(self._on_inputs, inputs.units)
        units = np.where(units > 0, units, largest_terms(conic.matrix) * default_units)

        gaps = relative_gaps(residual, errors, units)
        # An equality is violated on either side.
        gaps[conic.zero] = -np.abs(gaps[conic.zero])
        levels = []
        for cone in self.epigraph.cones:
            row_units = units[cone.rows]
            unit = 0.0
            if row_units.any():
                unit = row_units[row_units > 0].min()
            levels.append(relative_gaps(cone.levels(residual[cone.rows]), errors[cone.rows].sum(), unit))
            gaps[cone.rows] = np.inf
        return gaps, levels

    def face(self, threshold: float) -> Face:
        """Return the subgradients, with every gap and level up to `threshold` taken as zero."""
        epigraph = self.epigraph
        conic = epigraph.conic
        n_outputs = epigraph.n_outputs
        active_rows = np.r_[conic.zero, conic.nonnegative[self.gaps[conic.nonnegative] <= threshold]]
        zero_counts = [int((levels <= threshold).sum()) for levels in self.levels]
        cone_faces = [(cone, n_zeros) for cone, n_zeros in zip(epigraph.cones, zero_counts) if n_zeros]
        z = self._z
        if epigraph.needs_solve:
            z = self._refined_solution(active_rows, cone_faces)
        normals, kinds, cones = self._normals(self._target - conic.matrix @ z, active_rows, cone_faces)
        multiplier_map = self._solve_dual_equations(normals, kinds)

        # Both matrices have a row for each output, and then a row for each free multiplier. A row of `duals`
        # holds the dual variables of the conic rows, and its product with the inputs' columns is a gradient.
        duals = csr_array(pruned_product(normals, multiplier_map).T)
        gradients = pruned_product(duals, self._on_inputs)

        free = self._free_multipliers_on_kinks(duals, gradients)
        multiplier_map = multiplier_map[:, np.r_[np.arange(n_outputs), free]]
        # A multiplier that depends on no free one needs no constraint.
        can_vary = used_columns(csr_array(multiplier_map[:, n_outputs:].T))
        # The solver and the refinement may have moved the inputs. This residual is that of the given ones. On
        # the face it would be orthogonal to every row of `duals`, so those products measure what is missing.
        z_beyond_inputs = z[epigraph.n_inputs :]
        residual = (self._target - conic.matrix @ np.r_[self._inputs, z_beyond_inputs]) * self._row_scales
        return Face(
            slopes=gradients[:n_outputs],
            free_rows=gradients[free],
            multiplier_map=multiplier_map,
            nonnegative=np.flatnonzero(can_vary & (kinds == _NONNEGATIVE)),
            cones=[cone for cone in cones if can_vary[cone.rows].any()],
            shortfalls=duals[free] @ residual,
            tangent_values=z_beyond_inputs[:n_outputs] * self._output_scales - duals[:n_outputs] @ residual,
        )

    def _refined_solution(self, active_rows: Array, cone_faces: list[ConeFace]) -> Array:
        """Return ``z`` after Newton's method has refined each block that lies on a curved face."""
        epigraph = self.epigraph
        row_blocks, column_blocks = epigraph.blocks
        faces_by_block: dict[int, list[ConeFace]] = {}
        for cone, n_zeros in cone_faces:
            faces_by_block.setdefault(row_blocks[cone.rows[0]], []).append((cone, n_zeros))
        z = self._z.copy()
        for block, faces in faces_by_block.items():
            if all(cone.has_constant_normals(n_zeros) for cone, n_zeros in faces):
                continue
            rows = np.flatnonzero(row_blocks == block)
            columns = np.flatnonzero(column_blocks == block)
            is_input = columns < epigraph.n_inputs
            is_output = ~is_input & (columns < epigraph.n_inputs + epigraph.n_outputs)
            refined = refine_on_face(
                matrix=epigraph.conic.matrix[rows][:, columns].toarray(),
                target=self._target[rows],
                z=z[columns],
                cost=np.where(is_output, 1.0, 0.0),
                n_inputs=int(is_input.sum()),
                active_rows=np.searchsorted(rows, active_rows[row_blocks[active_rows] == block]),
                cone_faces=[
                    (replace(cone, rows=np.searchsorted(rows, cone.rows)), n_zeros) for cone, n_zeros in faces
                ],
            )
            if refined is None:
                raise FaceNotFound(self.name)
            z[columns] = refined
        return z

    def _normals(
        self, residual: Array, active_rows: Array, cone_faces: list[ConeFace]
    ) -> tuple[csr_array, Array, list[Cone]]:
        """Return the normals of the active rows and faces. Each normal has one multiplier as its weight.

        Returns
        -------
        normals : csr_array of shape (rows, multipliers)
        kinds : ndarray
            The kind of each multiplier: `_UNCONSTRAINED`, `_NONNEGATIVE` or `_IN_CONE`.
        cones : list of Cone
            The cones in which the multipliers of the last kind lie.
        """
        n_rows = len(residual)
        blocks = [selection_matrix(active_rows, n_rows)]
        for cone, n_zeros in cone_faces:
            normals = cone.normals(residual[cone.rows], n_zeros).T
            if n_zeros > 1:  # The small entries of a single normal stay, since they need not be rounding.
                normals[np.abs(normals) < SUM_ROUNDING] = 0
            blocks.append(csr_array(normals) @ selection_matrix(cone.rows, n_rows))
        slices = consecutive_slices([block.shape[0] for block in blocks])
        kinds = np.full(slices[-1].stop, _NONNEGATIVE)
        kinds[: len(self.epigraph.conic.zero)] = _UNCONSTRAINED
        cones = []
        for (cone, n_zeros), where in zip(cone_faces, slices[1:]):
            if cone.has_conic_weights(n_zeros) and where.stop - where.start > 1:
                kinds[where] = _IN_CONE
                cones.append(replace(cone, rows=np.arange(where.start, where.stop)))
        return csr_array(stack_rows(blocks, n_rows).T), kinds, cones

    def _solve_dual_equations(self, normals: csr_array, kinds: Array) -> csr_array:
        """Return the matrix that takes the outputs' weights and the free multipliers to all multipliers.

        The equations say that the Lagrangian is stationary in each entry of ``z`` that is not an input.
        """
        n_outputs = self.epigraph.n_outputs
        beyond_inputs = csr_array(self.epigraph.conic.matrix[:, self.epigraph.n_inputs :].T)
        on_weights = selection_matrix(np.arange(n_outputs), beyond_inputs.shape[0]).T
        on_multipliers = pruned_product(beyond_inputs, normals)
        system = row_scaling(beyond_inputs) @ csr_array(scipy.sparse.hstack([on_weights, on_multipliers]))
        solution = general_solution(system, n_outputs, np.r_[np.zeros(n_outputs), kinds])
        if solution is None:
            raise NoSubgradient(self.name)
        multiplier_map = solution[n_outputs:]
        # If the equations force a multiplier to have the wrong sign, then this is the wrong face.
        is_determined = np.diff(multiplier_map[:, n_outputs:].indptr) == 0
        if (multiplier_map[np.flatnonzero(is_determined & (kinds == _NONNEGATIVE))].data < -NEGLIGIBLE).any():
            raise FaceNotFound(self.name)
        return multiplier_map

    def _free_multipliers_on_kinks(self, duals: csr_array, gradients: csr_array) -> Array:
        """Return the rows of `duals` that belong to the free multipliers of blocks on a kink.

        A block is smooth if none of its free multipliers changes a subgradient, and then it needs none.
        """
        n_outputs = self.epigraph.n_outputs
        row_blocks = self.epigraph.blocks[0]
        # Each free multiplier lies within one block, so its first nonzero entry tells which.
        first_rows = duals.indices[duals.indptr[n_outputs:-1]]
        blocks = row_blocks[first_rows]
        kinked_blocks = blocks[np.diff(gradients.indptr)[n_outputs:] > 0]
        return n_outputs + np.flatnonzero(np.isin(blocks, kinked_blocks))


def relative_gaps(gaps: Array, errors: Array | float, units: Array | float) -> Array:
    """Return ``gaps / units``, with 0 for each gap that is within its rounding error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(gaps) <= errors, 0.0, gaps / units)
