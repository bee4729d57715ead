"""The kinds of batch that need no declaration of each candidate. Each counts its witnesses in float64.

Directions are rows in the user's coordinates, and values are depths. A depth is NaN where the candidate needs
a solve of its own.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from depthmodel.compiler import declaration as rules
from depthmodel.compiler.influences import summation_rtol
from depthmodel.compiler.lowering import lower
from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.statistic import Statistic
from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import Data, central_row, data
from depthmodel.inputs.settings import Settings
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner
from depthmodel.language.objective import Depth
from depthmodel.phi import Indicator
from depthmodel.solvers.batching.batch import Batch
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.coordinates.choice import tempered_coordinates
from depthmodel.solvers.coordinates.stacks import SharedRows, ShiftedRows
from depthmodel.solvers.direction_sets.cone import ConeSection, cone_of
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.precision import unrepresented_samples
from depthmodel.solvers.proofs.planar_batch import planar_counts
from depthmodel.solvers.proofs.shared_circles import least_counts
from depthmodel.solvers.search.joint_search import anneal_stacks, is_doubtful
from depthmodel.solvers.search.surrogates import DirectionStep
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.statistics import Projection, median_and_mad
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import random_normals, row_norms, runs, unit_rows
from depthmodel.utilities.tolerances import EPSILON, TINY, WIDEST_TIE

_CACHED = 2**16  # So many margins in float64 stay within the cache.
_SWEPT_AT_ONCE = 16_000  # So many samples over all candidates of one planar sweep do likewise.
_HELD = 2**21  # One array of a batch holds so many numbers, which take 16 MB.
_FEWEST_CANDIDATES = 8  # A search gets at least so many candidates, however large the sample is.
_MOST_CANDIDATES = 512  # So many repay the set-up of a search, and leave blocks for several workers.
_FEWEST_STACKED = 32  # With fewer candidates in one matrix product, Python's overhead shows.
_MOST_STACKED = 128  # The last product is filled with copies, so a larger one would waste work.
_SURE = 2  # A factor of this many times its error is no tie, in whatever order its terms were summed.
_MOST_AXES_FOR_NORMALS = 10  # In more dimensions, random rows seldom all lie in the flat part of a sample.
_NORMAL_MARGINS = 100_000  # Projection depth tries normals with so many margins in all.
_MOST_NORMALS = 1000  # A small sample has few distinct hyperplanes.
_CIRCLES_PER_SOLVE = 40  # Sorting so many circles takes as long as one proof of a candidate's own.
_MOST_SIGNED_ROWS = 2000  # Beyond this, such a proof is faster than a candidate's pass over all circles.


class Depths(NamedTuple):
    """Depths, each attained along its row of `directions`."""

    values: Array
    directions: Array

    def improved(self, other: "Depths") -> "Depths":
        """Take the other's depths and directions where they are lower."""
        is_lower = other.values < self.values
        values = np.where(is_lower, other.values, self.values)
        return Depths(values, np.where(is_lower[:, None], other.directions, self.directions))


