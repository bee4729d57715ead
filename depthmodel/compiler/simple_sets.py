"""Recognise slack sets that are products of intervals, norm balls and semidefinite cones.

The slack step minimises a linear cost over the slack set, and a search takes very many such steps. Over an
interval, a ball or a semidefinite cone that minimum has a closed form, which is far faster than a call to
CVXPY. `recognise_simple_set` finds out whether each coordinate of the slack belongs to just one such piece,
and `depthmodel.solvers.slack.oracles` then uses the formulas.

A set is recognised only if every constraint is understood. Any other set is left to CVXPY.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler.expression_trees import evaluate, norm_bound, relation
from depthmodel.compiler.linear_maps import selection
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.display import number_with_noun

# These attributes of a CVXPY variable need no special care, because its `domain` states them as constraints.
_BOUNDING_ATTRIBUTES = {"nonneg", "pos", "nonpos", "neg", "bounds"}


@dataclass(frozen=True)
class Balls:
    """Balls around zero that have the same norm and the same shape.

    Attributes
    ----------
    kind : {"1", "2", "spectral", "nuclear"}
        The norm.
    indices : ndarray
        ``indices[k]`` is the vector or the matrix of the slack's coordinates that lie in ball ``k``.
    radii : ndarray
        The radius of each ball.
    """

    kind: str
    indices: Array
    radii: Array


@dataclass(frozen=True)
class SimpleSet:
    """A product of intervals, balls and semidefinite cones, each on its own coordinates of the flat slack.

    Attributes
    ----------
    lower, upper : ndarray
        The interval of each coordinate. Both are 0 for a coordinate that belongs to a ball or to a cone.
    balls : list of Balls
    cones : list of ndarray
        For each cone, the square array of the coordinates that form a symmetric semidefinite matrix.
    """

    lower: Array
    upper: Array
    balls: list[Balls]
    cones: list[Array]

    def __str__(self) -> str:
        """Describe the set in words, such as "a box of 3 and 2 balls of the 2 norm"."""
        is_bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        is_in_box = is_bounded & (self.lower < self.upper)
        parts = []
        if is_in_box.any():
            parts.append(f"a box of {is_in_box.sum()}")
        if not is_bounded.all():
            parts.append(number_with_noun((~is_bounded).sum(), "unbounded interval"))
        for balls in self.balls:
            parts.append(f"{number_with_noun(len(balls.radii), 'ball')} of the {balls.kind} norm")
        if self.cones:
            parts.append(number_with_noun(len(self.cones), "semidefinite cone"))
        return " and ".join(parts) or "a single point"


def recognise_simple_set(slack: Slack) -> SimpleSet | None:
    """Return the slack set as a `SimpleSet`, or None if it does not have that form or is empty."""
    layout = slack.layout
    transposed = _transposed_coordinates(layout)
    if transposed is None:
        return None

    # Sort every constraint into cones, intervals and balls.
    domains = [constraint for variable in layout.variables for constraint in variable.domain]
    cones = []
    other_constraints = []
    for constraint in [*slack.constraints, *domains]:
        cone = _semidefinite_cone(constraint, layout, transposed)
        if cone is None:
            other_constraints.append(constraint)
        else:
            cones.append(cone)
    lower = np.full(layout.size, -np.inf)
    upper = np.full(layout.size, np.inf)
    balls: list[Balls] = []
    for constraint in other_constraints:
        if not _add_intervals_or_balls(constraint, layout, lower, upper, balls):
            return None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        return None

    # The set is a product only if no coordinate belongs to two pieces.
    is_taken = np.zeros(layout.size, dtype=bool)
    for cone in cones:
        if is_taken[cone].any() or np.isfinite(lower[cone]).any() or np.isfinite(upper[cone]).any():
            return None
        is_taken[cone] = True
    if (transposed != np.arange(layout.size))[~is_taken].any():
        return None  # Of the three kinds of piece, only a cone keeps a matrix symmetric.
    grouped_balls = _group_disjoint_balls(balls, lower, upper, is_taken)
    if grouped_balls is None:
        return None
    lower[is_taken] = upper[is_taken] = 0
    return SimpleSet(lower, upper, grouped_balls, cones)


def _transposed_coordinates(layout: VariableLayout) -> Array | None:
    """Return, for each coordinate, the one that it must equal because its variable is symmetric, or itself.

    Return None if a variable has an attribute that this module does not understand.
    """
    transposed = np.arange(layout.size)
    for variable in layout.variables:
        attributes = {name for name, value in variable.attributes.items() if value} - _BOUNDING_ATTRIBUTES
        if not attributes:
            continue
        if not attributes <= {"PSD", "symmetric"} or variable.ndim != 2:
            return None
        transposed[layout.slices[variable.id]] = layout.indices(variable).reshape(variable.shape).T.ravel()
    return transposed


def _group_disjoint_balls(
    found: list[Balls], lower: Array, upper: Array, is_taken: Array
) -> list[Balls] | None:
    """Group the balls by their norm and shape, and mark their coordinates in `is_taken`.

    Return None if a ball shares a coordinate with another piece of the set, or holds a coordinate twice.
    """
    groups: dict[tuple, list[tuple[Array, float]]] = {}
    for balls in found:
        for indices, radius in zip(balls.indices, balls.radii):
            if radius == np.inf:
                continue
            if indices.ndim == 1:
                # A coordinate that is fixed at zero adds nothing to the norm of a vector.
                indices = indices[(lower[indices] != 0) | (upper[indices] != 0)]
            has_no_interval = np.isinf(lower[indices]).all() and np.isinf(upper[indices]).all()
            if not has_no_interval or is_taken[indices].any() or len(np.unique(indices)) < indices.size:
                return None
            is_taken[indices] = True
            if indices.size:
                groups.setdefault((balls.kind, indices.shape), []).append((indices, radius))
    return [Balls(kind, *map(np.array, zip(*members))) for (kind, _), members in groups.items()]


def _semidefinite_cone(constraint: cp.Constraint, layout: VariableLayout, transposed: Array) -> Array | None:
    """Return the square array of coordinates that a constraint makes semidefinite, or else None.

    The constrained matrix must be a positive multiple of a symmetric matrix whose upper triangle consists of
    distinct coordinates. `transposed` is the result of `_transposed_coordinates`.
    """
    if not isinstance(constraint, cp.constraints.PSD) or constraint.expr.ndim != 2:
        return None
    if constraint.expr.size == 1:
        return None
    entries = _as_scaled_coordinates(constraint.expr, layout)
    if entries is None:
        return None
    indices, slopes, constants = entries
    triangle_size = len(indices) * (len(indices) + 1) // 2
    is_distinct = len(np.unique(np.minimum(indices, transposed[indices]))) == triangle_size
    is_positive_multiple = slopes.min() > 0 and not np.ptp(slopes) and not constants.any()
    if is_positive_multiple and is_distinct and (transposed[indices] == indices.T).all():
        return indices
    return None


def _add_intervals_or_balls(
    constraint: cp.Constraint, layout: VariableLayout, lower: Array, upper: Array, balls: list[Balls]
) -> bool:
    """Impose a constraint by tightening `lower` and `upper` in place, or by appending to `balls`.

    Return False if the constraint is not understood, or can plainly not be met.
    """
    comparison = relation(constraint)
    if comparison and comparison.expression.is_affine():
        entries = _as_scaled_coordinates(comparison.expression, layout)
        if entries is None:
            return False
        indices, slopes, constants = entries
        signs = [1]
        if comparison.operator == "==":
            signs.append(-1)
        return all(_tighten(lower, upper, indices, sign * slopes, -sign * constants) for sign in signs)

    bound = norm_bound(constraint)
    if bound is None or (bound.radius < 0).any():
        return False
    entries = _as_scaled_coordinates(bound.argument, layout)
    if entries is None:
        return False
    indices, slopes, constants = map(bound.group_by_ball, entries)
    if bound.kind in ("abs", "inf") or not bound.radius.any():
        # Such a ball is a box, or a single point.
        radius = bound.radius[:, None]
        return all(_tighten(lower, upper, indices, s * slopes, radius - s * constants) for s in (1, -1))
    # Any other ball must be centred at zero, and have one common slope that only changes its radius.
    if constants.any() or not slopes.all() or np.ptp(slopes):
        return False
    balls.append(Balls(bound.kind, indices, bound.radius / abs(slopes.flat[0])))
    return True


def _as_scaled_coordinates(expression: cp.Expression, layout: VariableLayout) -> tuple[Array, ...] | None:
    """Return ``indices, slopes, constants`` such that an expression is ``slopes * s[indices] + constants``.

    Return None if the affine expression is complex, or does not have that form.
    """
    if expression.is_complex():
        return None
    selected = selection(expression, layout)
    if selected is None:
        return None
    indices, slopes = selected
    return indices, slopes, evaluate(expression).astype(float)


def _tighten(lower: Array, upper: Array, indices: Array, slopes: Array, bounds: Array) -> bool:
    """Impose ``slopes * s[indices] <= bounds`` on the intervals, in place.

    Return False if an entry whose slope is zero violates its bound.
    """
    indices, slopes, bounds = np.atleast_1d(indices, slopes, bounds)
    is_upper = slopes > 0
    is_lower = slopes < 0
    np.minimum.at(upper, indices[is_upper], bounds[is_upper] / slopes[is_upper])
    np.maximum.at(lower, indices[is_lower], bounds[is_lower] / slopes[is_lower])
    return bool((bounds[slopes == 0] >= 0).all())
