"""Influences with entries of two very different sizes in one column, which no single unit resolves.

Gross outliers give those, and so does a column of zeros less a candidate that is zero up to rounding.
"""

import itertools

import numpy as np

from depthmodel.solvers.coordinates.choice import whitened_coordinates
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem, once
from depthmodel.tolerances import AGREEMENT, NEGLIGIBLE
from depthmodel.typing import Array

_HUGE = 1 / NEGLIGIBLE  # Times the typical entry of a column.
_MAX_AXES = 5  # Each such axis doubles the parts.


@once
def swallowed(problem: Subproblem) -> dict[int, Array]:
    """Return, by axis of the space's basis, the samples whose entry there swallows the rest of their row.

    Such rows of both signs would pass for opposite, though a direction without that entry parts them.
    """
    form, basis = problem.form, problem.form.space.basis
    if basis is None or not len(basis):
        return {}
    runs = form.influences.chunks(len(basis))
    largest = np.concatenate([np.abs(form.influences.margins(basis, run)).max(axis=0) for run in runs])
    if not len(huge := np.flatnonzero(largest > _HUGE)):
        return {}
    entries, found = form.influences.margins(basis, huge), {}
    is_hidden = (np.abs(entries) > form.errors(basis, huge)) & (np.abs(entries) < AGREEMENT * largest[huge])
    for axis, row in enumerate(np.where(is_hidden.any(axis=0), entries, 0)):
        if row.min() < -_HUGE and row.max() > _HUGE:
            found[axis] = huge[np.abs(row) > _HUGE]
    return found


def in_large_units(problem: Subproblem, axes: list[int]) -> Subproblem:
    """Return a problem in coordinates that measure some axes by their largest entries."""
    basis = np.array(problem.form.space.basis)
    basis[axes] /= np.abs(problem.form.influences.margins(basis[axes])).max(axis=1, keepdims=True)
    return problem.derive(preconditioner=whitened_coordinates(problem.form, basis, problem.oracle))


class SplitByScale(Reduction):
    """Takes each such axis in both of its units. Every cell is then plain to see in some part."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a few such axes, if the large entries of each are of one size."""
        basis = problem.form.space.basis
        if problem.walls or basis is None:
            return False
        found = swallowed(problem)
        if not 0 < len(found) <= _MAX_AXES:
            return False
        sizes = np.abs(problem.form.influences.margins(basis))
        return all(sizes[axis, rows].min() > NEGLIGIBLE * sizes[axis].max() for axis, rows in found.items())

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return one part for each choice of units."""
        axes, nothing = list(swallowed(problem)), np.zeros(len(problem.form.weights), dtype=bool)
        choices = [list(c) for size in range(len(axes)) for c in itertools.combinations(axes, size + 1)]
        parts = [problem, *(in_large_units(problem, chosen) for chosen in choices)]
        return [part.derive(ignored=nothing) for part in parts]
