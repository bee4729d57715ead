"""Order 2 on a circle of directions, where each sample's state changes at six angles at most."""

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

    role, speciality = "proof", "order 2"
    handles = {"half-weight ties", "order 2"}

    def refusal(self, task: Task) -> str | None:
        """Require order 2 on a circle."""
        if "order 2" not in task.features:
            return "it is of order 1"
        return None if task.reduced.coordinates.size == 2 else "its directions do not form a circle"

    @built_in
    def run(self, task: Task) -> None:
        """Offer the best direction, and prove its count."""
        problem, objective = task.reduced, task.reduced.form.objective
        assert isinstance(objective, SecondOrderCount)
        if not len(unrepresented_samples(problem)):
            count, direction = _best_on_circle(objective, problem.coordinates)
            task.offer(problem.lift(direction), flat=True)
            task.prove(count)
        if not task.is_solved:
            raise NotProvableError(TOO_THIN)


def _best_on_circle(objective: SecondOrderCount, coordinates: Coordinates) -> tuple[float, Array]:
    rows, weights = coordinates.rows(), objective.weights
    forms = objective.hessians.in_basis(coordinates.basis)
    # At the angle t, the curvature is mean + swing * cos(2 t - phase).
    mean, along = (forms[:, 0, 0] + forms[:, 1, 1]) / 2, (forms[:, 0, 0] - forms[:, 1, 1]) / 2
    swing, phase = np.hypot(along, forms[:, 0, 1]), np.arctan2(forms[:, 0, 1], along)
    opening = np.arccos(np.clip(-mean / np.maximum(swing, TINY), -1, 1))
    bearing = np.arctan2(rows[:, 1], rows[:, 0])
    roots = [(phase + sign * opening) / 2 + turn for sign in (1, -1) for turn in (0, np.pi)]
    events = np.stack([bearing + np.pi / 2, bearing - np.pi / 2, *roots], axis=1)
    events = np.sort(events % (2 * np.pi), axis=1)
    middles = events + np.diff(events, axis=1, append=events[:, :1] + 2 * np.pi) / 2
    first = np.heaviside(rows[:, :1] * np.cos(middles) + rows[:, 1:] * np.sin(middles), 0.5)
    second = np.heaviside(mean[:, None] + swing[:, None] * np.cos(2 * middles - phase[:, None]), 1)
    tolerance = np.repeat(capped_tolerance(coordinates.tolerance) + PRODUCT_ROUNDING, events.shape[1])
    arcs = Arcs(events.ravel(), tolerance, period=2 * np.pi)

    def running(states: Array) -> Array:
        changes = (states - np.roll(states, 1, axis=1)) * weights[:, None]
        return states[:, -1] @ weights + arcs.in_order(changes).cumsum()

    counts = running(first) * running(second) if objective.is_product else running(first * second)
    counts[arcs.widths <= 0] = np.inf
    best, angle = arcs.widest(counts <= counts.min() + SUM_ROUNDING * objective.total)
    return float(counts[best]), np.array([np.cos(angle), np.sin(angle)])
