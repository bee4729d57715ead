"""Smooth stand-ins for the objective, which sharpen as their temperature falls."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymanopt

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.compiler.influence_space import strictly_inside
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms, unit_rows
from depthmodel.solvers.frames import DenseFrame, Frame
from depthmodel.solvers.search.spheres import Cone, Spheres
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.solvers.slack.shared import best_fractions

# Above the rounding of a float32 margin, so that a tie is never scored as negative.
_TIE = 2e-6


class FrameSlack:
    """A shared slack seen from a frame."""

    def __init__(self, oracle: Oracle, frame: Frame) -> None:
        self.oracle, self.frame, self.slack = oracle, frame, oracle.slack
        self._matrix = self.slack.costs(frame.basis) if isinstance(frame, DenseFrame) else None

    def costs(self, directions: Array) -> Array:
        """Return what each slack coordinate adds to the unscaled margins."""
        return (
            self.slack.costs(self.frame.lift(directions))
            if self._matrix is None
            else directions @ self._matrix
        )

    def shifts(self, points: Array) -> Array:
        """Return what slack points add to the unscaled influences."""
        return (
            self.frame.lower(self.slack.shifts(points)) if self._matrix is None else points @ self._matrix.T
        )

    def lowest(self, directions: Array) -> Array:
        """Return the shifts, as far as they are known, that lower the margins most."""
        return self.shifts(self.oracle.estimate(self.costs(directions)))

    def errors(self, points: Array) -> Array:
        """Bound the norm of the error in each point's shift."""
        assert self._matrix is not None
        return row_norms(self.oracle.uncertainty(points) @ np.abs(self._matrix).T)


class Landscape(ABC):
    """The direction step's objective for a stack of directions, each with its own best slack."""

    dtype: Any = float

    def __init__(self, form: CanonicalForm, frame: Frame, oracle: Oracle | None = None) -> None:
        self.form, self.frame = form, frame
        self.slack = FrameSlack(oracle, frame) if oracle else None
        self.sign = 1 if form.sense == "min" else -1
        self.weights = form.weights
        self.temperature, self.offset = 0.3, 0.0
        self.cone = _frame_cone(form, frame)
        self._problems: dict[tuple[int, bool], pymanopt.Problem] = {}

    @abstractmethod
    def score(self, directions: Array) -> Array:
        """Return the objective itself, as well as the frame can tell."""

    @abstractmethod
    def cost(self, directions: Array) -> Array:
        """Return the smooth stand-in."""

    @abstractmethod
    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""

    def admit(self, directions: Array) -> Array:
        """Return unit directions within the cone, in the working precision."""
        directions = unit_rows(directions).astype(self.dtype)
        return self.cone.project(directions) if self.cone else directions

    def problem(self, count: int, with_hessian: bool = True) -> pymanopt.Problem:
        """Return the direction step for `count` starts, one per column."""
        if (count, with_hessian) not in self._problems:
            manifold = Spheres(self.frame.size, count, self.cone)
            numpy = pymanopt.function.numpy(manifold)

            def hessian(point: Array, vector: Array) -> Array:
                step = 1e-4 * self.temperature / (np.linalg.norm(vector) or 1)
                ahead, behind = (self.gradient((point + sign * step * vector).T).T for sign in (1, -1))
                return (ahead - behind) / (2 * step)

            self._problems[count, with_hessian] = pymanopt.Problem(
                manifold,
                numpy(lambda point: float(self.cost(point.T).sum())),
                euclidean_gradient=numpy(lambda point: self.gradient(point.T).T),
                euclidean_hessian=numpy(hessian) if with_hessian else None,
            )
        return self._problems[count, with_hessian]


def _frame_cone(form: CanonicalForm, frame: Frame) -> Cone | None:
    if not len(form.space.cone):
        return None
    rows = frame.lower(form.space.cone)
    if isinstance(frame, DenseFrame):
        rows = rows[row_norms(rows) > 1e-11 * row_norms(np.abs(form.space.cone) @ np.abs(frame.basis).T)]
    if not len(rows):
        return None
    inside, is_strict = strictly_inside(unit_rows(rows))
    return Cone(rows[is_strict], inside) if is_strict.any() else None


