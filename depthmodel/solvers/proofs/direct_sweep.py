"""A proof by sorting the influences by angle, in their declared coordinates and in up to three dimensions.

In the plane each influence counts on a half circle of directions. The count is constant between the ends of
those half circles, so one sort and a running sum give the count of every cell (`planar_batch`). In three
dimensions every cell borders on the great circle orthogonal to some influence, so one such sort around each
influence finds the least count (`shared_circles`).

This proof needs no search and no change of coordinates, so by default a solve tries it before any other
method. See "The circle" and "One arrangement for many problems" on the manual's page "The mathematics".
"""

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.errors import NotProvableError
from depthmodel.inputs.data import Data
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.proofs.planar_batch import planar_counts
from depthmodel.solvers.proofs.shared_circles import least_counts
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array

# The most samples that are swept in three dimensions. Each needs a sort of its own, so for more samples
# branch and bound is faster.
MAX_SAMPLES_IN_3D = 200


class DirectSweep(Method):
    """Sorts the influences by angle: once in the plane, and around each of them in three dimensions.

    It gives up wherever rounding could hide a cell, and leaves such a problem to the other proofs.
    """

    description = "an angular sweep"
    role = "proof"
    speciality = "few dimensions"
    handles = {"half-weight ties"}

    def refusal(self, task: Task) -> str | None:
        """Require a small problem with more samples than dimensions, and no influence that is in doubt."""
        form = task.declared.form
        dimension = form.space.dimension
        if dimension > 3 or (dimension == 3 and len(form.weights) > MAX_SAMPLES_IN_3D):
            return (
                "it is too large for an angular sweep, which handles two dimensions, "
                f"or three with up to {MAX_SAMPLES_IN_3D} samples"
            )
        if np.count_nonzero(form.weights) <= dimension:
            return "it has no more samples than dimensions"
        if form.uncertain_rows:
            return "some of its influences are too small to tell from their rounding errors"
        return None

    @built_in
    def run(self, task: Task) -> None:
        """Offer the best direction, and prove its count."""
        if task.declared.form.space.dimension < 3:
            self.run_together([task])
        else:
            self._run_in_three_dimensions(task)
        if not task.is_solved:
            raise NotProvableError("rounding could hide its best direction from an angular sweep")

    def run_together(self, tasks: list[Task]) -> None:
        """Sweep several problems at once. They have equally many samples, and all one or two dimensions."""
        forms = [task.declared.form for task in tasks]
        columns, errors = np.array([_columns_and_errors(form) for form in forms]).swapaxes(0, 1)
        influences = Data(columns, 0.0, errors, (None, None, None), "the influences")
        counts, witnesses = planar_counts(influences, np.array([form.weights for form in forms]))
        for task, task_columns, count, witness in zip(tasks, columns, counts, witnesses):
            _prove_if_attained(task, task_columns, count, witness[None])

    def _run_in_three_dimensions(self, task: Task) -> None:
        form = task.declared.form
        columns, errors = _columns_and_errors(form)
        if ((columns != 0) & (np.abs(columns) <= errors)).any():
            # The sweep would read an entry within its error as zero, although it may be real.
            return
        rows = Data(columns.T, 0.0, errors.T, (None, None), "the influences")
        (count,), witnesses = least_counts(rows, np.ones((1, len(rows))), None, form.weights)
        _prove_if_attained(task, columns, count, witnesses[:, 0])


def _columns_and_errors(form: CanonicalForm) -> tuple[Array, Array]:
    """Return the influences in the basis of the influence space, and their errors, as (dimension, n)."""
    basis = form.space.basis
    assert basis is not None
    return form.influences.margins(basis), form.errors(basis)


def _prove_if_attained(task: Task, columns: Array, count: float, witnesses: Array) -> None:
    """Offer the best of a sweep's `witnesses`. If it attains the sweep's `count`, report that as a bound.

    The `count` is NaN if the sweep gave up. It includes each zero influence at its full weight.
    """
    if np.isnan(count):
        return
    form = task.declared.form
    if form.objective.tie != 1:
        # Under half-weight ties a zero influence, which is tied along every direction, counts only half.
        weight_of_zeros = form.weights @ ~columns.any(axis=0)
        count -= (1 - form.objective.tie) * weight_of_zeros
    witness_counts = (witnesses @ columns >= 0) @ form.weights
    attained = task.offer(witnesses[witness_counts.argmin()] @ form.space.basis, flat=True)
    if abs(attained - count) <= task.incumbent.count_rounding:
        task.prove(count)
