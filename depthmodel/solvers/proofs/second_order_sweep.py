"""The proof for a depth of order 2 in two dimensions, by a sweep around the circle of directions.

The objective counts the samples whose margin is not negative, and those whose curvature is not negative. It
is the product of the two counts, or else the count of the samples that meet both conditions.

As the direction turns, a sample's margin changes its sign at two angles. Its curvature is a quadratic form,
which changes its sign at four angles at most. Between these *events* nothing changes. So one sort of the
events of all samples, and running sums of the changes, give the objective on every arc. The least of those
values is the depth. See "Rank one and order 2" on the manual's page "The mathematics".
"""

import numpy as np

from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.errors import NotProvableError
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.precision import TOO_THIN, capped_tolerance, unrepresented_samples
from depthmodel.solvers.task import Task
from depthmodel.utilities.angular_sweep import Arcs
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, SUM_ROUNDING, TINY


class SecondOrderSweep(Method):
    """Sorts the angles at which a margin or a curvature changes sign, and counts between them."""

    description = "an angular sweep of the margins and curvatures"
    role = "proof"
    speciality = "order 2"
    handles = {"half-weight ties", "order 2"}

    def refusal(self, task: Task) -> str | None:
        """Require order 2, and exactly two dimensions."""
        if "order 2" not in task.features:
            return "it is of order 1, and this proof is for order 2"
        if task.reduced.coordinates.size != 2:
            return "it does not have exactly two dimensions, which an angular sweep of order 2 needs"
        return None

    @built_in
    def run(self, task: Task) -> None:
        """Offer the best direction, and prove its count."""
        problem = task.reduced
        objective = problem.form.objective
        assert isinstance(objective, SecondOrderCount)
        # A sample that these coordinates cannot resolve would make the count on an arc uncertain.
        if not len(unrepresented_samples(problem)):
            count, direction = _best_on_circle(objective, problem.coordinates)
            task.offer(problem.lift(direction), flat=True)
            task.prove(count)
        if not task.is_solved:
            raise NotProvableError(TOO_THIN)


def _best_on_circle(objective: SecondOrderCount, coordinates: Coordinates) -> tuple[float, Array]:
    """Return the least count on any arc that is wider than the errors, and a direction that attains it."""
    weights = objective.weights
    events, margin_states, curvature_states = _events_and_states(
        coordinates.rows(), objective.hessians.in_basis(coordinates.basis)
    )
    tolerance = np.repeat(capped_tolerance(coordinates.tolerance) + PRODUCT_ROUNDING, events.shape[1])
    arcs = Arcs(events.ravel(), tolerance, period=2 * np.pi)

    def weight_on_arcs(states: Array) -> Array:
        # At the angle 0 each sample is in the state that follows its last event.
        changes = (states - np.roll(states, 1, axis=1)) * weights[:, None]
        return states[:, -1] @ weights + arcs.in_order(changes).cumsum()

    if objective.is_product:
        counts = weight_on_arcs(margin_states) * weight_on_arcs(curvature_states)
    else:
        counts = weight_on_arcs(margin_states * curvature_states)
    counts[arcs.widths <= 0] = np.inf
    best, angle = arcs.widest(counts <= counts.min() + SUM_ROUNDING * objective.total)
    return float(counts[best]), np.array([np.cos(angle), np.sin(angle)])


def _events_and_states(rows: Array, forms: Array) -> tuple[Array, Array, Array]:
    """Return each sample's six events in ascending order, and how much it counts after each of them.

    The influences `rows` have the shape (n, 2), and the Hessians `forms` the shape (n, 2, 2). The three
    results have the shape (n, 6): the angles, the states of the margin, and the states of the curvature.
    A state is 1 if it counts and 0 if not, and is 0.5 for the margin of a zero influence.
    """
    # At the angle t, the curvature is mean + amplitude * cos(2 t - phase).
    mean = (forms[:, 0, 0] + forms[:, 1, 1]) / 2
    half_difference = (forms[:, 0, 0] - forms[:, 1, 1]) / 2
    amplitude = np.hypot(half_difference, forms[:, 0, 1])
    phase = np.arctan2(forms[:, 0, 1], half_difference)
    # A curvature without a root gets four events all the same, at which its state does not change.
    root_offset = np.arccos(np.clip(-mean / np.maximum(amplitude, TINY), -1, 1))
    roots = [(phase + sign * root_offset) / 2 + turn for sign in (1, -1) for turn in (0, np.pi)]

    row_angles = np.arctan2(rows[:, 1], rows[:, 0])
    events = np.stack([row_angles + np.pi / 2, row_angles - np.pi / 2, *roots], axis=1)
    events = np.sort(events % (2 * np.pi), axis=1)
    midpoints = events + np.diff(events, axis=1, append=events[:, :1] + 2 * np.pi) / 2
    margins = rows[:, :1] * np.cos(midpoints) + rows[:, 1:] * np.sin(midpoints)
    curvatures = mean[:, None] + amplitude[:, None] * np.cos(2 * midpoints - phase[:, None])
    return events, np.heaviside(margins, 0.5), np.heaviside(curvatures, 1)
