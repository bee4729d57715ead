"""State the slack of a derived problem in CVXPY, and check that multipliers can describe it.

The slack ranges over the penalty's subdifferential plus the normal cone of the constraints. `DerivedSlack`
writes that set as a fixed vector plus a linear function of one CVXPY variable under constraints, which
`derive` and `subdifferential` put into their results.

Lagrange multipliers give the whole normal cone of constraints that are not polyhedral only under a constraint
qualification. `check_constraint_qualification` refuses an estimator that fails it.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Subgradients
from depthmodel.derivation.multiplier_set import MultiplierSet
from depthmodel.derivation.sparse_arrays import (
    diagonal,
    largest_terms,
    normalise_rows,
    pruned_product,
    row_scaling,
    stack_rows,
)
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.errors import DeclarationError
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import SOLUTION_PRESENT
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE

# Up to this many normals, a test of their linear independence is quicker than a conic solve.
_MAX_NORMALS_FOR_SVD = 500
# The test of the qualification maximises a sum of multipliers, with the free ones bounded by 1. A sum above
# this is not zero, since it is far above a solver's noise.
_MIN_NONZERO_MULTIPLIER = 1e-4


class DerivedSlack:
    """The subgradients ``centre + g @ free_rows`` of a penalty with constraints, for ``g`` in `multipliers`.

    Attributes
    ----------
    unknowns : Unknowns
    centre : ndarray
        A vector over all entries of the variables.
    free_rows : csr_array
        A row over the same entries for each coordinate of ``g``.
    multipliers : MultiplierSet or None
        None if the point is on no kink and no constraint is active.
    """

    def __init__(self, subgradients: Subgradients, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        gradient = unknowns.in_all_entries(subgradients.gradient)
        free_rows = unknowns.in_all_entries(subgradients.free_rows)
        self.multipliers: MultiplierSet | None = None
        self.centre = gradient.copy()
        self.free_rows = free_rows
        if not free_rows.shape[0]:
            return
        # `multiplier_map` gives the multipliers of the constraints and the kinks as a linear function.
        # Its first column belongs to the penalty, whose weight is 1, and the others to the free
        # multipliers. Those are then restated as origin + g @ basis.
        self.multipliers = MultiplierSet(
            constant=subgradients.multiplier_map[:, :1].toarray()[:, 0],
            matrix=subgradients.multiplier_map[:, 1:],
            nonnegative=subgradients.nonnegative,
            cones=subgradients.cones,
            has_effect=largest_terms(free_rows) > 0,
        )
        centre = gradient + self.multipliers.origin @ free_rows
        term_sizes = np.abs(gradient) + np.abs(self.multipliers.origin) @ abs(free_rows)
        self.centre = np.where(np.abs(centre) <= AGREEMENT_RTOL * term_sizes, 0.0, centre)
        self.free_rows = pruned_product(self.multipliers.basis, free_rows)

    def __str__(self) -> str:
        centre = "a gradient" if self.centre.any() else "zero"
        if self.free_rows.shape[0]:
            return f"{centre} plus {self.multipliers}"
        return centre

    def in_cvxpy(self, with_structure: bool) -> tuple[list[cp.Expression], list[cp.Constraint]]:
        """Return ``g @ free_rows`` as one expression for each variable, and the constraints on ``g``.

        `with_structure` treats the symmetry or the zeros that a variable declares as equality constraints,
        and adds an unconstrained multiplier for each.
        """
        layout = self.unknowns.layout
        rows = self.free_rows
        if with_structure:
            rows = stack_rows([rows, self.unknowns.structure_rows], layout.size)
        if not rows.shape[0]:
            return [cp.Constant(np.zeros(variable.shape)) for variable in layout.variables], []
        g = cp.Variable(rows.shape[0], name="multipliers")
        expressions = [
            cp.reshape(csr_array(rows[:, layout.slices[variable.id]].T) @ g, variable.shape, "C")
            for variable in layout.variables
        ]
        n_constrained = self.free_rows.shape[0]
        if self.multipliers is None or not n_constrained:
            return expressions, []
        if n_constrained == g.size:
            return expressions, self.multipliers.constraints(g)
        return expressions, self.multipliers.constraints(g[:n_constrained])


def check_constraint_qualification(subgradients: Subgradients, units: Array) -> None:
    """Refuse an active curved constraint that no nearby point meets strictly, as in ``cp.norm(beta) <= 0``.

    This tests the dual form of Slater's condition. The condition fails if some valid multipliers, not all
    zero on that constraint, combine the normals to zero.
    """
    if not subgradients.curved_multipliers:
        return
    normals = subgradients.free_rows @ diagonal(units)
    scaling = row_scaling(normals)
    normals = scaling @ normals
    are_few = normals.shape[0] <= min(normals.shape[1], _MAX_NORMALS_FOR_SVD)
    if are_few and np.linalg.svd(normals.toarray(), compute_uv=False)[-1] > NEGLIGIBLE:
        return  # Linearly independent normals cannot combine to zero.

    multiplier_map = subgradients.multiplier_map[:, 1:] @ scaling
    free = cp.Variable(normals.shape[0])

    def scaled_multipliers(rows: Array) -> cp.Expression:
        return multiplier_map[rows] / (abs(multiplier_map[rows]).max() or 1) @ free

    are_valid = []
    inequalities = normalise_rows(multiplier_map[subgradients.nonnegative])
    if inequalities.nnz:
        are_valid.append(inequalities @ free >= 0)
    are_valid += [cone.constraint(scaled_multipliers(cone.rows)) for cone in subgradients.cones]
    # The weighted sum of a constraint's multipliers is positive unless they are all zero.
    for name, (rows, weights) in subgradients.curved_multipliers.items():
        objective = cp.Maximize(weights @ scaled_multipliers(rows))
        problem = cp.Problem(objective, [*are_valid, normals.T @ free == 0, cp.abs(free) <= 1])
        status = solve_quietly(problem, solver=cp.CLARABEL)
        if status in SOLUTION_PRESENT and problem.value > _MIN_NONZERO_MULTIPLIER:
            raise DeclarationError(
                f"No point near the candidate meets {name} strictly, so multipliers cannot describe where it "
                "may move. Write the equality that this implies, or loosen the constraint."
            )
