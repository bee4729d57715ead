"""Influences with entries of very different sizes in one column, which no single unit resolves.

Gross outliers give those, and so does a column of zeros less a candidate that is zero up to rounding.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from depthmodel.solvers.coordinates.choice import whitened_coordinates
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT, WIDEST_TIE

_MAX_PARTS = 64  # Each is a proof of its own.
_RESOLVED = 32  # A proof tells an entry from zero if it is this many times the error of its whole row.
_LEAST_UNIT = 1e-200  # Whitening the directions of a smaller one could overflow.


class OutlyingMagnitudes(NamedTuple):
    """The samples with a huge or a tiny entry, and the units that show those, by axis of the space's basis.

    A huge entry hides the rest of its row, and a tiny one is hidden by it. Two such rows would pass
    for opposite, though a direction in another unit parts them.
    """

    rows: Array
    units: dict[int, list[float]]
    shows_all: bool = True


@cached_on_problem
def outlying_magnitudes(problem: Subproblem) -> OutlyingMagnitudes:
    """Find the entries that the typical size of their column does not resolve."""
    form, basis, none = problem.form, problem.form.space.basis, OutlyingMagnitudes(np.zeros(0, dtype=int), {})
    if basis is None or not len(basis):
        return none
    runs = form.influences.chunks(len(basis))
    is_uneven = np.concatenate([_is_uneven(np.abs(form.influences.margins(basis, run))) for run in runs])
    if not len(rows := np.flatnonzero(is_uneven)):
        return none
    sizes, errors = np.abs(form.influences.margins(basis, rows)), form.errors(basis, rows)
    resolution = np.clip(_RESOLVED * errors.max(axis=0) / sizes.max(axis=0), AGREEMENT, WIDEST_TIE)
    is_plain = sizes >= resolution * sizes.max(axis=0)
    # The error of an entry that cancelled, such as a fill value less itself, can hide a precise one too.
    is_plain &= (errors > WIDEST_TIE * sizes) | (sizes > _RESOLVED * errors.max(axis=0))
    is_hidden = (sizes > errors) & ~is_plain
    # A column's typical entry is about 1, so the hidden entry or the largest is this far from that.
    far = np.sqrt(resolution)
    is_huge, is_tiny = is_hidden.any(axis=0) & (sizes > 1 / far), is_hidden & (sizes < far)
    if is_huge.any() and not len(form.space.cone):
        # At a far vertex every sample is huge with one sign, and a step along the axis lowers all margins.
        entries = form.influences.margins(basis) * far.max()
        is_huge[(entries > 1).all(axis=1) | (entries < -1).all(axis=1)] = False
    is_odd = is_huge | is_tiny
    wanted_units = np.where(is_odd, sizes, 0)
    if is_huge.any():
        # Along an axis on which other rows are zero, a direction can go so far that a hidden entry rivals
        # the huge one beside it, while those rows keep their signs.
        has_zeros = (form.influences.margins(basis) == 0).any(axis=1, keepdims=True)
        can_rival = is_hidden & ~is_odd & has_zeros & is_huge.any(axis=0)
        wanted_units = np.where(can_rival, sizes / sizes.max(axis=0), wanted_units)
    has_unit = wanted_units > _LEAST_UNIT * np.maximum(row_norms(basis), 1)[:, None]
    units = {
        axis: _units(wanted_units[axis, odd], far[odd].max())
        for axis, odd in enumerate(has_unit)
        if odd.any()
    }
    return OutlyingMagnitudes(rows[is_odd.any(axis=0)], units, np.array_equal(has_unit, wanted_units > 0))


def _is_uneven(sizes: Array) -> Array:
    return ((sizes > 0) & (sizes < WIDEST_TIE * sizes.max(axis=0, initial=1.0))).any(axis=0)


def _units(sizes: Array, far: float) -> list[float]:
    """Return falling units, such that each size is at least `far` times the next unit above it."""
    units = []
    while len(sizes):
        units.append(float(sizes.max()))
        sizes = sizes[sizes < far * units[-1]]
    return units


def in_units(problem: Subproblem, units: dict[int, float]) -> Subproblem:
    """Return a problem in coordinates that measure some axes in other units."""
    basis = np.array(problem.form.space.basis)
    for axis, unit in units.items():
        basis[axis] /= unit
    return problem.derive(preconditioner=whitened_coordinates(problem.form, basis, problem.oracle))


class SplitByScale(Reduction):
    """Takes each axis in all of its units. Every cell is then plain to see in some part."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept odd sizes that make few parts."""
        if problem.inequalities or not outlying_magnitudes(problem).shows_all:
            return False
        return (
            1
            < math.prod(1 + len(units) for units in outlying_magnitudes(problem).units.values())
            <= _MAX_PARTS
        )

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return one part for each choice of units. The first is the problem as it is."""
        units, nothing = outlying_magnitudes(problem).units, np.zeros(len(problem.form.weights), dtype=bool)
        _, *choices = itertools.product(*([1.0, *others] for others in units.values()))
        parts = [problem, *(in_units(problem, dict(zip(units, choice))) for choice in choices)]
        return [part.derive(ignored=nothing) for part in parts]
