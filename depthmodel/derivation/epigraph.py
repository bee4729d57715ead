"""An atom's epigraph, or a constraint's set, as CVXPY's cones."""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.compiler.conic_form import ConicSet, conic_set
from depthmodel.compiler.scaling import rescaled
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.derivation.cones import Cone, curved_cones
from depthmodel.derivation.sparse_arrays import components, diagonal, picking, used_columns
from depthmodel.errors import InputError
from depthmodel.solvers.slack.convex_set import HIGHS_OPTIONS
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly, solving_with

MAX_SEMIDEFINITE_ORDER = 60  # The work grows with its sixth power, and is some minutes here.
PRECISE = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "tol_ktratio": 1e-10}


@dataclass(frozen=True, eq=False)
class Epigraph:
    """The vectors ``z`` that put ``target - matrix @ z`` in the cones of `conic`.

    ``z`` holds `width` inputs, then `outputs` numbers that lie above the function's values, and then any
    variables of CVXPY's own. A constraint has no outputs.
    """

    conic: ConicSet
    width: int
    outputs: int

    @classmethod
    def of(
        cls, inputs: list[cp.Variable], function: cp.Expression | None, constraints: list[cp.Constraint]
    ) -> "Epigraph":
        """Ask CVXPY for the cones of a function under constraints. Other variables are minimised out."""
        heights = [] if function is None else [cp.Variable(function.size)]
        constraints = [*constraints, *(cp.vec(function, order="C") <= height for height in heights)]
        layout = VariableLayout([*inputs, *heights])
        with solving_with([v for constraint in constraints for v in constraint.variables()], []):
            conic = conic_set(layout, constraints)
        # CVXPY holds each entry in one column, which the mirrored entries of a symmetric matrix share.
        average = diagonal(1 / np.maximum(conic.image.sum(axis=0), 1)) @ conic.image.T
        own = picking(np.flatnonzero(~used_columns(conic.image)), conic.image.shape[1]).T
        matrix = csr_array(conic.matrix @ scipy.sparse.hstack([average, own]))
        matrix.sum_duplicates()  # SciPy would do so at some later use, and change the rounding.
        outputs = sum(height.size for height in heights)
        return cls(replace(conic, matrix=matrix), layout.size - outputs, outputs)

    @classmethod
    def of_relations(cls, is_equality: Array) -> "Epigraph":
        """Return the set in which some inputs are zero, and the others are not positive."""
        size, none = len(is_equality), np.zeros((0, 3), dtype=int)
        rows, identity = (np.flatnonzero(is_equality), np.flatnonzero(~is_equality)), diagonal(np.ones(size))
        return cls(
            ConicSet(identity, np.zeros(size), identity, *rows, [], [], none, none, np.zeros(0)), size, 0
        )

    def in_units(self, sizes: Array) -> tuple["Epigraph", Array]:
        """Return the same set in variables of size about 1, given the inputs' sizes; and their units."""
        size = self.conic.matrix.shape[1]
        natural = np.r_[sizes, np.zeros(size - self.width)]
        scaled = rescaled(replace(self.conic, image=diagonal(np.ones(size))), natural)
        return replace(self, conic=scaled), scaled.image.diagonal()

    @property
    def needs_solve(self) -> bool:
        """Whether ``z`` holds more than the inputs."""
        return self.conic.matrix.shape[1] > self.width

    @cached_property
    def cones(self) -> list[Cone]:
        """Those that are curved."""
        return curved_cones(self.conic)

    @cached_property
    def labels(self) -> tuple[Array, Array]:
        """For each row and each column, the independent block that it belongs to."""
        return components(self.conic.matrix, [cone.rows for cone in self.cones])

    def lowest(self, target: Array, inputs: Array, leeway: Array) -> Array | None:
        """Return the ``z`` of least outputs whose inputs are within `leeway` of these, or None."""
        conic, size = replace(self.conic, target=target), self.conic.matrix.shape[1]
        cost = np.zeros(size)
        cost[self.width : self.width + self.outputs] = 1
        if conic.is_polyhedral:
            bounds = np.full((size, 2), [-np.inf, np.inf])
            bounds[: self.width] = np.column_stack([inputs - leeway, inputs + leeway])
            sides = [
                side[rows] for rows in (conic.nonnegative, conic.zero) for side in (conic.matrix, target)
            ]
            return scipy.optimize.linprog(cost, *sides, bounds, method="highs-ds", options=HIGHS_OPTIONS).x
        largest = max(map(len, conic.semidefinite), default=0)
        if largest > MAX_SEMIDEFINITE_ORDER * (MAX_SEMIDEFINITE_ORDER + 1) // 2:
            raise InputError(
                f"A kink needs a semidefinite cone of order {int(np.sqrt(2 * largest))}, past the size "
                f"limit of {MAX_SEMIDEFINITE_ORDER}. Write that slack by hand, or use "
                "dm.catalog.reduced_rank_regression."
            )
        z = cp.Variable(size)
        moves = z[: self.width] - inputs
        near = [moves <= leeway, moves >= -leeway] if leeway.any() else [moves == 0]
        problem = cp.Problem(cp.Minimize(cost @ z), [*conic.constraints(z), *near])
        for options in (PRECISE, {}):
            if solve_quietly(problem, solver=cp.CLARABEL, **options) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return z.value
        return None