class CountLandscape(Landscape):
    """The 0-1 count, softened to ``(1 + tanh(margin / temperature - offset)) / 2``.

    The best directions have many margins just below zero. Without the offset each of those would
    cost almost a half, and the search would prefer a wide empty band to a low count.
    """

    dtype = np.float32

    def __init__(self, form: CanonicalForm, frame: Frame, oracle: Oracle | None = None) -> None:
        super().__init__(form, frame, oracle)
        self._relative = (
            None if np.ptp(self.weights) == 0 else (self.weights / self.weights.mean()).astype(np.float32)
        )
        # Split so that float32 holds both factors, whatever the units.
        self._unit = float(frame.gain.max()) or 1.0
        self._gain = (frame.gain / self._unit).astype(np.float32)
        self._tie = _TIE * float(np.sqrt(frame.size))

    def margins(self, directions: Array) -> tuple[Array, Array | None]:
        """Return the scaled margins under each direction's best slack, and that slack's shift."""
        margins = self.frame.margins(directions)
        if self.slack is None:
            return margins, None
        shifts = self.slack.lowest(self.sign * directions) * self._unit
        shifts = shifts.clip(-1e15, 1e15).astype(margins.dtype)
        margins += np.einsum("kj,kj->k", shifts, directions)[:, None] * self._gain
        return margins, shifts

    def score(self, directions: Array) -> Array:
        """Return the weight of the samples that count."""
        counted = self.margins(directions)[0] >= -self._tie
        return (
            np.count_nonzero(counted, axis=1) * self.weights[0]
            if self._relative is None
            else counted @ self.weights
        )

    def cost(self, directions: Array) -> Array:
        """Return the softened count, in units of the mean weight."""
        levels = (1 + np.tanh(self.margins(directions)[0] / self.temperature - self.offset)) / 2
        return levels.sum(axis=1) if self._relative is None else levels @ self._relative

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""
        slopes, shifts = self.margins(directions * (1 / self.temperature))
        slopes -= self.offset
        np.tanh(slopes, out=slopes)
        np.square(slopes, out=slopes)
        np.subtract(1, slopes, out=slopes)
        if self._relative is not None:
            slopes *= self._relative
        gradient = self.frame.pull(slopes)
        if shifts is not None:
            gradient += (slopes @ self._gain)[:, None] * shifts
        return gradient * (0.5 / self.temperature)


class SmoothLandscape(Landscape):
    """Any other `phi`, averaged over a window around each margin. It needs no derivative.

    The frame need not be orthonormal: each margin is divided by the true norm of its direction.
    """

    def __init__(self, form: CanonicalForm, frame: Frame, oracle: Oracle | None = None) -> None:
        super().__init__(form, frame, oracle)
        self._gram = form.space.gram(frame.basis) if isinstance(frame, DenseFrame) else None
        probes = unit_rows(np.random.default_rng(0).normal(size=(16, frame.size)))
        sizes = row_norms((self._margins(probes)[0] * self._norms(probes)[0]).T) / 4
        self._widths = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _norms(self, directions: Array) -> tuple[Array, Array]:
        """Return the true norms as a column, and the gradients of their logarithms."""
        turned = directions if self._gram is None else directions @ self._gram
        squares = np.maximum((turned * directions).sum(axis=1, keepdims=True), 1e-300)
        return np.sqrt(squares), turned / squares

    def _margins(self, directions: Array) -> tuple[Array, Array | None]:
        directions = directions / self._norms(directions)[0]
        margins = self.frame.margins(directions)
        if self.slack is None:
            return margins, None
        if self.form.phi.monotone:
            shifts = self.slack.lowest(self.sign * directions)
        else:
            low, high = self.slack.lowest(directions), self.slack.lowest(-directions)
            least, most = ((end * directions).sum(axis=1) for end in (low, high))
            shifts = low + best_fractions(self.form, margins, least, most, points=7, zooms=1)[:, None] * (
                high - low
            )
        return margins + (shifts * directions).sum(axis=1, keepdims=True), shifts

    def score(self, directions: Array) -> Array:
        """Return the summed discrepancy."""
        return self.form.phi(self._margins(directions)[0]) @ self.weights

    def cost(self, directions: Array) -> Array:
        """Average over the window by Gauss-Legendre quadrature."""
        margins, half = (
            self._margins(directions)[0],
            self.temperature * self._widths / self._norms(directions)[0],
        )
        nodes, shares = np.polynomial.legendre.leggauss(5 if self.temperature > 1e-4 else 1)
        return (
            sum(share / 2 * self.form.phi(margins + node * half) for node, share in zip(nodes, shares))
            @ self.weights
        )

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of the window's average, which is a difference of `phi`."""
        (margins, shifts), (norms, growth) = self._margins(directions), self._norms(directions)
        half = self.temperature * self._widths / norms
        slopes = (self.form.phi(margins + half) - self.form.phi(margins - half)) * (self.weights / (2 * half))
        gradient = self.frame.pull(slopes)
        if shifts is not None:
            gradient = gradient + slopes.sum(axis=1, keepdims=True) * shifts
        return gradient / norms - (slopes * margins).sum(axis=1, keepdims=True) * growth


