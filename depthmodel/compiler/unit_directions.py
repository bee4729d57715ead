"""Build a `RestrictedSpace` with some unit directions in it, or say why there are none.

Whether a convex set meets the unit sphere is hard to decide in general, since it asks for the largest norm in
the set. Most sets are settled at once, by moving random directions into them. If that fails, CVXPY takes
over. It proves that there is no unit direction if the set misses the unit ball, or if the set lies strictly
inside it by a bound on a norm or by its bounding box. Otherwise it maximises linear functions over the set,
each time along the previous answer, which never lowers the norm. If that fails too, the error says that
the directions were only searched.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from depthmodel.compiler.constraint_functions import constraint_functions
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.expression_trees import evaluate, norm_bound
from depthmodel.compiler.influence_space import EMPTY_SPACE, InfluenceSpace
from depthmodel.compiler.restricted_space import EXCESS_RTOL, RestrictedSpace
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly, solving_with
from depthmodel.utilities.cvxpy_workarounds import for_solving
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import CONIC_ACCURACY, PRODUCT_ROUNDING

# A norm from CVXPY proves something only if it differs from 1 by more than this.
_NORM_TOLERANCE = 30 * CONIC_ACCURACY
# CVXPY finds the bounding box in up to this many dimensions. Each takes two solves.
_MAX_BOX_DIMENSIONS = 50
# CVXPY looks for a point of the greatest norm from this many random starts.
_N_STARTS = 10
# Each start takes this many solves.
_SOLVES_PER_START = 5


class _Ellipsoid(NamedTuple):
    """The set ``norm(matrix @ z) <= 1``, which contains a ball of some norm, and equals it if `is_exact`."""

    matrix: Array
    is_exact: bool


def restricted_space(
    cone: InfluenceSpace, layout: DirectionLayout, constraints: list[cp.Constraint]
) -> InfluenceSpace:
    """Return the directions of a cone that meet some convex constraints, and have the layout's offset."""
    has_offset = layout.length is not None
    if not constraints and not has_offset:
        return cone
    limited = [direction for direction in layout.directions if direction.limit]
    if limited:
        raise DeclarationError(
            f"The constraint {describe(constraints[0])} is not a linear cone and {describe(limited[0])} has "
            f"{limited[0].limit}, and no method takes both. Remove one of them."
        )
    layout = DirectionLayout(layout.directions)
    space = RestrictedSpace(cone, has_offset)
    axes = space.orthonormal_axes

    functions = []
    ellipsoids = []
    for constraint in constraints:
        ellipsoid = _enclosing_ellipsoid(constraint, layout)
        if ellipsoid:
            stretches = np.linalg.svd(ellipsoid.matrix @ axes.T, compute_uv=False)
            if ellipsoid.is_exact and stretches[0] <= 1 + PRODUCT_ROUNDING:
                continue  # Every unit direction meets it, as for ``cp.norm(v) <= 1``.
            if len(stretches) == len(axes) and stretches[-1] > 1 + _NORM_TOLERANCE:
                raise _proven_empty([constraint], "it allows only directions with a norm below 1")
            ellipsoids.append(ellipsoid.matrix)
        functions += constraint_functions(constraint, layout)
    if not functions and not has_offset:
        return cone

    space.constrain(functions, ellipsoids)
    is_found = space.find_directions(np.zeros((0, layout.size)))
    if is_found and space.relative_excesses(space.known).min() < -EXCESS_RTOL:
        return space
    # A set that only touches the sphere often does so on the coordinate axes.
    if space.find_directions(np.vstack([space.known, np.eye(layout.size), -np.eye(layout.size)])):
        return space
    if space.find_directions(_points_from_cvxpy(space, layout, constraints)):
        return space
    raise DeclarationError(
        f"{EMPTY_SPACE}, as far as a search can tell: no unit direction was found that meets "
        f"{_listed(constraints)}. This is not proven. A direction has norm 1, so loosen a constraint."
    )


def _enclosing_ellipsoid(constraint: cp.Constraint, layout: DirectionLayout) -> _Ellipsoid | None:
    """Return an ellipsoid around the directions that a constraint allows, if it is one ball about zero."""
    bound = norm_bound(for_solving(constraint))
    if bound is None or bound.radius.size != 1 or evaluate(bound.argument).any():
        return None
    radius = bound.radius.item()
    if not 0 < radius < np.inf:
        return None
    # The 2-norm is at most the 1-norm and the nuclear norm. It exceeds the other two by at most these
    # factors.
    factors = {"inf": bound.argument.size**0.5, "spectral": min(bound.argument.shape, default=1) ** 0.5}
    matrix = layout.matrix_of(bound.argument) / (radius * factors.get(bound.kind, 1))
    return _Ellipsoid(matrix, is_exact=bound.kind in ("2", "abs"))


def _points_from_cvxpy(space: RestrictedSpace, layout: DirectionLayout, constraints: list) -> Array:
    """Return points of the convex set near the sphere, or raise the proof that the two do not meet."""
    axes = space.orthonormal_axes
    variables = VariableLayout(layout.directions)
    coefficients = cp.Variable(len(axes))
    cost = cp.Parameter(len(axes), value=np.zeros(len(axes)))
    # The two layouts order the parts of a complex ``Product`` differently.
    to_flat = np.array([layout.join(variables.split(row)) for row in np.eye(variables.size)])
    rules = [for_solving(constraint) for constraint in constraints]
    rules += [variables.flat @ to_flat == coefficients @ axes, cp.norm(coefficients) <= 1 + _NORM_TOLERANCE]
    if len(space.linear.cone):
        rules.append(space.linear.cone @ axes.T @ coefficients >= 0)
    problem = cp.Problem(cp.Maximize(cost @ coefficients), rules)

    def furthest(direction: Array) -> Array:
        cost.value = unit_rows(direction)
        status = solve_quietly(problem, solver=cp.CLARABEL, ignore_dpp=True)
        if status == cp.INFEASIBLE:
            raise _proven_empty(constraints, "CVXPY finds no such direction with a norm of at most 1")
        if status != cp.OPTIMAL:
            return np.full(len(axes), np.nan)
        return np.array(coefficients.value)

    points = []
    with solving_with(layout.directions, constraints):
        if len(axes) <= _MAX_BOX_DIMENSIONS:
            points = [furthest(sign * axis) for sign in (1, -1) for axis in np.eye(len(axes))]
            corner = np.abs(np.reshape(points, (2, len(axes), -1)).diagonal(axis1=1, axis2=2)).max(axis=0)
            if row_norms(corner) < 1 - _NORM_TOLERANCE:
                raise _proven_empty(constraints, "CVXPY finds that all such directions have a norm below 1")
        for point in np.random.default_rng(0).normal(size=(_N_STARTS, len(axes))):
            for _ in range(_SOLVES_PER_START):
                if np.isfinite(point).all():
                    point = furthest(point)
            points.append(point)
    solved = np.array(points)
    return solved[np.isfinite(solved).all(axis=1)] @ axes


def _listed(constraints: list[cp.Constraint]) -> str:
    return " and ".join(map(describe, constraints))


def _proven_empty(constraints: list[cp.Constraint], reason: str) -> DeclarationError:
    return DeclarationError(
        f"{EMPTY_SPACE}: no unit direction meets {_listed(constraints)}. This is proven, since {reason}. A "
        "direction has norm 1, so loosen a constraint."
    )
