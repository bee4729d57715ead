"""The epigraph of a convex function, or the set of a constraint, in conic form.

The epigraph of ``f`` is the set of pairs ``(x, t)`` with ``t >= f(x)``. CVXPY can rewrite any convex atom in
terms of a few standard cones, by adding variables. This module asks it for that form, and solves the conic
program "minimise ``t`` with ``x`` fixed". `faces` reads the subgradients of ``f`` at ``x`` from the solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.compiler.conic_form import ConicSet, conic_set
from depthmodel.compiler.scaling import rescale_conic_set
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.derivation.cones import Cone, curved_cones
from depthmodel.derivation.sparse_arrays import diagonal, selection_matrix, used_columns
from depthmodel.errors import InputError
from depthmodel.solvers.slack.convex_set import HIGHS_OPTIONS
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly, solving_with
from depthmodel.utilities.linear_algebra import block_labels

# A semidefinite cone of larger matrices is refused. The time of a solve grows with the sixth power of the
# order, and is some minutes at this one.
_MAX_SEMIDEFINITE_ORDER = 60
# These options make Clarabel solve nearly as precisely as float64 allows.
PRECISE_OPTIONS = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "tol_ktratio": 1e-10}


@dataclass(frozen=True, eq=False)
class Epigraph:
    """The vectors ``z`` whose *residual* ``conic.target - conic.matrix @ z`` lies in the cones of `conic`.

    ``z`` holds first `n_inputs` inputs, then `n_outputs` upper bounds on the function's values, and then any
    further variables that the conic form needs. The set of a constraint has no outputs.
    """

    conic: ConicSet
    n_inputs: int
    n_outputs: int

    @classmethod
    def of(
        cls, inputs: list[cp.Variable], function: cp.Expression | None, constraints: list[cp.Constraint]
    ) -> "Epigraph":
        """Return the epigraph of a function of the `inputs` under constraints.

        Any other variables are minimised out. If `function` is None, the result is the constraints' set.
        """
        outputs = []
        if function is not None:
            outputs = [cp.Variable(function.size)]
            constraints = [*constraints, cp.vec(function, order="C") <= outputs[0]]
        layout = VariableLayout([*inputs, *outputs])
        with solving_with([v for constraint in constraints for v in constraint.variables()], []):
            conic = conic_set(layout, constraints)
        # `conic.image` takes CVXPY's own variables to the inputs and outputs. Invert it, to put the columns
        # in the order of z. CVXPY has one column for the two mirrored entries of a symmetric matrix, and that
        # column is applied to their average.
        averaging = diagonal(1 / np.maximum(conic.image.sum(axis=0), 1)) @ conic.image.T
        further = selection_matrix(np.flatnonzero(~used_columns(conic.image)), conic.image.shape[1]).T
        matrix = csr_array(conic.matrix @ scipy.sparse.hstack([averaging, further]))
        matrix.sum_duplicates()  # SciPy would otherwise do this at some later use, and change the rounding.
        n_outputs = sum(output.size for output in outputs)
        return cls(replace(conic, matrix=matrix), layout.size - n_outputs, n_outputs)

    @classmethod
    def of_relations(cls, is_equality: Array) -> "Epigraph":
        """Return the set in which the inputs marked by `is_equality` are 0, and the others are at most 0."""
        size = len(is_equality)
        identity = diagonal(np.ones(size))
        no_cones = np.zeros((0, 3), dtype=int)
        conic = ConicSet(
            matrix=identity,
            target=np.zeros(size),
            image=identity,
            zero=np.flatnonzero(is_equality),
            nonnegative=np.flatnonzero(~is_equality),
            second_order=[],
            semidefinite=[],
            exponential=no_cones,
            power=no_cones,
            exponents=np.zeros(0),
        )
        return cls(conic, size, 0)

    def rescale(self, input_sizes: Array) -> tuple["Epigraph", Array]:
        """Return the same set in variables of size about 1, and the factors that take those back to ``z``."""
        size = self.conic.matrix.shape[1]
        known_sizes = np.r_[input_sizes, np.zeros(size - self.n_inputs)]
        scaled = rescale_conic_set(replace(self.conic, image=diagonal(np.ones(size))), known_sizes)
        return replace(self, conic=scaled), scaled.image.diagonal()

    @property
    def needs_solve(self) -> bool:
        """Whether ``z`` holds more than the inputs, so that a solver must find the rest."""
        return self.conic.matrix.shape[1] > self.n_inputs

    @cached_property
    def cones(self) -> list[Cone]:
        """The cones that are not linear equalities or inequalities."""
        return curved_cones(self.conic)

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The independent block that each row belongs to, and the block that each column belongs to."""
        return block_labels(self.conic.matrix, [cone.rows for cone in self.cones])

    def minimise_outputs(self, target: Array, inputs: Array, input_tolerances: Array) -> Array | None:
        """Return the ``z`` with the least sum of outputs, or None if the solver finds none.

        Its inputs differ from `inputs` by at most `input_tolerances`. The `target` replaces ``conic.target``,
        so that the caller can scale the program.
        """
        conic = replace(self.conic, target=target)
        size = conic.matrix.shape[1]
        cost = np.zeros(size)
        cost[self.n_inputs : self.n_inputs + self.n_outputs] = 1
        if conic.is_polyhedral:
            bounds = np.full((size, 2), [-np.inf, np.inf])
            bounds[: self.n_inputs] = np.column_stack([inputs - input_tolerances, inputs + input_tolerances])
            return scipy.optimize.linprog(
                cost,
                A_ub=conic.matrix[conic.nonnegative],
                b_ub=target[conic.nonnegative],
                A_eq=conic.matrix[conic.zero],
                b_eq=target[conic.zero],
                bounds=bounds,
                method="highs-ds",
                options=HIGHS_OPTIONS,
            ).x

        _check_semidefinite_order(conic)
        z = cp.Variable(size)
        deviations = z[: self.n_inputs] - inputs
        if input_tolerances.any():
            near_inputs = [deviations <= input_tolerances, deviations >= -input_tolerances]
        else:
            near_inputs = [deviations == 0]
        problem = cp.Problem(cp.Minimize(cost @ z), [*conic.constraints(z), *near_inputs])
        for options in (PRECISE_OPTIONS, {}):  # If the precise solve fails, the default one may succeed.
            if solve_quietly(problem, solver=cp.CLARABEL, **options) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return z.value
        return None


def _check_semidefinite_order(conic: ConicSet) -> None:
    """Refuse a semidefinite cone that would take too long to solve."""
    longest_triangle = max(map(len, conic.semidefinite), default=0)
    if longest_triangle > _MAX_SEMIDEFINITE_ORDER * (_MAX_SEMIDEFINITE_ORDER + 1) // 2:
        raise InputError(
            f"A kink needs a semidefinite cone of order {int(np.sqrt(2 * longest_triangle))}, past the size "
            f"limit of {_MAX_SEMIDEFINITE_ORDER}. Write that slack by hand, or use "
            "dm.catalog.reduced_rank_regression."
        )