class Family(ABC):
    """The problems of `count` candidates, each with `samples` influences of one `dimension`."""

    def __init__(self, count: int, samples: int, dimension: int) -> None:
        self.count = count
        self.samples = samples
        self.dimension = dimension

    @property
    def is_provable(self) -> bool:
        """Whether a proof of each depth costs little more than a search."""
        return self.dimension <= 2

    def swept_at_once(self, total: int) -> int:
        """Return how many of so many candidates `proven` should get: 0 if their own solves are faster."""
        return max(_SWEPT_AT_ONCE // self.samples, 1)

    @abstractmethod
    def proven(self) -> Array:
        """Return the exact depths."""

    @property
    def searched_at_once(self) -> int:
        """How many such candidates one search should get: 0 if they have to be declared instead."""
        return 0


class WrittenOut(Family):
    """Influences of the shape ``(candidates, dimension, n)``."""

    def __init__(self, influences: Data) -> None:
        super().__init__(len(influences), influences.shape[2], influences.shape[1])
        self._influences = influences

    def proven(self) -> Array:
        """Sweep each candidate's circle."""
        return planar_counts(self._influences)[0] / self.samples


class SharedFamily(Family):
    """Problems that share their rows, and so the coordinates of the problem in `task`."""

    task: Task

    @property
    def searched_at_once(self) -> int:
        """How many such candidates one search should get: 0 if they have to be declared instead."""
        coordinates = self.task.reduced.coordinates
        if self.samples <= self.dimension or coordinates.basis is None or not coordinates.size:
            return 0
        return _power_of_two(_HELD / self.samples, _FEWEST_CANDIDATES, _MOST_CANDIDATES)

    def search(self, effort: str, seed: int, shares: bool) -> Depths:
        """Anneal a direction for each candidate. Unless they share them, each depends on no other."""
        # Every product has the same shape, since that of a smaller one could round differently.
        height = _power_of_two(2 * _CACHED / self.samples, _FEWEST_STACKED, _MOST_STACKED)
        height = min(height, self.searched_at_once)
        members = np.arange(self.count + -self.count % height).clip(max=self.count - 1)
        steps = [self._step(some) for some in members.reshape(-1, height)]
        outcomes = anneal_stacks(steps, effort, seed, shares)
        directions, scores = next(outcomes)
        found = self._along(directions[: self.count])
        objective = steps[0].objective
        counts = found.values * objective.total
        is_unsure = is_doubtful(counts, scores[: self.count], objective.total / self.samples)
        for guesses in self._guesses():
            found = found.improved(self._along(guesses))
        for directions, _ in outcomes:
            found = found.improved(self._along(directions[: self.count]))
        return Depths(np.where(is_unsure & (found.values > 0), np.nan, found.values), found.directions)

    def _along(self, directions: Array) -> Depths:
        """Count each candidate's own direction. A row of zeros attains nothing."""
        directions = unit_rows(directions)
        parts = runs(self.count, _CACHED // self.samples)
        values = np.concatenate([self._attained(directions[part], part) for part in parts])
        return Depths(np.where(directions.any(axis=1), values, np.inf), directions)

    def _proven_by(self, bounds: Array, witnesses: Array, total: float) -> Depths:
        """Keep the bounds, given as counts, that one of each candidate's two witnesses attains."""
        found = self._along(witnesses[0])
        if self.dimension > 2:
            found = found.improved(self._along(witnesses[1]))
        is_met = np.abs(found.values * total - bounds) <= self.task.incumbent.count_rounding
        return Depths(np.where(is_met, found.values, np.nan), found.directions)

    def _share_counted(self, margins: Array, errors: Array) -> Array:
        return (self.samples - np.count_nonzero(margins < -errors, axis=1)) / self.samples

    def _guesses(self) -> list[Array]:
        """Return directions, one per candidate, that the search's coordinates cannot show."""
        return []

    @abstractmethod
    def _attained(self, directions: Array, part: slice) -> Array:
        """Return the depths of some candidates along their directions. A margin within its error is a tie."""

    @abstractmethod
    def _step(self, members: Array) -> DirectionStep:
        """Return the search's view of some candidates."""


class Shifted(SharedFamily):
    """The influences ``rows - centres[j]``, under a count."""

    def __init__(self, rows: Data, centres: Data) -> None:
        super().__init__(len(centres), *rows.shape)
        self._given = rows, centres

    def swept_at_once(self, total: int) -> int:
        """Return how many of so many candidates `proven` should get. On a line one sort serves them all."""
        return total if self.dimension == 1 else super().swept_at_once(total)

    def proven(self) -> Array:
        """Count the rows on each side of a candidate on a line, or sweep its circle in the plane."""
        rows, centres = self._given
        if self.dimension == 1:
            return np.minimum(_not_below(rows, centres), _not_below(-rows, -centres)) / self.samples
        return WrittenOut(rows.T - centres[:, :, None]).proven()

    @cached_property
    def _centred(self) -> tuple[Data, Data]:
        """The rows and the centres less a central row, so that no offset blurs them."""
        rows, centres = self._given
        origin = rows.value[central_row(rows)]
        return _less(rows, origin), _less(centres, origin)

    @cached_property
    def task(self) -> Task:  # type: ignore[override]
        """The projection depth of the central row, whose coordinates whiten the rows about their middle."""
        rows = self._given[0]
        return _task_of(rows - rows[central_row(rows)], Projection())

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """A basis, and in it the rows and the centres, about the rows' median and at a typical norm of 1."""
        basis = self.task.reduced.coordinates.basis
        rows, centres = (part.value @ basis.T for part in self._centred)
        middle = np.median(rows, axis=0)
        unit = nonzero_median(row_norms(rows - middle)[:, None])[0] or 1
        return basis / unit, (rows - middle) / unit, (centres - middle) / unit

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        return _product_errors(self._centred[0]), _product_errors(self._centred[1])

    def _margins(self, directions: Array, part: slice) -> tuple[Array, Array]:
        rows, centres = self._centred
        margins = directions @ rows.value.T
        margins -= np.vecdot(directions, centres.value[part])[:, None]
        errors = np.abs(directions) @ self._errors[0].T
        errors += np.vecdot(np.abs(directions), self._errors[1][part])[:, None]
        return margins, errors

    def _attained(self, directions: Array, part: slice) -> Array:
        return self._share_counted(*self._margins(directions, part))

    def _guesses(self) -> list[Array]:
        """Point from a flat sample towards each candidate, which may lie off its span."""
        null = self.task.reduced.coordinates.null
        return [self._centred[1].value @ null.T @ null] if len(null) else []

    def _step(self, members: Array) -> DirectionStep:
        basis, rows, centres = self._whitened
        coordinates = ShiftedRows.of_counts(basis, rows, centres[members])
        return DirectionStep(
            Count(Indicator(), np.ones(self.samples)), coordinates, DirectionSet(coordinates)
        )


class Projected(Shifted):
    """The same under projection depth."""

    @property
    def is_provable(self) -> bool:
        """Whether the rows lie on a line, where the depth has a formula."""
        return self.dimension == 1

    def proven(self) -> Array:
        """Apply the formula, unless the MAD is so near its error that ties decide."""
        rows, centres = self._given
        median, mad = median_and_mad(rows.value[:, 0], None)
        if mad * WIDEST_TIE <= np.median(rows.error):
            return np.full(self.count, np.nan)
        return mad / (mad + np.abs(centres.value[:, 0] - median))

    def _attained(self, directions: Array, part: slice) -> Array:
        objective = self.task.declared.form.objective
        margins, errors = self._margins(directions, part)
        return objective.value(objective.tied(margins, objective.widened(margins, errors)))

    def _guesses(self) -> list[Array]:
        """Also try the best of the axes and of some normals of hyperplanes through rows.

        Along those a MAD can be near 0, in a peak that is too narrow for the search.
        """
        basis, whitened, _ = self._whitened
        pool = np.eye(self.dimension)
        if 1 < len(basis) <= _MOST_AXES_FOR_NORMALS:
            count = int(np.clip(_NORMAL_MARGINS // self.samples, 1, _MOST_NORMALS))
            pool = np.vstack([pool, random_normals(whitened, count, np.random.default_rng(0)) @ basis])
        rows, centres = self._centred
        medians, mads = median_and_mad(pool @ rows.value.T, None)
        outlyingness = np.abs(centres.value @ pool.T - medians) / (mads + TINY)
        return [*super()._guesses(), pool[outlyingness.argmax(axis=1)]]

    def _step(self, members: Array) -> DirectionStep:
        basis, rows, centres = self._whitened
        coordinates = ShiftedRows.of_statistics(basis, rows, centres[members])
        objective = self.task.declared.form.objective
        guess = unit_rows(centres[members])[:, None]
        return DirectionStep(objective, coordinates, DirectionSet(coordinates), guess=guess)


class _SharedLines(SharedFamily):
    """Influences that lie along the same lines for all candidates, which so share one arrangement."""

    def swept_at_once(self, total: int) -> int:
        """Return how many of so many candidates `proven` should get: 0 if their own solves are faster."""
        if self.dimension == 3 and total * _CIRCLES_PER_SOLVE < self.samples:
            return 0
        return max(_HELD // self.samples, 1)


class Signed(_SharedLines):
    """The influences of a problem without a slack, each times ``signs[j]``, which is 1, 0 or -1.

    No value is attained for a candidate that `is_unsure`.
    """

    def __init__(self, task: Task, signs: Array, is_unsure: Array | np.bool_ = np.False_) -> None:
        super().__init__(len(signs), signs.shape[1], task.reduced.coordinates.size)
        self.task = task
        self._signs = signs.astype(np.int8)
        self._is_unsure = np.broadcast_to(is_unsure, len(signs))

    @classmethod
    def of(cls, rows: Data, factors: Data) -> "Signed":
        """Take the signs. A factor near its error bound is left to a solve, which may round it to a tie."""
        sizes = np.abs(factors.value)
        errors = factors.error
        is_real = sizes > errors
        is_unsure = (is_real & (sizes < _SURE * errors)).any(axis=1)
        return cls(_task_of(rows), np.sign(factors.value) * is_real, is_unsure)

    @property
    def is_provable(self) -> bool:
        """Whether a proof of each depth costs little more than a search."""
        task = self.task
        if task.features or task.reduced.coordinates.basis is None or not self.dimension:
            return False
        return self.dimension <= 2 or (self.dimension == 3 and self.samples <= _MOST_SIGNED_ROWS)

    @property
    def searched_at_once(self) -> int:
        """How many such candidates one search should get: 0 if they have to be solved alone instead."""
        return 0 if isinstance(self.task.declared.form.objective, Statistic) else super().searched_at_once

    def proven(self) -> Array:
        """Keep the bounds that a witness attains."""
        return self.proof().values

    def proof(self) -> Depths:
        """Return the exact depths together with their witnesses."""
        problem = self.task.reduced
        form, coordinates = problem.form, problem.coordinates
        if len(unrepresented_samples(problem)):
            return Depths(np.full(self.count, np.nan), np.zeros((self.count, form.space.size)))
        if self.dimension == 1:
            axis = np.repeat(coordinates.basis, self.count, axis=0)
            found = self._along(axis).improved(self._along(-axis))
            return Depths(np.where(self._is_unsure, np.nan, found.values), found.directions)
        rows = Data(coordinates.rows(), EPSILON, coordinates.tolerance[:, None], (None, None), "the rows")
        bounds, witnesses = least_counts(rows, self._signs, None, form.weights)
        return self._proven_by(bounds, coordinates.lift(witnesses), form.total)

    def margins(self, directions: Array, part: slice = slice(None)) -> tuple[Array, Array]:
        """Return each candidate's margins along its own direction, with ties at zero, and their errors."""
        form = self.task.declared.form
        margins = form.influences.margins(directions) * self._signs[part]
        errors = form.objective.widened(margins, form.errors(directions))
        return form.objective.tied(margins, errors), errors

    def _attained(self, directions: Array, part: slice) -> Array:
        form = self.task.declared.form
        depths = form.objective.value(self.margins(form.admit(directions), part)[0]) / form.total
        return np.where(self._is_unsure[part], np.inf, depths)

    @cached_property
    def _own_step(self) -> DirectionStep:
        problem = self.task.reduced
        if not problem.form.objective.ignores_length:
            tempered = tempered_coordinates(problem.form, problem.coordinates)
            problem = problem.derive(preconditioner=tempered or problem.coordinates)
        return DirectionStep.of(problem)

    def _step(self, members: Array) -> DirectionStep:
        own = self._own_step
        assert own.problem is not None
        shared = own.problem.coordinates
        coordinates = SharedRows(shared.basis, shared.columns, len(members), self._signs[members])
        directions = DirectionSet(coordinates)
        if own.directions.inequalities.size:
            directions = ConeSection(coordinates, *cone_of(shared))
        return replace(own, coordinates=coordinates, directions=directions)


class Walled(_SharedLines):
    """The influences ``rows``, along directions with ``walls[j] @ v >= 0``."""

    def __init__(self, rows: Data, inequalities: Data) -> None:
        super().__init__(len(inequalities), *rows.shape)
        self.task = _task_of(rows)
        self._rows = rows
        self._walls = inequalities

    @property
    def is_provable(self) -> bool:
        """Whether a proof of each depth costs little more than a search."""
        return self.dimension in (2, 3)

    @property
    def searched_at_once(self) -> int:
        """How many such candidates one search should get: 0 if a wall can lie outside the rows' span."""
        return super().searched_at_once if self.task.reduced.coordinates.size == self.dimension else 0

    def swept_at_once(self, total: int) -> int:
        """Return all of so many candidates, since each adds little: 0 if their own solves are faster."""
        return total if super().swept_at_once(total) else 0

    def proven(self) -> Array:
        """Keep the bounds that a witness attains."""
        return self._proven_by(*least_counts(self._rows, None, self._walls), self.samples).values

    def _attained(self, directions: Array, part: slice) -> Array:
        inequalities = self._walls[part]
        is_inside = np.vecdot(directions, inequalities.value) >= np.vecdot(
            np.abs(directions), _product_errors(inequalities)
        )
        form = self.task.declared.form
        depths = self._share_counted(form.influences.margins(directions), form.errors(directions))
        return np.where(is_inside, depths, np.inf)

    def _step(self, members: Array) -> DirectionStep:
        shared = self.task.reduced.coordinates
        coordinates = SharedRows(shared.basis, shared.columns, len(members))
        inequalities = unit_rows(shared.lower(self._walls.value[members]))[:, None].astype(np.float32)
        return DirectionStep(
            shared.form.objective, coordinates, ConeSection(coordinates, inequalities, inequalities)
        )


def family_of(influences: Batch | Data, count: int) -> Family:
    """Return the family of what a notion's function gave for so many candidates."""
    family: Family
    if not isinstance(influences, Batch):
        influences = data(influences, "the batched influences")
        if influences.ndim != 3 or np.iscomplexobj(influences.value):
            raise DeclarationError(
                f"The batched influences have shape {influences.shape}. Return a dm.Batch, or real numbers "
                "in the shape (candidates, dimension, n)."
            )
        family = WrittenOut(influences)
    elif influences.centres is not None:
        family = (Shifted if influences.statistic is None else Projected)(influences.rows, influences.centres)
    elif influences.factors is not None:
        family = Signed.of(influences.rows, influences.factors)
    else:
        assert influences.walls is not None
        family = Walled(influences.rows, influences.walls)
    if family.count != count:
        raise DeclarationError(
            f"The batched influences are those of {family.count} candidates, but {count} were given. "
            "Put the candidates along the first axis."
        )
    return family


def _power_of_two(size: float, least: int, most: int) -> int:
    """Return the power of two that is nearest to a size, within limits.

    With powers of two, a full block of candidates splits into whole matrix products.
    """
    return 2 ** round(np.log2(np.clip(size, least, most)))


def _task_of(rows: Data, statistic: Projection | None = None) -> Task:
    """Compile the depth of some influences."""
    depth = Depth(inner(Direction(rows.shape[1]), rows), statistic=statistic)
    return Task(Subproblem(lower(rules.check(depth, [])), None, Budget()), Settings())


def _less(array: Data, origin: Array) -> Data:
    """Subtract a row as if it had no error, which cancels between the rows and the centres."""
    return replace(array, value=array.value - origin, rtol=EPSILON, atol=array.error)


def _product_errors(array: Data) -> Array:
    """Bound what each entry adds to the error of an inner product, per unit of the direction's entry."""
    return array.error + summation_rtol(array.shape[1]) * np.abs(array.value)


def _not_below(rows: Data, centres: Data) -> Array:
    """Count the rows of one column that are at or above each centre, up to the errors of both."""
    highest = np.sort((rows.value + rows.error)[:, 0])
    return len(rows) - np.searchsorted(highest, (centres.value - centres.error)[:, 0])
