"""The surrogates: smooth approximations of an objective, as functions of the direction.

An `Objective` knows how to smooth itself as a function of the margins. A `Surrogate` composes that with the
map from a direction to its margins and with the slack step, and applies the chain rule. The annealer descends
its `cost`, which approaches the objective as the `temperature` falls, and ranks directions by its `score`,
which is the objective without any smoothing.

Each direction is evaluated with its own best slack. The gradient treats that slack as fixed, which is right
wherever the best slack is unique (Danskin's theorem).

Directions are rows in the solver's coordinates, in an array of shape ``(k, size)``. For a stack of problems
the shape is ``(problems, k, size)``. `surrogate_choice` says which class serves which problem.

The *user's metric* is the norm in which the declared direction has length 1. An objective's *slopes* are the
derivatives of its smoothed value in the margins.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymanopt

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.solvers.coordinates.defended import DefendedMargins
from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.reductions.preconditioning import directions_of
from depthmodel.solvers.slack.defence import SeparateDefence
from depthmodel.solvers.slack.shared import ROUGH_GRID_POINTS, best_shift_fractions
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import FLOAT32_ROUNDING, TINY

# A surrogate has this temperature until an annealer sets another. `Compiled.direction_problem` keeps it.
_DEFAULT_TEMPERATURE = 0.3
# The Hessian is a central difference of gradients, with a step of this multiple of the temperature.
_HESSIAN_STEP = 1e-4
# The entries of a slack's shift are clipped to this size, whose square still fits in float32.
_MAX_SHIFT = 1e15
# The typical size of each margin is estimated from this many random directions.
_SIZE_ESTIMATE_DIRECTIONS = 16
# A finite-difference gradient uses this many random axes, at two evaluations each. The optimizer's momentum
# averages over the axes of several steps.
_DIFFERENCE_AXES = 5


@dataclass(frozen=True, eq=False)
class DirectionStep:
    """The data of the direction step, for one problem or for a stack of problems of one shape.

    Attributes
    ----------
    objective : Objective
    coordinates : MarginMap
        The map from a direction to its margins without the shared slack.
    directions : DirectionSet
        The set in which the directions move.
    slack : Shifts or None
        The shared slack in these coordinates, if there is one.
    gram : ndarray or None
        The inner products of the basis vectors in the user's metric. It is None if the objective ignores a
        direction's length, and for coordinates without a basis. The search then uses the Euclidean norm.
    problem : Subproblem or None
        The problem itself, or the first of the stack. A stack without a slack may leave it out.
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
        """Return the direction step of one preconditioned problem."""
        form = problem.form
        coordinates = problem.coordinates
        slack = None
        if problem.oracle:
            slack = Shifts(problem.oracle, coordinates)
        gram = None
        if coordinates.basis is not None and not form.objective.ignores_length:
            gram = form.space.gram(coordinates.basis)
        margin_map: MarginMap = coordinates
        if isinstance(problem.defence, SeparateDefence):
            margin_map = DefendedMargins(coordinates, problem.defence)
        return cls(form.objective, margin_map, directions_of(problem), slack, gram, problem)


