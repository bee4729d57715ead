"""An objective's surrogate as a function of the direction, which sharpens as its temperature falls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymanopt

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.reductions.preconditioning import directions_of
from depthmodel.solvers.slack.shared import ROUGH_GRID, best_fractions
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import FLOAT32_ROUNDING, TINY

_FIRST_TEMPERATURE = 0.3  # For a caller who does not anneal.
_HESSIAN_STEP = 1e-4  # Of a difference of gradients, in temperatures.
_LARGEST_SHIFT = 1e15  # Its square still fits in float32.
_WIDTH_PROBES = 16  # Random directions that measure the size of each margin.
_DIFFERENCE_AXES = 5  # Per step. The momentum averages over those of several steps.


@dataclass(frozen=True, eq=False)
class DirectionStep:
    """What a search needs of one problem, or of a stack of problems that have one shape.

    Attributes
    ----------
    gram : ndarray or None
        The inner products of the coordinates in the user's metric, unless they are orthonormal there or the
        objective ignores a direction's length.
    problem : Subproblem or None
        The problem itself, or the first of the stack.
    guess : ndarray or None
        A unit direction for each problem, near which a search should start.
    """

    objective: Objective
    coordinates: MarginMap
    directions: DirectionSet
    slack: Shifts | None = None
    gram: Array | None = None
    problem: Subproblem | None = None
    guess: Array | None = None

    @classmethod
    def of(cls, problem: Subproblem) -> "DirectionStep":
        """Return the step of one preconditioned problem."""
        form, coordinates = problem.form, problem.coordinates
        slack = Shifts(problem.oracle, coordinates) if problem.oracle else None
        gram = None
        if coordinates.basis is not None and not form.objective.ignores_length:
            gram = form.space.gram(coordinates.basis)
        return cls(form.objective, coordinates, directions_of(problem), slack, gram, problem)


class Surrogate(ABC):
    """The direction step's objective for a stack of directions, each with its own best slack."""

    dtype: type = float

    def __init__(self, step: DirectionStep) -> None:
        self.step = step
        self.objective = step.objective
        self.coordinates = step.coordinates
        self.directions = step.directions
        self.slack = step.slack
        self.sign = step.problem.form.sign if step.problem else 1
        self.temperature = _FIRST_TEMPERATURE
        self.offset = 0.0
        self._problems: dict[int, pymanopt.Problem] = {}

    def first_guess(self) -> Array | None:
        """Return one direction per problem that is likely to be good, if the surrogate knows of one."""
        return self.step.guess

    @abstractmethod
    def score(self, directions: Array) -> Array:
        """Return the objective itself, as well as these coordinates can tell."""

    @abstractmethod
    def cost(self, directions: Array) -> Array:
        """Return the smooth stand-in."""

    @abstractmethod
    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""

    def differences(self, directions: Array) -> Array:
        """Estimate the gradient from the scores a temperature away, along a few random axes."""
        count, size = directions.shape
        axes = np.linalg.qr(self._rng.normal(size=(count, size, min(size, _DIFFERENCE_AXES)))).Q.mT
        moved = directions[:, None] + self.temperature * np.stack([axes, -axes])
        ahead, behind = self.score(self.admit(moved.reshape(-1, size))).reshape(2, count, -1)
        return np.einsum("ka,kaj->kj", ahead - behind, axes) / (2 * self.temperature)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def best_shifts(self, directions: Array, flat: Array, margins: Array) -> Array:
        """Return the slack's best shift of the influences, given each direction as a `flat` vector."""
        problem = self.step.problem
        assert self.slack is not None and problem is not None
        if self.objective.monotone:
            return self.slack.lowest(self.sign * directions)
        low, high = self.slack.lowest(directions), self.slack.lowest(-directions)
        least, most = np.vecdot(low, flat), np.vecdot(high, flat)
        fractions = best_fractions(problem.form, margins, least, most, ROUGH_GRID, 1, problem.budget)
        return low + fractions[:, None] * (high - low)

    def admit(self, directions: Array) -> Array:
        """Return members of the direction set, in the working precision."""
        return self.directions.admit(directions, self.dtype)

    def riemannian_gradient(self, point: Array) -> Array:
        """Return the gradient on the manifold, at a point that has one start per column."""
        directions = point.T.reshape(*self.coordinates.problems, -1, len(point))
        tangents = self.directions.tangent(directions, self.gradient(directions))
        return tangents.reshape(-1, len(point)).T

    def problem(self, count: int) -> pymanopt.Problem:
        """Return the direction step for `count` starts, one per column."""
        if count not in self._problems:
            manifold = self.directions.manifold(count)
            numpy = pymanopt.function.numpy(manifold)

            def hessian(point: Array, vector: Array) -> Array:
                step = _HESSIAN_STEP * self.temperature / (np.linalg.norm(vector) or 1)
                ahead, behind = (self.gradient((point + sign * step * vector).T).T for sign in (1, -1))
                return (ahead - behind) / (2 * step)

            self._problems[count] = pymanopt.Problem(
                manifold,
                numpy(lambda point: float(self.cost(point.T).sum())),
                euclidean_gradient=numpy(lambda point: self.gradient(point.T).T),
                euclidean_hessian=numpy(hessian),
            )
        return self._problems[count]


