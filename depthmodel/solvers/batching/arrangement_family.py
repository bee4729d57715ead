"""The families in which all candidates have the same hyperplanes, and so the same cells.

A sample's *hyperplane* consists of the directions along which its margin is zero, and the hyperplanes of all
samples are an *arrangement*.

Multiplying an influence by a number leaves its hyperplane where it is, and changes at most the side on which
the sample counts. `SignFamily` covers that case: the fits of a regression, and the sign flips of a test. In
`InequalityFamily` the influences are the same for all, and each candidate adds one inequality on the
direction, as in angular depth. In a regression, for example, the influence is ``x[i]`` times a residual, and
only the sign of that residual matters to the count.

In up to three dimensions the sorts by angle are therefore done once, and serve all candidates. See "One
arrangement for many problems" in ``docs/mathematics.md``.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from depthmodel.compiler.objectives.statistic import StatisticObjective
from depthmodel.inputs.data import Data
from depthmodel.solvers.batching.family import (
    MAX_BATCH_ENTRIES,
    AttainedDepths,
    SharedRowsFamily,
    compile_task,
    inner_product_errors,
)
from depthmodel.solvers.coordinates.choice import tempered_coordinates
from depthmodel.solvers.coordinates.stacks import SharedRows
from depthmodel.solvers.direction_sets.cone import ConeSection, inequalities_and_interior
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.precision import unrepresented_samples
from depthmodel.solvers.proofs.shared_circles import least_counts
from depthmodel.solvers.search.surrogates import DirectionStep
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import EPSILON

# A factor of at least this multiple of its error bound is no tie, in whatever order its terms were summed.
_NONZERO_ERROR_FACTOR = 2
# In three dimensions the shared proof sorts one great circle per sample. This many sorts take as long as the
# separate proof of one candidate.
_SORTS_PER_SEPARATE_PROOF = 40
# In three dimensions, each candidate of a `SignFamily` still takes one pass over the sorted circles. With
# more samples than this, that pass alone is slower than a separate proof.
_MAX_SAMPLES_IN_THREE_DIMENSIONS = 2000


class _ArrangementFamily(SharedRowsFamily):
    """Problems whose influences lie on the same lines through the origin."""

    def proof_batch_size(self, total: int) -> int:
        """Return how many of `total` such candidates to prove at once, or 0 if separate solves are faster."""
        if self.dimension == 3 and total * _SORTS_PER_SEPARATE_PROOF < self.samples:
            return 0
        return max(MAX_BATCH_ENTRIES // self.samples, 1)


class SignFamily(_ArrangementFamily):
    """The problems in which the influences of one task are multiplied by signs.

    Parameters
    ----------
    task : Task
        A problem without a slack.
    signs : ndarray of shape (count, n)
        One row per candidate, with the entries 1, 0 and -1.
    is_ambiguous : ndarray of bool, optional
        The candidates with a sign that rounding leaves in doubt. The family gives no depth for them.
    """

    def __init__(self, task: Task, signs: Array, is_ambiguous: Array | np.bool_ = np.False_) -> None:
        super().__init__(len(signs), signs.shape[1], task.reduced.coordinates.size)
        self.task = task
        self._signs = signs.astype(np.int8)
        self._is_ambiguous = np.broadcast_to(is_ambiguous, len(signs))

    @classmethod
    def from_factors(cls, rows: Data, factors: Data) -> "SignFamily":
        """Return the counts of the influences ``rows * factors[j][:, None]``, which depend only on signs.

        A factor within its error bound is zero. One just beyond that bound leaves its candidate to a separate
        solve, which may round it to a tie.
        """
        sizes = np.abs(factors.value)
        errors = factors.error
        is_nonzero = sizes > errors
        is_ambiguous = (is_nonzero & (sizes < _NONZERO_ERROR_FACTOR * errors)).any(axis=1)
        return cls(compile_task(rows), np.sign(factors.value) * is_nonzero, is_ambiguous)

    @property
    def is_provable(self) -> bool:
        """Whether the task is a plain count in up to two dimensions, or in three with few enough samples."""
        task = self.task
        if task.features or task.reduced.coordinates.basis is None or not self.dimension:
            return False
        if self.dimension == 3:
            return self.samples <= _MAX_SAMPLES_IN_THREE_DIMENSIONS
        return self.dimension <= 2

    @property
    def search_batch_size(self) -> int:
        """How many such candidates to search at once, or 0 if each is solved alone, as a statistic is."""
        form = self.task.declared.form
        if isinstance(form.objective, StatisticObjective) or form.space.is_restricted:
            return 0
        return super().search_batch_size

    def exact_depths(self) -> Array:
        """Return the proven depth of each candidate, or NaN where no witness attains its lower bound."""
        return self.exact_depths_with_witnesses().values

    def exact_depths_with_witnesses(self) -> AttainedDepths:
        """Return the `exact_depths` together with the directions that attain them."""
        problem = self.task.reduced
        form = problem.form
        coordinates = problem.coordinates
        # If the coordinates distort some sample, such as one with a huge entry, each candidate is solved
        # alone.
        if len(unrepresented_samples(problem)):
            return AttainedDepths(np.full(self.count, np.nan), np.zeros((self.count, form.space.size)))
        if self.dimension == 1:
            axis = np.repeat(coordinates.basis, self.count, axis=0)
            found = self._evaluate(axis).minimum(self._evaluate(-axis))
            return AttainedDepths(np.where(self._is_ambiguous, np.nan, found.values), found.directions)
        rows = Data(coordinates.rows(), EPSILON, coordinates.tolerance[:, None], (None, None), "the rows")
        bounds, witnesses = least_counts(rows, self._signs, None, form.weights)
        return self._attained_bounds(bounds, coordinates.lift(witnesses), form.total)

    def margins(self, directions: Array, part: slice = slice(None)) -> tuple[Array, Array]:
        """Return each candidate's margins along its own direction, with ties at zero, and their errors."""
        form = self.task.declared.form
        margins = form.influences.margins(directions) * self._signs[part]
        errors = form.objective.tie_tolerances(margins, form.errors(directions))
        return form.objective.with_exact_ties(margins, errors), errors

    def _depths_along(self, directions: Array, part: slice) -> Array:
        form = self.task.declared.form
        depths = form.objective.value(self.margins(form.admit(directions), part)[0]) / form.total
        return np.where(self._is_ambiguous[part], np.inf, depths)

    @cached_property
    def _unsigned_step(self) -> DirectionStep:
        """The direction step of the task itself, without any signs."""
        problem = self.task.reduced
        if not problem.form.objective.ignores_length:
            # A smooth `phi` depends on the direction's length, so its coordinates are only partly whitened.
            tempered = tempered_coordinates(problem.form, problem.coordinates)
            problem = problem.with_changes(preconditioner=tempered or problem.coordinates)
        return DirectionStep.of(problem)

    def _direction_step(self, indices: Array) -> DirectionStep:
        unsigned = self._unsigned_step
        assert unsigned.problem is not None
        shared = unsigned.problem.coordinates
        coordinates = SharedRows(shared.basis, shared.columns, len(indices), self._signs[indices])
        directions = DirectionSet(coordinates)
        if unsigned.directions.inequalities.size:
            directions = ConeSection(coordinates, *inequalities_and_interior(shared))
        return replace(unsigned, coordinates=coordinates, directions=directions)


