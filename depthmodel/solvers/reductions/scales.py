"""Handle influences that have entries of very different sizes in one column.

Gross outliers and fill values such as 1e30 give huge entries. Tiny ones arise where the data are 0 and the
candidate is 1e-17, for example. A proof reads two rows as parallel or opposite if their angle is within its
tolerance of that, and the tolerance is at most `WIDEST_TIE`. A huge entry therefore *hides* the other entries
of its row, and a tiny entry is hidden by them. The rows ``(1e30, 1)`` and ``(-1e30, 1)`` pass for opposite,
although the direction ``(0, -1)`` makes both margins negative.

No single unit for the column shows all its entries, but each entry shows in some unit. `outlying_magnitudes`
finds the entries and the units. The search then tries one more set of coordinates (`in_units`), and the
proofs take every combination of units as a part of its own (`SplitByScale`). This construction is the
package's own.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.solvers.coordinates.choice import whitened_coordinates
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, WIDEST_TIE

# A problem is split into this many parts at most, since each part needs a proof of its own.
_MAX_PARTS = 64
# A proof can tell an entry from zero if it is this multiple of the largest error in its sample.
_VISIBLE_ERROR_FACTOR = 32
# No unit is smaller than this, since whitening the directions in a smaller one could overflow.
_MIN_UNIT = 1e-200


class OutlyingMagnitudes(NamedTuple):
    """The huge and the tiny entries of the influences, in the basis of the influence space.

    Attributes
    ----------
    rows : ndarray
        The indices of the samples that have such an entry.
    units : dict
        For each axis of the basis that needs any, the further units in which its entries show, largest first.
    is_complete : bool
        False if some entry would need a unit too small to compute with.
    """

    rows: Array
    units: dict[int, list[float]]
    is_complete: bool = True


@cached_on_problem
def outlying_magnitudes(problem: Subproblem) -> OutlyingMagnitudes:
    """Find the entries that are hidden, or that hide others, when each column is in its typical unit.

    The basis is scaled so that a typical entry is about 1. The arrays below have one row per axis and one
    column per sample.
    """
    form = problem.form
    basis = form.space.basis
    no_entries = OutlyingMagnitudes(np.zeros(0, dtype=int), {})
    if basis is None or not len(basis):
        return no_entries
    samples = _samples_with_uneven_entries(form, basis)
    if not len(samples):
        return no_entries

    sizes = np.abs(form.influences.margins(basis, samples))
    errors = form.errors(basis, samples)
    is_hidden, resolution = _hidden_entries(sizes, errors)

    # A hidden entry is below the largest of its sample by the factor `resolution`. So one of the two is
    # further from 1 than the square root of that, and is the outlying one.
    threshold = np.sqrt(resolution)
    is_huge = is_hidden.any(axis=0) & (sizes > 1 / threshold)
    is_tiny = is_hidden & (sizes < threshold)
    if is_huge.any() and not len(form.space.cone):
        # If the slack was fixed at a distant vertex of its set, all entries of an axis can be huge and of one
        # sign. A direction along that axis then makes all margins negative, so no other unit is needed.
        # Inequalities on the direction could forbid that direction, which is why there must be none.
        entries = form.influences.margins(basis) * threshold.max()
        is_huge[(entries > 1).all(axis=1) | (entries < -1).all(axis=1)] = False
    is_outlying = is_huge | is_tiny

    wanted_units = np.where(is_outlying, sizes, 0)
    if is_huge.any():
        # Take the samples (1e30, 1) and (1, 0), and the direction (1, t). The first margin changes its sign
        # at t = -1e30, while the second does not depend on t. So that point divides two cells, and to show it
        # the second axis needs the unit 1e-30, which is the hidden entry over the huge one. This arises only
        # on an axis where some sample is zero, since otherwise such a large t decides every other sign.
        has_zeros = (form.influences.margins(basis) == 0).any(axis=1, keepdims=True)
        can_rival = is_hidden & ~is_outlying & has_zeros & is_huge.any(axis=0)
        wanted_units = np.where(can_rival, sizes / sizes.max(axis=0), wanted_units)

    has_unit = wanted_units > _MIN_UNIT * np.maximum(row_norms(basis), 1)[:, None]
    units = {}
    for axis, is_wanted in enumerate(has_unit):
        if is_wanted.any():
            units[axis] = _covering_units(wanted_units[axis, is_wanted], threshold[is_wanted].max())
    is_complete = np.array_equal(has_unit, wanted_units > 0)
    return OutlyingMagnitudes(samples[is_outlying.any(axis=0)], units, is_complete)


def _samples_with_uneven_entries(form: CanonicalForm, basis: Array) -> Array:
    """Return the indices of the samples with a nonzero entry far below 1, or far below their largest one."""
    is_uneven = []
    for chunk in form.influences.chunks(len(basis)):
        sizes = np.abs(form.influences.margins(basis, chunk))
        is_far_below = sizes < WIDEST_TIE * sizes.max(axis=0, initial=1.0)
        is_uneven.append(((sizes > 0) & is_far_below).any(axis=0))
    return np.flatnonzero(np.concatenate(is_uneven))


def _hidden_entries(sizes: Array, errors: Array) -> tuple[Array, Array]:
    """Tell which entries exceed their own error, and yet would pass for zero in a proof.

    The arguments have one column per sample. The second result is each sample's *resolution*: the share of
    its largest entry below which a proof cannot see another.
    """
    sample_errors = _VISIBLE_ERROR_FACTOR * errors.max(axis=0)
    # The resolution is no finer than rounding allows, and no coarser than the widest tie.
    resolution = np.clip(sample_errors / sizes.max(axis=0), AGREEMENT_RTOL, WIDEST_TIE)
    is_visible = sizes >= resolution * sizes.max(axis=0)
    # The error of an entry that cancelled, such as a fill value less itself, can hide a precise entry of the
    # same sample too. An entry whose own relative error exceeds the widest tie is exempt from this second
    # test, since no change of units would make it precise.
    is_visible &= (errors > WIDEST_TIE * sizes) | (sizes > sample_errors)
    return (sizes > errors) & ~is_visible, resolution


def _covering_units(sizes: Array, ratio: float) -> list[float]:
    """Return decreasing units such that each size has one with ``ratio * unit <= size <= unit``."""
    units = []
    while len(sizes):
        units.append(float(sizes.max()))
        sizes = sizes[sizes < ratio * units[-1]]
    return units


def in_units(problem: Subproblem, units: dict[int, float]) -> Subproblem:
    """Return a problem whose coordinates are whitened after some axes of its basis were given other units."""
    basis = np.array(problem.form.space.basis)
    for axis, unit in units.items():
        basis[axis] /= unit
    return problem.with_changes(preconditioner=whitened_coordinates(problem.form, basis, problem.oracle))


class SplitByScale(Reduction):
    """Repeats a problem in every combination of its axes' units, so that each cell shows in some part."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem with outlying entries, if each has a unit and the parts are few.

        A part that an earlier reduction has confined by inequalities is not split.
        """
        if problem.inequalities:
            return False
        magnitudes = outlying_magnitudes(problem)
        parts = math.prod(1 + len(units) for units in magnitudes.units.values())
        return magnitudes.is_complete and 1 < parts <= _MAX_PARTS

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return one part for each combination of units. The first is the problem in its own coordinates."""
        units_by_axis = outlying_magnitudes(problem).units
        _, *combinations = itertools.product(*([1.0, *units] for units in units_by_axis.values()))
        parts = [problem]
        for combination in combinations:
            parts.append(in_units(problem, dict(zip(units_by_axis, combination))))
        # A bound normally leaves out the samples with outlying entries. Here every entry shows in some part,
        # so none is marked as left out.
        no_samples = np.zeros(len(problem.form.weights), dtype=bool)
        return [part.with_changes(ignored=no_samples) for part in parts]