class CountSurrogate(Surrogate):
    """A count, in float32 and on margins that are scaled one by one. Each is lowered by `offset` widths.

    The best directions have many margins just below zero. Without the offset each of those would
    cost almost a half, and the search would prefer a wide empty band to a low count.
    """

    dtype = np.float32
    objective: Count

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        self._tie = FLOAT32_ROUNDING * float(np.sqrt(self.coordinates.size))
        if self.slack:
            # The gain is split so that float32 holds both factors, whatever the units.
            self._unit = np.maximum(self.coordinates.gain.max(axis=-1, keepdims=True), TINY)
            self._gain = (self.coordinates.gain / self._unit).astype(np.float32)

    def first_guess(self) -> Array:
        """Point away from the mean influence, which is the gradient where all margins are zero."""
        origin = np.zeros((*self.coordinates.problems, 1, self.coordinates.size), dtype=self.dtype)
        return -unit_rows(self.gradient(origin).astype(float))

    def _margins(self, directions: Array) -> tuple[Array, Array | None]:
        """Return the scaled margins under each direction's best slack, and that slack's shift."""
        margins = self.coordinates.margins(directions)
        if self.slack is None:
            return margins, None
        shifts = self.slack.lowest(self.sign * directions) * self._unit
        shifts = shifts.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT).astype(margins.dtype)
        margins += np.vecdot(shifts, directions)[..., None] * self._gain
        return margins, shifts

    def score(self, directions: Array) -> Array:
        """Return the count, in which a margin within its rounding is a tie."""
        return self.objective.weigh(self._margins(directions)[0] >= -self._tie)

    def cost(self, directions: Array) -> Array:
        """Return the softened count, in units of the mean weight."""
        return self.objective.surrogate(self._margins(directions)[0] / self.temperature - self.offset, 1) / 2

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""
        margins, shifts = self._margins(directions * (1 / self.temperature))
        if self.offset:
            margins -= self.offset
        slopes = self.objective.slopes(margins, 1)
        gradient = self.coordinates.adjoint(slopes)
        if shifts is not None:
            gradient += np.vecdot(slopes, self._gain)[..., None] * shifts
        return gradient * (0.5 / self.temperature)


