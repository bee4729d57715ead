"""A sweep of the influences as they were declared, which needs no change of coordinates."""

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.errors import NotProvableError
from depthmodel.inputs.data import Data
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.proofs.planar_batch import planar_counts
from depthmodel.solvers.proofs.shared_circles import least_counts
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array

MOST_SPATIAL_SAMPLES = 200  # In three dimensions each sample has a circle, and for more the cones are faster.


class DirectSweep(Method):
    """Sorts the influences by angle: once in the plane, and around each of them in three dimensions.

    It gives up wherever rounding could hide a cell, and leaves those problems to the other proofs.
    """

    role = "proof"
    speciality = "few dimensions"
    handles = {"half-weight ties"}

    def refusal(self, task: Task) -> str | None:
        """Require more samples than dimensions, and at most three of those."""
        form = task.declared.form
        dimension = form.space.dimension
        if dimension > 3 or (dimension == 3 and len(form.weights) > MOST_SPATIAL_SAMPLES):
            return f"it has more than two dimensions, or three and over {MOST_SPATIAL_SAMPLES} samples"
        if np.count_nonzero(form.weights) <= dimension:
            return "it has no more samples than dimensions"
        return "some of its influences are lost to rounding" if form.unsure_rows else None

    @built_in
    def run(self, task: Task) -> None:
        """Offer the best direction, and prove its count."""
        if task.declared.form.space.dimension < 3:
            self.run_together([task])
        else:
            self._run_in_space(task)
        if not task.is_solved:
            raise NotProvableError("angles do not resolve its influences as they were declared")

    def run_together(self, tasks: list[Task]) -> None:
        """Sweep problems that have the same samples' count and dimension, which is at most two."""
        forms = [task.declared.form for task in tasks]
        columns, errors = np.array([_columns_and_errors(form) for form in forms]).swapaxes(0, 1)
        influences = Data(columns, 0.0, errors, (None, None, None), "the influences")
        counts, witnesses = planar_counts(influences, np.array([form.weights for form in forms]))
        for task, own, count, witness in zip(tasks, columns, counts, witnesses):
            _conclude(task, own, count, witness[None])

    def _run_in_space(self, task: Task) -> None:
        form = task.declared.form
        columns, errors = _columns_and_errors(form)
        if ((columns != 0) & (np.abs(columns) <= errors)).any():
            return  # A small entry beside a large error can be real, and would be read as zero.
        rows = Data(columns.T, 0.0, errors.T, (None, None), "the influences")
        (count,), witnesses = least_counts(rows, np.ones((1, len(rows))), None, form.weights)
        _conclude(task, columns, count, witnesses[:, 0])


def _columns_and_errors(form: CanonicalForm) -> tuple[Array, Array]:
    basis = form.space.basis
    assert basis is not None
    return form.influences.margins(basis), form.errors(basis)


def _conclude(task: Task, columns: Array, count: float, witnesses: Array) -> None:
    """Report a bound that takes each zero influence at its full weight, if one of some witnesses meets it."""
    if np.isnan(count):
        return
    form = task.declared.form
    if form.objective.tie != 1:
        count -= (1 - form.objective.tie) * (form.weights @ ~columns.any(axis=0))
    best = witnesses[((witnesses @ columns >= 0) @ form.weights).argmin()]
    attained = task.offer(best @ form.space.basis, flat=True)
    if abs(attained - count) <= task.incumbent.count_rounding:
        task.prove(count)
