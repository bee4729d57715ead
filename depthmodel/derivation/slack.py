"""The slack of a settled candidate, in the language's own terms."""

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Derivative
from depthmodel.derivation.multiplier_set import FreeSet
from depthmodel.derivation.sparse_arrays import (
    diagonal,
    largest_terms,
    normalised,
    product,
    row_scaling,
    stacked,
)
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.errors import DeclarationError
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import SOLUTION_PRESENT
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.tolerances import AGREEMENT, DEPENDENCE, NEGLIGIBLE

_MAX_RANKED = 500  # Up to this many normals, their rank is quicker to find than a conic solve.
_CANCELLING = 1e-4  # Multipliers of size 1 whose normals cancel, far above a solver's noise.


class DerivedSlack:
    """The subgradients ``centre + g @ spread`` over all entries of the variables, for ``g`` in `free`."""

    def __init__(self, derivative: Derivative, unknowns: Unknowns) -> None:
        self.unknowns, multipliers = unknowns, derivative.multipliers
        head = unknowns.in_all(derivative.gradient)
        spread = unknowns.in_all(derivative.free)
        self.free: FreeSet | None = None
        self.centre = head.copy()
        self.spread = spread
        if not spread.shape[0]:
            return
        constant, matters = multipliers[:, :1].toarray()[:, 0], largest_terms(spread) > 0
        self.free = FreeSet(constant, multipliers[:, 1:], derivative.nonnegative, derivative.cones, matters)
        centre = head + self.free.origin @ spread
        sizes = np.abs(head) + np.abs(self.free.origin) @ abs(spread)
        self.centre = np.where(np.abs(centre) <= AGREEMENT * sizes, 0.0, centre)
        self.spread = product(self.free.change, spread, DEPENDENCE)

    def __str__(self) -> str:
        gradient = "a gradient" if self.centre.any() else "zero"
        return f"{gradient} plus {self.free}" if self.spread.shape[0] else gradient

    def stated(self, with_structure: bool) -> tuple[list[cp.Expression], list[cp.Constraint]]:
        """Return the part of each variable that varies, and the constraints.

        `with_structure` adds the normals of the symmetric, diagonal and sparse variables.
        """
        count, layout = self.spread.shape[0], self.unknowns.layout
        spread = stacked([self.spread, self.unknowns.normals], layout.size) if with_structure else self.spread
        if not spread.shape[0]:
            return [cp.Constant(np.zeros(variable.shape)) for variable in layout.variables], []
        g = cp.Variable(spread.shape[0], name="multipliers")
        parts = [
            cp.reshape(csr_array(spread[:, layout.slices[v.id]].T) @ g, v.shape, "C")
            for v in layout.variables
        ]
        if self.free is None or not count:
            return parts, []
        return parts, self.free.constraints(g if count == g.size else g[:count])


def check_qualification(derivative: Derivative, units: Array) -> None:
    """Refuse curved constraints that no nearby point meets strictly: their multipliers miss some normals.

    That is so if multipliers which are not all zero on them have normals that cancel.
    """
    if not derivative.curved:
        return
    normals = derivative.free @ diagonal(units)
    scaling = row_scaling(normals)
    normals = scaling @ normals
    are_few = normals.shape[0] <= min(normals.shape[1], _MAX_RANKED)
    if are_few and np.linalg.svd(normals.toarray(), compute_uv=False)[-1] > NEGLIGIBLE:
        return
    multipliers, free = derivative.multipliers[:, 1:] @ scaling, cp.Variable(normals.shape[0])

    def part(rows: Array) -> cp.Expression:
        return multipliers[rows] / (abs(multipliers[rows]).max() or 1) @ free

    walls = normalised(multipliers[derivative.nonnegative])
    stated = [walls @ free >= 0] if walls.nnz else []
    stated += [cone.constraint(part(cone.rows)) for cone in derivative.cones]
    for name, (rows, weights) in derivative.curved.items():
        problem = cp.Problem(
            cp.Maximize(weights @ part(rows)), [*stated, normals.T @ free == 0, cp.abs(free) <= 1]
        )
        status = solve_quietly(problem, solver=cp.CLARABEL)
        if status in SOLUTION_PRESENT and problem.value > _CANCELLING:
            raise DeclarationError(
                f"No point near the candidate meets {name} strictly, so multipliers cannot describe where it "
                "may move. Write what that pins as an equality, or loosen it."
            )
