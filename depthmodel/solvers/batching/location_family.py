"""The families in which candidate ``j`` has the influences ``rows - centres[j]``.

These are the depths of many points in one data set: halfspace depth in `LocationFamily`, and projection depth
in `ProjectionFamily`. `MeanFamily` averages several halfspace depths. A margin is ``u @ row - u @ centre``,
so the search never forms the differences. The rows are whitened once, about their own middle, and all
candidates use those coordinates.

The *rows* are the samples. The *central row* is the one nearest to the columns' medians.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import Data, central_row
from depthmodel.phi import Indicator
from depthmodel.solvers.batching.family import (
    ExplicitFamily,
    Family,
    SharedRowsFamily,
    compile_task,
    inner_product_errors,
)
from depthmodel.solvers.coordinates.stacks import ShiftedRows
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.search.surrogates import DirectionStep
from depthmodel.solvers.task import Task
from depthmodel.statistics import Projection, median_and_mad
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import random_normals, row_norms, unit_rows
from depthmodel.utilities.tolerances import EPSILON, TINY, WIDEST_TIE

# Projection depth tries hyperplanes through random rows in at most this many dimensions. In more, the chosen
# rows seldom all belong to a part of the sample that lies in a hyperplane.
_MAX_DIMENSION_FOR_HYPERPLANES = 10
# Projection depth tries as many hyperplanes as give this many margins in all, which bounds the work.
_HYPERPLANE_MARGINS = 100_000
# Projection depth tries no more hyperplanes than this, since a small sample has few distinct ones.
_MAX_HYPERPLANES = 1000


class _WhitenedLocations(NamedTuple):
    """A basis, and the rows and the centres in it, about the rows' median and at a typical norm of 1."""

    basis: Array
    rows: Array
    centres: Array


class LocationFamily(SharedRowsFamily):
    """The counts of the influences ``rows - centres[j]``."""

    def __init__(self, rows: Data, centres: Data) -> None:
        super().__init__(len(centres), *rows.shape)
        self._rows = rows
        self._centres = centres

    def proof_batch_size(self, total: int) -> int:
        """Return how many of `total` such candidates to prove at once. On a line, one sort serves all."""
        if self.dimension == 1:
            return total
        return super().proof_batch_size(total)

    def exact_depths(self) -> Array:
        """On a line, count the rows on each side of a candidate. In the plane, sweep by angle."""
        rows = self._rows
        centres = self._centres
        if self.dimension == 1:
            return _counts_on_lines(rows, centres)[0] / self.samples
        return ExplicitFamily(rows.T - centres[:, :, None]).exact_depths()

    @cached_property
    def _centred(self) -> tuple[Data, Data]:
        """The rows and the centres less a central row, so that a large common offset costs no precision."""
        origin = self._rows.value[central_row(self._rows)]
        return _subtract_origin(self._rows, origin), _subtract_origin(self._centres, origin)

    @cached_property
    def task(self) -> Task:  # type: ignore[override]
        """A projection depth, compiled for its coordinates, which whiten the rows about their middle."""
        return compile_task(self._rows - self._rows[central_row(self._rows)], Projection())

    @cached_property
    def _whitened(self) -> _WhitenedLocations:
        basis = self.task.reduced.coordinates.basis
        rows, centres = (array.value @ basis.T for array in self._centred)
        median = np.median(rows, axis=0)
        unit = nonzero_median(row_norms(rows - median)[:, None])[0] or 1
        return _WhitenedLocations(basis / unit, (rows - median) / unit, (centres - median) / unit)

    @cached_property
    def _entry_errors(self) -> tuple[Array, Array]:
        rows, centres = self._centred
        return inner_product_errors(rows), inner_product_errors(centres)

    def _margins(self, directions: Array, part: slice) -> tuple[Array, Array]:
        """Return the margins of a slice of the candidates along their directions, and the error bounds."""
        rows, centres = self._centred
        row_errors, centre_errors = self._entry_errors
        margins = directions @ rows.value.T
        margins -= np.vecdot(directions, centres.value[part])[:, None]
        errors = np.abs(directions) @ row_errors.T
        errors += np.vecdot(np.abs(directions), centre_errors[part])[:, None]
        return margins, errors

    def _depths_along(self, directions: Array, part: slice) -> Array:
        return self._share_counted(*self._margins(directions, part))

    def _extra_directions(self) -> list[Array]:
        """If the rows lie in a proper affine subspace, point from that subspace towards each candidate.

        The coordinates leave those directions out, but a candidate off the subspace has depth 0 along one.
        """
        null = self.task.reduced.coordinates.null
        if not len(null):
            return []
        _, centres = self._centred
        return [centres.value @ null.T @ null]

    def _direction_step(self, indices: Array) -> DirectionStep:
        basis, rows, centres = self._whitened
        coordinates = ShiftedRows.for_count(basis, rows, centres[indices])
        objective = Count(Indicator(), np.ones(self.samples))
        return DirectionStep(objective, coordinates, DirectionSet(coordinates))