class Surrogate(ABC):
    """The function that the direction step minimises. A subclass defines `score`, `cost` and `gradient`.

    Attributes
    ----------
    objective, coordinates, directions, slack
        Those of the `DirectionStep`.
    dtype : type
        The floating-point type in which the search holds its directions.
    sign : int
        1 if the slack lowers the margins, and -1 if it defends the candidate by raising them.
    temperature : float
        The width over which the objective is smoothed, relative to the typical size of a margin.
    leeway : float
        A count subtracts this multiple of the temperature from each margin before it smooths them.
    """

    dtype: type = float

    def __init__(self, step: DirectionStep) -> None:
        self.step = step
        self.objective = step.objective
        self.coordinates = step.coordinates
        self.directions = step.directions
        self.slack = step.slack
        self.sign = step.problem.form.sign if step.problem else 1
        self.temperature = _DEFAULT_TEMPERATURE
        self.leeway = 0.0
        self._pymanopt_problems: dict[int, pymanopt.Problem] = {}

    def first_guess(self) -> Array | None:
        """Return one direction per problem that is likely to be good, or None if none is known."""
        return self.step.guess

    @abstractmethod
    def score(self, directions: Array) -> Array:
        """Return the objective of each direction without smoothing, in the search's precision."""

    @abstractmethod
    def cost(self, directions: Array) -> Array:
        """Return the smoothed objective of each direction, at the current temperature."""

    @abstractmethod
    def gradient(self, directions: Array) -> Array:
        """Return the Euclidean gradient of `cost`, in the shape of the directions."""

    def finite_difference_gradient(self, directions: Array) -> Array:
        """Estimate the gradient by central differences of the score along a few random orthonormal axes.

        The step is one temperature long, so the estimate is smoothed over that width.
        """
        count, size = directions.shape
        axes = np.linalg.qr(self._rng.normal(size=(count, size, min(size, _DIFFERENCE_AXES)))).Q.mT
        moved = directions[:, None] + self.temperature * np.stack([axes, -axes])
        ahead, behind = self.score(self.admit(moved.reshape(-1, size))).reshape(2, count, -1)
        return np.einsum("ka,kaj->kj", ahead - behind, axes) / (2 * self.temperature)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def best_shifts(self, directions: Array, flat: Array, margins: Array) -> Array:
        """Return for each direction the shift of the influences that its best known slack gives.

        A shift adds ``shift @ flat`` to the margins. `flat` equals `directions`, unless a low-rank direction
        is held as its factors, which `flat` has multiplied out. `margins` are the margins without the slack.
        """
        problem = self.step.problem
        assert self.slack is not None and problem is not None
        if self.objective.monotone:
            return self.slack.lowest(self.sign * directions)
        # Otherwise the best shift can lie anywhere between the two extremes.
        low = self.slack.lowest(directions)
        high = self.slack.lowest(-directions)
        fractions = best_shift_fractions(
            problem.form,
            margins,
            np.vecdot(low, flat),
            np.vecdot(high, flat),
            points=ROUGH_GRID_POINTS,
            refinements=1,
            budget=problem.budget,
        )
        return low + fractions[:, None] * (high - low)

    def admit(self, directions: Array) -> Array:
        """Project directions of any length into the direction set, in the search's precision."""
        return self.directions.admit(directions, self.dtype)

    def riemannian_gradient(self, point: Array) -> Array:
        """Return the gradient on the manifold, at a pymanopt point that has one start per column."""
        directions = point.T.reshape(*self.coordinates.problems, -1, len(point))
        tangents = self.directions.tangent(directions, self.gradient(directions))
        return tangents.reshape(-1, len(point)).T

    def problem(self, count: int) -> pymanopt.Problem:
        """Return the summed cost of `count` starts as a pymanopt problem, with one start per column."""
        if count not in self._pymanopt_problems:
            manifold = self.directions.manifold(count)
            for_pymanopt = pymanopt.function.numpy(manifold)

            def hessian(point: Array, vector: Array) -> Array:
                step = _HESSIAN_STEP * self.temperature / (np.linalg.norm(vector) or 1)
                ahead = self.gradient((point + step * vector).T).T
                behind = self.gradient((point - step * vector).T).T
                return (ahead - behind) / (2 * step)

            self._pymanopt_problems[count] = pymanopt.Problem(
                manifold,
                for_pymanopt(lambda point: float(self.cost(point.T).sum())),
                euclidean_gradient=for_pymanopt(lambda point: self.gradient(point.T).T),
                euclidean_hessian=for_pymanopt(hessian),
            )
        return self._pymanopt_problems[count]