class InequalityFamily(_ArrangementFamily):
    """The counts of the influences ``rows``, over the directions ``v`` with ``inequalities[j] @ v >= 0``."""

    def __init__(self, rows: Data, inequalities: Data) -> None:
        super().__init__(len(inequalities), *rows.shape)
        self.task = compile_task(rows)
        self._rows = rows
        self._inequalities = inequalities

    @property
    def is_provable(self) -> bool:
        """Whether the rows have two or three dimensions."""
        return self.dimension in (2, 3)

    @property
    def search_batch_size(self) -> int:
        """How many such candidates to search at once, or 0 if the rows do not span all dimensions.

        An inequality could then act on a direction that the shared coordinates leave out.
        """
        if self.task.reduced.coordinates.size != self.dimension:
            return 0
        return super().search_batch_size

    def proof_batch_size(self, total: int) -> int:
        """Return `total`, since each further candidate adds little, or 0 if separate solves are faster."""
        if not super().proof_batch_size(total):
            return 0
        return total

    def exact_depths(self) -> Array:
        """Return the proven depth of each candidate, or NaN where no witness attains its lower bound."""
        bounds, witnesses = least_counts(self._rows, None, self._inequalities)
        return self._attained_bounds(bounds, witnesses, self.samples).values

    def _depths_along(self, directions: Array, part: slice) -> Array:
        inequalities = self._inequalities[part]
        errors = np.vecdot(np.abs(directions), inner_product_errors(inequalities))
        is_admissible = np.vecdot(directions, inequalities.value) >= errors
        form = self.task.declared.form
        depths = self._share_counted(form.influences.margins(directions), form.errors(directions))
        return np.where(is_admissible, depths, np.inf)

    def _direction_step(self, indices: Array) -> DirectionStep:
        shared = self.task.reduced.coordinates
        coordinates = SharedRows(shared.basis, shared.columns, len(indices))
        inequalities = unit_rows(shared.lower(self._inequalities.value[indices]))[:, None].astype(np.float32)
        # Each cone is a halfspace, so its own normal lies in its interior.
        directions = ConeSection(coordinates, inequalities, interior=inequalities)
        return DirectionStep(shared.form.objective, coordinates, directions)
