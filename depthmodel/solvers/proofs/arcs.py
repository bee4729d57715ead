"""`ArcBisection`: the proof in the plane for offsets, convex constraints and defending slacks per sample.

The angles at which such margins change sign have no common formula, so this proof does without them. It is a
branch and bound over arcs of the circle. An arc lies in the triangle of its two ends and the point at which
the tangents at those ends meet. A margin that is concave in the direction is therefore at least its least
value at the three corners, which bounds the count along the whole arc.

A margin is affine in the direction, and a slack under ``"min"`` makes it concave. A defending slack is fixed
at its best value for the middle of the arc, which can only lower the count elsewhere.

An arc is dropped if its bound reaches the best count, or if a constraint is violated in its whole triangle.
Any other arc has its middle tried as a witness, and is cut in two. Margins within their error bounds are
ties, as in all proofs, so the cutting ends.
"""

from collections.abc import Iterator

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.restricted_space import EXCESS_RTOL, RestrictedSpace
from depthmodel.errors import NotProvableError
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import TOO_THIN
from depthmodel.solvers.subproblem import NONLINEAR_FEATURES, Subproblem, cached_on_problem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import WIDEST_TIE

# One round of bounds holds about this many margins at each corner, which limits its memory.
_MAX_MARGINS_AT_ONCE = 2**18
# If each arc takes solves by CVXPY, a round has only this many, so that the limits are checked often.
_CVXPY_ARCS_PER_ROUND = 2
# A round takes this many nominal seconds, whatever its size.
_ROUND_WORK = 5e-4
# A round also takes this many nominal seconds for each arc and sample.
_MARGIN_WORK = 1e-7
# The proof ends after this many arcs. Only a degenerate problem needs more.
_MAX_ARCS = 200_000
# An arc is not cut once its ends are this near, relative to the size of their entries.
_MIN_RELATIVE_WIDTH = 1e-15
# An entry below this counts as having this size, since an arc can end on a coordinate axis.
_MIN_ENTRY_SIZE = 1e-30
# A direction within the tolerance of a constraint is about this far from its boundary, if that crosses the
# circle. Margins that so small a move could turn are ties there.
_BOUNDARY_WIDTH = 1e-12
# A constraint that only touches the circle is met within its tolerance along an arc of about this length.
_TOUCHING_WIDTH = 1e-7
# Near the edge of a domain, tangents are taken this many lengths of an arc away from it.
_TANGENT_DISTANCES = (1, 30)
# Under half-weight ties, a margin below this share of its size may be a tie that rounding has hidden.
_NEAR_TIE_RTOL = 1e-5
# The slope of a constraint is trusted to this relative error.
_SLOPE_RTOL = 1e-3
# If the units of two coordinates differ by more than this factor, a rounding error in the larger could hide
# the whole margin of the smaller.
_MAX_UNIT_RATIO = 1e6