class CountSurrogate(Surrogate):
    """A count in float32, in which a sample adds ``(1 + tanh(margin / temperature - leeway)) / 2``.

    Only the signs of the margins matter, so the coordinates have scaled each margin by its own gain.

    The best directions have many margins just below zero. Without the leeway each of those would cost almost
    a half, and the search would prefer a wide empty band around the hyperplane to a low count.
    """

    dtype = np.float32
    objective: Count

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        self._tie_tolerance = FLOAT32_ROUNDING * float(np.sqrt(self.coordinates.size))
        if self.slack:
            # A shift is multiplied by the gain in two factors, so that each fits in float32 in any units.
            self._max_gain = np.maximum(self.coordinates.gain.max(axis=-1, keepdims=True), TINY)
            self._relative_gain = (self.coordinates.gain / self._max_gain).astype(np.float32)

    def first_guess(self) -> Array:
        """Return the direction opposite to the mean of the scaled influences.

        At the origin all margins have the same slope, so the gradient there is a multiple of that mean.
        """
        origin = np.zeros((*self.coordinates.problems, 1, self.coordinates.size), dtype=self.dtype)
        return -unit_rows(self.gradient(origin).astype(float))

    def _margins(self, directions: Array) -> tuple[Array, Array | None, MarginMap]:
        """Return the scaled margins under the best slacks, the slacks' scaled shifts, and the linear map."""
        linear_map = self.coordinates.linearised(directions)
        margins = linear_map.margins(directions)
        if self.slack is None:
            return margins, None, linear_map
        shifts = self.slack.lowest(self.sign * directions) * self._max_gain
        shifts = shifts.clip(-_MAX_SHIFT, _MAX_SHIFT).astype(margins.dtype)
        margins += np.vecdot(shifts, directions)[..., None] * self._relative_gain
        return margins, shifts, linear_map

    def score(self, directions: Array) -> Array:
        """Return the count, in which a margin within its rounding error of zero counts in full."""
        return self.objective.weigh(self._margins(directions)[0] >= -self._tie_tolerance)

    def cost(self, directions: Array) -> Array:
        """Return the smoothed count, in units of the mean weight."""
        return self.objective.surrogate(self._margins(directions)[0] / self.temperature - self.leeway, 1) / 2

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`. A search spends most of its time here, so this works in place."""
        # Scaling the directions is cheaper than scaling the margins, which are far more.
        margins, shifts, linear_map = self._margins(directions * (1 / self.temperature))
        if self.leeway:
            margins -= self.leeway
        slopes = self.objective.slopes(margins, 1)
        gradient = linear_map.adjoint(slopes)
        if shifts is not None:
            gradient += np.vecdot(slopes, self._relative_gain)[..., None] * shifts
        return gradient * (0.5 / self.temperature)


class SmoothSurrogate(Surrogate):
    """Any objective that depends on the sizes of the margins, such as the sum of a smooth `phi`.

    A unit vector in the solver's coordinates need not have norm 1 for the user. So each direction is first
    divided by its norm in the user's metric.
    """

    @cached_property
    def _margin_sizes(self) -> Array:
        """The root mean square of each margin over random unit vectors of the coordinates, never zero."""
        shape = (_SIZE_ESTIMATE_DIRECTIONS, self.coordinates.size)
        directions = unit_rows(np.random.default_rng(0).normal(size=shape))
        directions = np.broadcast_to(directions, (*self.coordinates.problems, *shape))
        margins = self._margins(directions)[0] * self._norms(directions)[0]
        sizes = row_norms(margins.mT)[..., None, :] / np.sqrt(_SIZE_ESTIMATE_DIRECTIONS)
        largest = sizes.max(axis=-1, keepdims=True)
        return np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1.0))

    def _norms(self, directions: Array) -> tuple[Array, Array]:
        """Return the directions' norms in the user's metric as a column, and the gradients of their logs."""
        times_gram = directions
        if self.step.gram is not None:
            times_gram = directions @ self.step.gram
        squares = np.maximum(np.vecdot(times_gram, directions)[..., None], np.finfo(times_gram.dtype).tiny)
        return np.sqrt(squares), times_gram / squares

    def _margins(self, directions: Array) -> tuple[Array, Array | None, MarginMap]:
        """Return the margins at norm 1 under the best slacks, the slacks' shifts, and the linear map."""
        directions = directions / self._norms(directions)[0]
        linear_map = self.coordinates.linearised(directions)
        margins = linear_map.margins(directions)
        if self.slack is None:
            return margins, None, linear_map
        shifts = self.best_shifts(directions, directions, margins)
        return margins + np.vecdot(shifts, directions)[..., None], shifts, linear_map

    def score(self, directions: Array) -> Array:
        """Return the objective."""
        return self.objective.value(self._margins(directions)[0])

    def cost(self, directions: Array) -> Array:
        """Return the objective, with each margin smoothed over a width in proportion to its typical size."""
        widths = self.temperature * self._margin_sizes / self._norms(directions)[0]
        return self.objective.surrogate(self._margins(directions)[0], widths)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`, with the widths held fixed."""
        norms, log_norm_gradient = self._norms(directions)
        widths = self.temperature * self._margin_sizes / norms
        margins, shifts, linear_map = self._margins(directions)
        slopes = self.objective.slopes(margins.copy(), widths)
        # The three terms come from the division by the norm, from the slack, and from the influences.
        gradient = -np.vecdot(slopes, margins)[..., None] * log_norm_gradient
        if shifts is not None:
            gradient += slopes.sum(axis=-1, keepdims=True) * shifts / norms
        return gradient + linear_map.adjoint(slopes) / norms


class SecondOrderSurrogate(Surrogate):
    """A count of order 2, in which the signs of both the margins and the curvatures are smoothed.

    Along a direction ``u``, a sample with the Hessian ``H`` has the curvature ``u @ H @ u``.
    """

    objective: SecondOrderCount
    coordinates: Coordinates

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        self._hessians = self.objective.hessians.in_basis(self.coordinates.basis)
        self._has_zero_hessian = ~self._hessians.any(axis=(1, 2))
        self._rows = self.coordinates.rows()

    def _margins_and_curvatures(self, directions: Array) -> tuple[Array, Array]:
        """Return the margins stacked on the curvatures, and each Hessian times each direction.

        For k directions and n samples, the shapes are ``(2, k, n)`` and ``(k, n, size)``.
        """
        count, size = directions.shape
        products = (directions @ self._hessians.reshape(-1, size).T).reshape(count, -1, size)
        # A curvature that is always zero must count in full at any temperature.
        curvatures = np.where(self._has_zero_hessian, np.inf, np.einsum("kij,kj->ki", products, directions))
        return np.stack([directions @ self._rows.T, curvatures]), products

    def score(self, directions: Array) -> Array:
        """Return the count of order 2."""
        margins, curvatures = self._margins_and_curvatures(directions)[0]
        return np.vecdot(self.objective.phi(margins), self.objective.weights_given(curvatures >= 0))

    def cost(self, directions: Array) -> Array:
        """Return the smoothed count of order 2."""
        return self.objective.surrogate(self._margins_and_curvatures(directions)[0], self.temperature)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""
        margins_and_curvatures, products = self._margins_and_curvatures(directions)
        margin_slopes, curvature_slopes = self.objective.slopes(margins_and_curvatures, self.temperature)
        return margin_slopes @ self._rows + 2 * np.einsum("ki,kij->kj", curvature_slopes, products)


class StatisticSurrogate(SmoothSurrogate):
    """A statistic of the margins. If the statistic has no derivative, finite differences replace it."""

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        if self.coordinates.problems:
            self.dtype = np.float32  # A stack of problems holds its influences in float32.

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of the smoothed statistic, up to a positive factor."""
        if not self.objective.has_slopes:
            return self.finite_difference_gradient(directions)
        margins, shifts, linear_map = self._margins(directions)
        slopes = self.objective.slopes(margins, self.temperature)
        gradient = linear_map.adjoint(slopes)
        if shifts is not None:
            gradient += slopes.sum(axis=1, keepdims=True) * shifts
        return unit_rows(gradient)