class ProjectionFamily(LocationFamily):
    """The projection depths of the influences ``rows - centres[j]``."""

    @property
    def is_provable(self) -> bool:
        """Whether the rows lie on a line, where the depth has a formula."""
        return self.dimension == 1

    def exact_depths(self) -> Array:
        """Return ``MAD / (MAD + |centre - median|)``, with the rows' median absolute deviation (MAD).

        If the MAD is so near its error that ties decide, all depths are NaN.
        """
        median, mad = median_and_mad(self._rows.value[:, 0], None)
        if mad * WIDEST_TIE <= np.median(self._rows.error):
            return np.full(self.count, np.nan)
        return mad / (mad + np.abs(self._centres.value[:, 0] - median))

    def _depths_along(self, directions: Array, part: slice) -> Array:
        objective = self.task.declared.form.objective
        margins, errors = self._margins(directions, part)
        return objective.value(objective.with_exact_ties(margins, objective.tie_tolerances(margins, errors)))

    def _extra_directions(self) -> list[Array]:
        """Add each candidate's best among the axes and the normals of some hyperplanes through rows.

        Along those the MAD can be near 0, in a peak of the outlyingness ``|centre - median| / MAD`` that is
        too narrow for the search.
        """
        basis, whitened_rows, _ = self._whitened
        directions = np.eye(self.dimension)
        if 1 < len(basis) <= _MAX_DIMENSION_FOR_HYPERPLANES:
            count = int(np.clip(_HYPERPLANE_MARGINS // self.samples, 1, _MAX_HYPERPLANES))
            normals = random_normals(whitened_rows, count, np.random.default_rng(0))
            directions = np.vstack([directions, normals @ basis])
        rows, centres = self._centred
        medians, mads = median_and_mad(directions @ rows.value.T, None)
        outlyingness = np.abs(centres.value @ directions.T - medians) / (mads + TINY)
        return [*super()._extra_directions(), directions[outlyingness.argmax(axis=1)]]

    def _direction_step(self, indices: Array) -> DirectionStep:
        basis, rows, centres = self._whitened
        coordinates = ShiftedRows.for_statistic(basis, rows, centres[indices])
        objective = self.task.declared.form.objective
        # In an elliptical sample, a point is most outlying along its own whitened position.
        guess = unit_rows(centres[indices])[:, None]
        return DirectionStep(objective, coordinates, DirectionSet(coordinates), guess=guess)


class MeanFamily(Family):
    """Weighted means of the halfspace depths in some parts, which are consecutive columns of equal width."""

    def __init__(self, rows: Data, centres: Data, weights: Array) -> None:
        super().__init__(len(centres), len(rows), rows.shape[1] // len(weights))
        self._rows = rows
        self._centres = centres
        self._weights = weights / weights.max()

    def proof_batch_size(self, total: int) -> int:
        """Return how many of `total` such candidates to prove at once, which is as many as for one part."""
        return self._part(0).proof_batch_size(total)

    def exact_depths(self) -> Array:
        """Prove each part for all candidates, and take the means."""
        if self.dimension == 1:
            depths = _counts_on_lines(self._rows, self._centres) / self.samples
        else:
            depths = np.array([self._part(index).exact_depths() for index in range(len(self._weights))])
        return np.average(depths, axis=0, weights=self._weights)

    def _part(self, index: int) -> LocationFamily:
        columns = slice(index * self.dimension, (index + 1) * self.dimension)
        return LocationFamily(self._rows[:, columns], self._centres[:, columns])


def _subtract_origin(array: Data, origin: Array) -> Data:
    """Subtract a row as if it were exact. Its error cancels between the rows and the centres."""
    return replace(array, value=array.value - origin, rtol=EPSILON, atol=array.error)


def _counts_on_lines(rows: Data, centres: Data) -> Array:
    """Count the rows on the emptier side of each centre, up to the errors of both, column by column.

    The result has one row for each column, and one column for each centre.
    """
    row_errors = rows.error
    centre_errors = centres.error
    upper_ends = np.sort((rows.value + row_errors).T, axis=1)
    lower_ends = np.sort((rows.value - row_errors).T, axis=1)
    lowest = np.ascontiguousarray((centres.value - centre_errors).T)
    highest = np.ascontiguousarray((centres.value + centre_errors).T)
    counts = np.empty(lowest.shape, dtype=int)
    # A binary search is several times faster if the values that it looks up are in order.
    for column, order in enumerate(lowest.argsort(axis=1)):
        above = len(rows) - upper_ends[column].searchsorted(lowest[column, order])
        below = lower_ends[column].searchsorted(highest[column, order], side="right")
        counts[column, order] = np.minimum(above, below)
    return counts
