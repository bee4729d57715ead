"""The compiled view of a mean or a minimum of depths.

A flat direction holds one direction for each part, end to end, and the rows are those of all parts in turn.
Each method cuts its arguments into the parts' pieces, and asks the parts. Counts are on the scale of the
first part's total.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.linalg

from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.arrays import check_size
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.summary import PrintedRows
from depthmodel.utilities.array_types import Array, ArrayLike


class Combination(NamedTuple):
    """A mean with `weights` that add up to 1, or a minimum if they are None. The parts are the first axis."""

    weights: Array | None

    @property
    def name(self) -> str:
        """Either "mean" or "minimum"."""
        return "minimum" if self.weights is None else "mean"

    def of(self, depths: Array) -> Array:
        """Combine the parts' depths."""
        if self.weights is None:
            return depths.min(axis=0)
        has_weight = self.weights > 0  # A part without a weight may have an infinite lower bound.
        return np.average(depths[has_weight], axis=0, weights=self.weights[has_weight])

    def shares(self, depths: Array) -> Array:
        """Return the weight of each depth in their combination."""
        if self.weights is None:
            return np.eye(len(depths))[depths.argmin(axis=0)].T
        return np.broadcast_to(self.weights, depths.T.shape).T


class CombinedCompiled(Compiled):
    """The compiled `parts` of a combination. `assign` leaves a function for each part in `starts`."""

    def __init__(self, parts: list[Compiled], combination: Combination, starts: list[Any]) -> None:
        self.parts = parts
        self._combination = combination
        self._starts = starts
        self._direction_ends = np.cumsum([part.size for part in parts])
        self._row_ends = np.cumsum([len(part.weights()) for part in parts])
        self.size = int(self._direction_ends[-1])
        self.free_dimension = sum(part.free_dimension for part in parts)
        self.total = parts[0].total
        self.features = frozenset({f"{combination.name} of depths"}.union(*(part.features for part in parts)))
        self.uses_cvxpy = any(part.uses_cvxpy for part in parts)
        # Only the parts have steps and methods.
        self.refusals = {}
        self.slack_problem = None
        self.direction_problem = None

    @property
    def dimension(self) -> int:
        """The dimensions that are left to search, summed over the parts."""
        return sum(part.dimension for part in self.parts)

    @property
    def methods(self) -> dict:
        """Empty, since only the parts have methods."""
        return {}

    @property
    def entry_labels(self) -> list[list[Any] | None]:
        """The labels of the directions of all parts."""
        return [labels for part in self.parts for labels in part.entry_labels]

    @property
    def row_samples(self) -> Array:
        """The sample of each row. Sample i of one part is taken to be sample i of every other."""
        return np.concatenate([part.row_samples for part in self.parts])

    @property
    def sample_labels(self) -> Any:
        """The labels of the samples of the largest part."""
        return max(self.parts, key=lambda part: part.n_samples).sample_labels

    @property
    def influences(self) -> Array:
        """The parts' influences, as the blocks of a diagonal matrix."""
        check_size((self._row_ends[-1], self.size), "The array of influences")
        return scipy.linalg.block_diag(*(part.influences for part in self.parts))

    def lift(self, point: Array) -> NoReturn:
        """Refuse, since only the parts have a `direction_problem`."""
        name = self._combination.name
        raise DeclarationError(
            f"A {name} of depths has one direction step for each part. Lift the point in one of its .parts."
        )

    def rescaled(self, factors: Array) -> Compiled:
        """Return a view in which each row is multiplied by a positive factor."""
        view = copy.copy(self)
        view.parts = [part.rescaled(piece[0]) for part, piece in zip(self.parts, self._by_rows(factors))]
        return view

    def with_total(self, total: float) -> Compiled:
        """Return a view whose counts and weights are parts of this total."""
        view = copy.copy(self)
        view.total = total
        return view

    def axes(self, limit: int) -> Array:
        """Return the axes of the parts, or `limit` random combinations of them if they are more."""
        axes = scipy.linalg.block_diag(*(part.axes(limit) for part in self.parts))
        if len(axes) <= limit:
            return axes
        return np.random.default_rng(0).normal(size=(limit, len(axes))) @ axes

    def admitted(self, directions: ArrayLike) -> Array:
        """Return directions whose pieces are admissible in their parts."""
        return np.hstack([part.admitted(piece) for part, piece in self._with_parts(directions)])

    def fixed_margins(self, directions: ArrayLike) -> Array:
        """Return the margins of all parts without their slacks."""
        return np.hstack([part.fixed_margins(piece) for part, piece in self._with_parts(directions)])

    def margins(self, directions: ArrayLike) -> Array:
        """Return the margins of all parts under their best slacks."""
        return np.hstack([part.margins(piece) for part, piece in self._with_parts(directions)])

    def sums(self, weights: ArrayLike) -> Array:
        """Return the weighted sum of the influences for each row of `weights`."""
        return np.hstack([part.sums(piece) for part, piece in zip(self.parts, self._by_rows(weights))])

    def weights(self, directions: ArrayLike | None = None) -> Array:
        """Return the weights of the rows. Along a direction of a minimum, only the least part has any."""
        shares: Any = self._combination.weights
        if directions is None:
            weights = [part.weights() for part in self.parts]
            if shares is None:
                shares = np.ones(len(self.parts))
        else:
            weights = [part.weights(piece) for part, piece in self._with_parts(directions)]
            if shares is None:
                shares = self._combination.shares(self._depths(directions, None))[..., None]
        scaled = [
            rows * share * self.total / part.total for rows, share, part in zip(weights, shares, self.parts)
        ]
        return np.hstack(scaled)

    def counts(self, directions: ArrayLike, margins: Array | None = None) -> Array:
        """Return the combined count along each of `directions`, at its own margins or at `margins`."""
        return self.total * self._combination.of(self._depths(directions, margins))

    def flipped_depths(self, signs: ArrayLike, **options: object) -> Array:
        """Combine the depths of the parts under each row of signs, which covers the rows of all parts."""
        if len({part.n_samples for part in self.parts}) > 1:
            raise InputError(
                "Flipping signs needs the same samples in every part, but their numbers differ. "
                "Pass a sampler."
            )
        depths = [
            part.flipped_depths(piece, **options) for part, piece in zip(self.parts, self._by_rows(signs))
        ]
        return self._combination.of(np.array(depths))

    def assign(self, direction: ArrayLike) -> None:
        """Put a flat `direction` into the parts' variables, and keep it for the next warm start."""
        pieces = self._by_directions(np.ravel(np.asarray(direction)))
        self._starts[:] = [functools.partial(part.assign, piece) for part, piece in zip(self.parts, pieces)]
        for start in self._starts:
            start()

    def _depths(self, directions: ArrayLike, margins: Array | None) -> Array:
        """Return the depth of each part along each direction, with one row for each part."""
        pieces: Any = [None] * len(self.parts)
        if margins is not None:
            pieces = np.split(margins, self._row_ends[:-1], axis=-1)
        triples = zip(self.parts, self._by_directions(directions), pieces)
        return np.array([part.counts(rows, piece) / part.total for part, rows, piece in triples])

    def _with_parts(self, directions: ArrayLike) -> Iterator[tuple[Compiled, Array]]:
        """Pair each part with its piece of some directions."""
        return zip(self.parts, self._by_directions(directions))

    def _by_directions(self, directions: ArrayLike) -> list[Array]:
        return _split(directions, self._direction_ends, "directions")

    def _by_rows(self, values: ArrayLike) -> list[Array]:
        return _split(values, self._row_ends, "The array for the rows")

    def _facts(self) -> tuple[str, PrintedRows]:
        rows = [(f"{self._combination.name} of", f"{len(self.parts)} depths, which are in .parts")]
        return "Compiled depth problem", [
            *rows,
            ("dimensions", f"{self.size} declared, {self.dimension} searched"),
        ]


def _split(values: ArrayLike, ends: Array, name: str) -> list[Array]:
    """Cut some rows into the columns of each part, given where those end."""
    rows = np.atleast_2d(np.asarray(values))
    if rows.shape[1:] != (ends[-1],):
        raise InputError(f"{name} has shape {rows.shape}. Pass rows of {ends[-1]} numbers.")
    return np.split(rows, ends[:-1], axis=1)