class SmoothSurrogate(Surrogate):
    """Any objective of the true margins. Each is divided by the norm that its direction has for the user."""

    @cached_property
    def _sizes(self) -> Array:
        """The typical size of each margin."""
        shape = (_WIDTH_PROBES, self.coordinates.size)
        probes = unit_rows(np.random.default_rng(0).normal(size=shape))
        probes = np.broadcast_to(probes, (*self.coordinates.problems, *shape))
        margins = self._margins(probes)[0] * self._norms(probes)[0]
        sizes = row_norms(margins.mT)[..., None, :] / np.sqrt(_WIDTH_PROBES)
        largest = sizes.max(axis=-1, keepdims=True)
        return np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1.0))

    def _norms(self, directions: Array) -> tuple[Array, Array]:
        """Return the true norms as a column, and the gradients of their logarithms."""
        turned = directions if self.step.gram is None else directions @ self.step.gram
        squares = np.maximum(np.vecdot(turned, directions)[..., None], np.finfo(turned.dtype).tiny)
        return np.sqrt(squares), turned / squares

    def _margins(self, directions: Array) -> tuple[Array, Array | None]:
        directions = directions / self._norms(directions)[0]
        margins = self.coordinates.margins(directions)
        if self.slack is None:
            return margins, None
        shifts = self.best_shifts(directions, directions, margins)
        return margins + np.vecdot(shifts, directions)[..., None], shifts

    def score(self, directions: Array) -> Array:
        """Return the objective."""
        return self.objective.value(self._margins(directions)[0])

    def cost(self, directions: Array) -> Array:
        """Return the objective's surrogate, over windows in proportion to the margins' sizes."""
        widths = self.temperature * self._sizes / self._norms(directions)[0]
        return self.objective.surrogate(self._margins(directions)[0], widths)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`, with the windows held fixed."""
        (margins, shifts), (norms, growth) = self._margins(directions), self._norms(directions)
        slopes = self.objective.slopes(margins.copy(), self.temperature * self._sizes / norms)
        gradient = -np.vecdot(slopes, margins)[..., None] * growth
        if shifts is not None:
            gradient += slopes.sum(axis=-1, keepdims=True) * shifts / norms
        return gradient + self.coordinates.adjoint(slopes) / norms


class SecondOrderSurrogate(Surrogate):
    """Order 2, whose curvatures are quadratic in the direction."""

    objective: SecondOrderCount
    coordinates: Coordinates

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        self._forms = self.objective.hessians.in_basis(self.coordinates.basis)
        self._is_flat = ~self._forms.any(axis=(1, 2))
        self._rows = self.coordinates.rows()

    def _margins(self, directions: Array) -> tuple[Array, Array]:
        """Return the stack of margins and curvatures, and each form times each direction."""
        count, size = directions.shape
        turned = (directions @ self._forms.reshape(-1, size).T).reshape(count, -1, size)
        # A zero curvature always counts, at any temperature.
        curvatures = np.where(self._is_flat, np.inf, np.einsum("kij,kj->ki", turned, directions))
        return np.stack([directions @ self._rows.T, curvatures]), turned

    def score(self, directions: Array) -> Array:
        """Return the order-2 count."""
        margins, curvatures = self._margins(directions)[0]
        return np.vecdot(self.objective.phi(margins), self.objective.weights_given(curvatures >= 0))

    def cost(self, directions: Array) -> Array:
        """Return the softened order-2 count."""
        return self.objective.surrogate(self._margins(directions)[0], self.temperature)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""
        margins, turned = self._margins(directions)
        by_margin, by_curvature = self.objective.slopes(margins, self.temperature)
        return by_margin @ self._rows + 2 * np.einsum("ki,kij->kj", by_curvature, turned)


class StatisticSurrogate(SmoothSurrogate):
    """A statistic. Without slopes of its own, its gradient comes from differences."""

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        if self.coordinates.problems:
            self.dtype = np.float32  # A stack holds its rows so.

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of a smoothed statistic, up to a positive factor."""
        if not self.objective.has_slopes:
            return self.differences(directions)
        margins, shifts = self._margins(directions)
        slopes = self.objective.slopes(margins, self.temperature)
        gradient = self.coordinates.adjoint(slopes)
        if shifts is not None:
            gradient += slopes.sum(axis=1, keepdims=True) * shifts
        return unit_rows(gradient)