class SecondOrderLandscape(Landscape):
    """The two counts of an order-2 depth, each softened by ``tanh``."""

    def __init__(self, form: CanonicalForm, frame: Frame) -> None:
        super().__init__(form, frame)
        assert form.hessians is not None and isinstance(frame, DenseFrame)
        change = frame.basis @ form.hessians.to_coefficients.T
        forms = change @ form.hessians.forms @ change.T + form.hessians.errors[:, None, None] * (
            change @ change.T
        )
        flat = forms.reshape(len(forms), -1)
        self._is_flat = ~flat.any(axis=1)
        self.forms = unit_rows(flat).reshape(forms.shape) * frame.size
        self.rows = frame.precise_rows() * np.any(frame.columns, axis=0, keepdims=True).T

    def combine(self, first: Array, second: Array) -> Array:
        """Join the levels of the margins and of the curvatures."""
        if self.form.combine == "product":
            return (first @ self.weights) * (second @ self.weights)
        return (first * second) @ self.weights

    def _levels(self, directions: Array) -> tuple[Array, Array, Array]:
        turned = (directions @ self.forms.reshape(-1, self.frame.size).T).reshape(
            len(directions), -1, self.frame.size
        )
        return directions @ self.rows.T, np.einsum("kij,kj->ki", turned, directions), turned

    def _soft(self, margins: Array, curvatures: Array) -> tuple[Array, Array]:
        first, second = ((1 + np.tanh(level / self.temperature)) / 2 for level in (margins, curvatures))
        return first, np.where(self._is_flat, 1.0, second)

    def score(self, directions: Array) -> Array:
        """Return the order-2 count."""
        margins, curvatures, _ = self._levels(directions)
        return self.combine(np.heaviside(margins, 0.5), curvatures >= 0)

    def cost(self, directions: Array) -> Array:
        """Return the softened order-2 count."""
        return self.combine(*self._soft(*self._levels(directions)[:2]))

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""
        margins, curvatures, turned = self._levels(directions)
        first, second = self._soft(margins, curvatures)
        by_first, by_second = second, first
        if self.form.combine == "product":
            by_first, by_second = (second @ self.weights)[:, None], (first @ self.weights)[:, None]
        slopes = [
            2 * self.weights * by * soft * (1 - soft) for by, soft in ((by_first, first), (by_second, second))
        ]
        return (slopes[0] @ self.rows + 2 * np.einsum("ki,kij->kj", slopes[1], turned)) / self.temperature


def landscape_of(form: CanonicalForm, frame: Frame, oracle: Oracle | None = None) -> Landscape:
    """Return the landscape that suits the objective."""
    if form.hessians:
        return SecondOrderLandscape(form, frame)
    return (CountLandscape if form.is_counting else SmoothLandscape)(form, frame, oracle)