class ArcBisection(Method):
    """Bounds the count on arcs of the circle, and cuts each arc that could hold a lower one."""

    role = "proof"
    description = "bisection of the circle's arcs"
    handles = NONLINEAR_FEATURES | {"half-weight ties", "cone", "shared slack", "defending slack"}
    finds_witness = True  # The middle of each arc is tried.

    def refusal(self, task: Task) -> str | None:
        """Require one of the features that this proof is made for, and at most two dimensions."""
        problem = task.declared
        if not task.features & NONLINEAR_FEATURES:
            return "it has no offset, convex constraint or defending slack per sample"
        dimension = problem.form.space.dimension - ("offset" in task.features)
        if dimension > 2:
            reasons = [why for feature, why in problem.features.items() if feature in NONLINEAR_FEATURES]
            return f"{reasons[0]}, and that is proven only in the plane"
        if not _circle_of(problem).linear.is_whole and _is_badly_scaled(problem):
            return "its directions lie in a subspace, and their entries have very different units"
        return None

    @built_in
    def run(self, task: Task) -> None:
        """Run the proof to its end, without a pause."""
        for _ in self.steps(task):
            pass

    def steps(self, task: Task) -> Iterator[None]:
        """Take the arcs with the lowest bounds in rounds, and pause after each."""
        problem = task.declared
        circle = _circle_of(problem)
        arcs = _first_arcs(len(circle.orthonormal_axes))
        task.offer(circle.with_length(arcs[:, 0] @ circle.orthonormal_axes), flat=True)
        bounds = np.zeros(len(arcs))
        n_samples = len(problem.form.weights)
        solves = [part.solve_work for part in (problem.oracle, problem.defence) if part]
        work_per_arc = _MARGIN_WORK * n_samples + 3 * sum(solves)
        round_size = max(_MAX_MARGINS_AT_ONCE // n_samples, 1)
        if not problem.is_cheap:
            round_size = _CVXPY_ARCS_PER_ROUND
        least_final_bound = np.inf  # This is the least bound of the arcs that no cut would help.
        n_bounded = 0
        while len(arcs) and n_bounded < _MAX_ARCS:
            order = bounds.argsort(kind="stable")
            chosen, waiting = order[:round_size], order[round_size:]
            task.budget.spend(_ROUND_WORK + work_per_arc * len(chosen))
            n_bounded += len(chosen)
            halves, half_bounds, final_bound = _cut(task, arcs[chosen], bounds[chosen])
            least_final_bound = min(least_final_bound, final_bound)
            arcs = np.concatenate([arcs[waiting], halves])
            bounds = np.concatenate([bounds[waiting], half_bounds])
            is_open = bounds < task.count - task.incumbent.count_rounding
            arcs = arcs[is_open]
            bounds = bounds[is_open]
            task.prove(float(bounds.min(initial=least_final_bound)))
            yield
        if not task.is_solved:
            raise NotProvableError(TOO_THIN)


@cached_on_problem
def _circle_of(problem: Subproblem) -> RestrictedSpace:
    """Return the problem's directions as a `RestrictedSpace`, which has orthonormal axes."""
    space = problem.form.space
    if isinstance(space, RestrictedSpace):
        return space
    return RestrictedSpace(space, has_offset=False)


def _is_badly_scaled(problem: Subproblem) -> bool:
    circle = _circle_of(problem)
    units = circle.relaxed.scale[: circle.linear.size]
    return bool(units.max() > _MAX_UNIT_RATIO * units.min())


def _first_arcs(dimension: int) -> Array:
    """Return the four quadrants, each as its two ends. On a line, return two arcs of length 0."""
    ends = np.vstack([np.eye(dimension), -np.eye(dimension)])
    return np.stack([ends, np.roll(ends, 1 - dimension, axis=0)], axis=1)


def _cut(task: Task, arcs: Array, earlier_bounds: Array) -> tuple[Array, Array, float]:
    """Bound some arcs, try their middles, and cut those that could hold a lower count.

    Return the halves, their bounds, and the least bound of the arcs that no cut would help.
    """
    problem = task.declared
    circle = _circle_of(problem)
    first, last = arcs[:, 0], arcs[:, 1]
    middles = unit_rows(first + last)
    apexes = middles / np.vecdot(middles, first)[:, None]
    corners = np.array([first, last, apexes]) @ circle.orthonormal_axes
    directions = middles @ circle.orthonormal_axes

    kept = np.flatnonzero(~_is_excluded(circle, corners))
    if not len(kept):
        return arcs[:0], earlier_bounds[:0], np.inf
    first, last, middles = first[kept], last[kept], middles[kept]
    corners = corners[:, kept]
    directions = directions[kept]
    excesses = np.array([circle.relative_excesses(points) for points in (*corners[:2], directions)])
    is_inside = excesses.min(axis=0) < -EXCESS_RTOL
    least_counts, is_constant = _least_counts(problem, directions, corners, is_inside)
    # No bound may count a sample whose influence is uncertain.
    uncertain_counts = least_counts[:, np.unique(problem.form.uncertain_rows).astype(int)].sum(axis=1)
    bounds = np.maximum(least_counts.sum(axis=1) - uncertain_counts, earlier_bounds[kept])

    is_promising = bounds < task.count - task.incumbent.count_rounding
    tried = is_promising & (excesses[2] <= EXCESS_RTOL)
    _offer(task, directions[tried])

    entry_sizes = np.maximum(np.abs(middles), _MIN_ENTRY_SIZE)
    is_final = (np.abs(first - last) <= _MIN_RELATIVE_WIDTH * entry_sizes).all(axis=1)
    # A short arc on the boundary of a constraint, in which no margin changes sign, has nothing to resolve.
    is_final |= is_constant & ~is_inside & (row_norms(first - last) < _TOUCHING_WIDTH)
    # If only the uncertain samples keep a bound below the best count, no cut can raise it enough.
    is_final |= least_counts.sum(axis=1) >= task.count - task.incumbent.count_rounding
    # An offer moves a direction onto the constraints.
    _offer(task, directions[is_final & (bounds < task.count) & ~tried][:1])
    halves = np.concatenate([np.stack([first, middles], axis=1), np.stack([middles, last], axis=1)])
    is_cut = np.tile(~is_final, 2)
    return halves[is_cut], np.tile(bounds, 2)[is_cut], bounds[is_final].min(initial=np.inf)


def _offer(task: Task, directions: Array) -> None:
    """Offer some unit directions, apart from any whose count could be too low under half-weight ties.

    The cuts lead to the angles at which margins vanish. Just beside such an angle, one positive margin could
    pass for a tie while another margin that vanishes there is negative, and no direction has that count.
    """
    problem = task.declared
    directions = _circle_of(problem).with_length(directions)
    if len(directions) and problem.form.objective.tie != 1:
        margins = np.abs(problem.margins(problem.form.admit(directions)))
        is_nearly_tied = (margins > 0) & (margins < _NEAR_TIE_RTOL * _margin_sizes(problem))
        directions = directions[~(is_nearly_tied.any(axis=1) & (margins == 0).any(axis=1))]
    if len(directions):
        task.offer(directions, flat=True)


@cached_on_problem
def _margin_sizes(problem: Subproblem) -> Array:
    """Return the largest size of each margin along the axes of the circle."""
    circle = _circle_of(problem)
    axes = np.vstack([circle.orthonormal_axes, -circle.orthonormal_axes])
    return np.abs(problem.margins(circle.with_length(axes))).max(axis=0)


def _is_excluded(circle: RestrictedSpace, corners: Array) -> Array:
    """Tell in which triangles some constraint is violated everywhere.

    For a convex ``g`` and a centre ``c``, ``g(x) >= 2 g(c) - g(2 c - x)``. The last term is greatest where
    ``x`` is a corner. That holds only if all these points are in the domain of ``g``.
    """
    centres = corners.mean(axis=0)
    points = np.concatenate([centres, *(2 * centres - corners)])
    is_excluded = np.zeros(len(centres), dtype=bool)
    is_in_domain = np.ones(len(centres), dtype=bool)
    # The domain of an inner atom comes last in the list, and the outer ones are defined only within it.
    for function in reversed(circle.functions):
        outputs = function.excess(points).outputs
        tolerances = 3 * EXCESS_RTOL * function.sizes(centres, outputs[: len(centres)])
        values = outputs.reshape(4, len(centres), -1)
        for sign in (1, -1) if function.is_equality else (1,):
            least = 2 * sign * values[0] - (sign * values[1:]).max(axis=0)
            is_excluded |= is_in_domain & (np.isfinite(least) & (least > tolerances)).any(axis=1)
        if function.is_domain:
            is_in_domain &= (values <= 0).all(axis=(0, 2))
    if any(function.is_domain for function in circle.functions):
        # A tangent bounds the function everywhere, so it may be taken a little way towards the inside.
        inwards = unit_rows(circle.known[0] - centres) * row_norms(corners[0] - corners[1])[:, None]
        for distance in _TANGENT_DISTANCES:
            is_excluded |= _is_excluded_by_tangent(circle, centres + distance * inwards, corners)
    return is_excluded


def _is_excluded_by_tangent(circle: RestrictedSpace, points: Array, corners: Array) -> Array:
    """Tell in which triangles the tangent of a constraint at some point of its domain is clearly positive.

    This serves the triangles on the edge of a domain. The slopes can be finite differences, and so rough.
    """
    is_excluded = np.zeros(len(points), dtype=bool)
    is_in_domain = np.ones(len(points), dtype=bool)
    for function in reversed(circle.functions):
        outputs, pull_back = function.excess(points)
        if function.is_domain:
            is_in_domain &= (outputs < 0).all(axis=1)
            continue
        largest = outputs.max(axis=1)
        gradients = pull_back(np.eye(outputs.shape[1])[outputs.argmax(axis=1)])
        changes = np.vecdot(gradients, corners - points)
        errors = _SLOPE_RTOL * np.vecdot(np.abs(gradients), np.abs(corners - points) + np.abs(points))
        is_excluded |= is_in_domain & np.isfinite(largest) & (largest + (changes - errors).min(axis=0) > 0)
    return is_excluded


def _least_counts(
    problem: Subproblem, middles: Array, corners: Array, is_inside: Array
) -> tuple[Array, Array]:
    """Return the least that each sample counts in each triangle, and where no fixed margin changes sign."""
    form = problem.form
    assert isinstance(form.objective, Count)
    circle = _circle_of(problem)
    noise = np.max([circle.linear.noise(points) for points in corners], axis=0)
    if not _is_badly_scaled(problem):
        noise[~is_inside] += _BOUNDARY_WIDTH * np.abs(middles[~is_inside]).max(axis=1, keepdims=True)
    noise = np.pad(noise, [(0, 0), (0, int(circle.has_offset))])
    middles = circle.with_length(middles)
    corners = circle.with_length(corners)
    margins = np.array([form.influences.margins(points) for points in corners])
    errors = np.min([form.influences.errors(points, noise) for points in corners], axis=0)
    is_constant = (np.sign(margins) == np.sign(margins[0])).all(axis=(0, 2))
    slack_errors = np.zeros(errors.shape)
    if problem.step:
        shifts, shift_errors = _least_shifts(problem, middles, corners)
        margins = margins + shifts[..., None]
        slack_errors += shift_errors.min(axis=0)[:, None]
    least = margins.min(axis=0)
    if problem.defence:
        least, defence_errors = problem.defence.least_margins(
            middles, corners, margins, errors + slack_errors
        )
        slack_errors += defence_errors
    if not problem.is_cheap:
        # A solver's error may make a tie, as it does for a witness, unless it is large beside the influence.
        is_large = slack_errors > WIDEST_TIE * np.abs(middles) @ np.abs(form.influences.dense()).T
        least = least - is_large * slack_errors
        slack_errors[is_large] = 0
    errors = errors + slack_errors
    return form.objective.phi(form.objective.with_exact_ties(least, errors)) * form.weights, is_constant


def _least_shifts(problem: Subproblem, middles: Array, corners: Array) -> tuple[Array, Array]:
    """Return what a shared slack adds at the corners, with the margins concave in between, and its errors."""
    step = problem.step
    assert step is not None
    costs = np.array([step.slack.costs(directions) for directions in corners])
    if problem.defends:
        points = np.array([step(middle).point for middle in middles])
        shifts = np.vecdot(costs, points)
    else:
        points, rays = step.oracle.minimise(np.concatenate(costs))
        points = points.reshape(costs.shape)
        shifts = np.where(rays.reshape(costs.shape).any(axis=2), -np.inf, np.vecdot(costs, points))
    return shifts, np.vecdot(np.abs(costs), step.uncertainty(points))
