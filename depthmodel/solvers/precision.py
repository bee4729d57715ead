"""How much of a tolerance a proof may lean on.

A proof counts a row that is within its tolerance of a tie. That is harmless while the tolerance is
small in the proof's own coordinates, and whitening can make it anything. So it is capped. The bound is
then that of data which lie within their error bounds, and it may fall short of the witness.
"""

import numpy as np

from depthmodel.solvers.reductions.preconditioning import without_slack
from depthmodel.solvers.reductions.scales import outlying_magnitudes
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import WIDEST_TIE

# Before whitening, an entry within this many times its rounding error is zero.
_ZERO_FACTOR = 8

TOO_THIN = "its best cell is too thin to verify at the precision of the input or the solver"
IMPRECISE_SLACK = "the error in its slack is large beside the influences"


def capped_tolerance(tolerance: Array, norms: Array | float = 1.0) -> Array:
    """Limit the tolerances of rows with these norms."""
    return np.minimum(tolerance, WIDEST_TIE * norms)


def unrepresented_samples(problem: Subproblem) -> Array:
    """Return the samples that a problem's coordinates cannot represent, and a bound must not count."""
    unsure = outlying_magnitudes(problem).rows if problem.ignored is None else np.flatnonzero(problem.ignored)
    return np.concatenate([_false_zeros(problem), unsure])


def _false_zeros(problem: Subproblem) -> Array:
    """Return the samples that a problem's coordinates have made zero up to their error."""
    form, coordinates = problem.form, problem.coordinates
    rows = np.flatnonzero(~coordinates.columns.any(axis=0) & (form.weights > 0))
    if not len(rows) or not coordinates.size:
        return rows[:0]
    basis = form.space.unmixed(coordinates.basis) if form.space.basis is None else form.space.basis
    # Entry by entry, since the error of one that cancelled can exceed another that is sure.
    acts = np.abs(form.influences.margins(basis, rows)) > _ZERO_FACTOR * form.errors(basis, rows)
    return rows[acts.any(axis=0) | np.isin(rows, form.unsure_rows)]


def samples_sensitive_to_slack_error(problem: Subproblem, point: Array) -> Array:
    """Tell which samples the error of a slack point could turn by more than a proof may ignore.

    Along the point's own shift the error matters less, since there it is measured against the shift.
    """
    influences, oracle = without_slack(problem.declared).coordinates, problem.oracle
    if influences.basis is None or oracle is None:
        return np.ones(len(influences.gain), dtype=bool)
    shift, error = oracle.slack.shifts(point[None])[0], oracle.slack.shift_sizes(oracle.uncertainty(point))
    swamped, acting = np.zeros(len(influences.gain), dtype=bool), influences.gain > 0
    if acting.any():
        sizes = np.sqrt(influences.size) / influences.gain[acting]
        shift, errors = influences.lower(shift), influences.basis.T * error[:, None]
        along = errors @ unit_rows(shift)
        across = row_norms(np.abs(errors - np.outer(along, unit_rows(shift))).sum(axis=0))
        lengths = np.hypot(sizes, row_norms(shift))
        # A row that is shorter than the shift is turned by an error of the same size as a typical one.
        widths = np.maximum(sizes, np.minimum(row_norms(shift), np.median(sizes)))
        swamped[acting] = np.maximum(np.abs(along).sum() / lengths, across / widths) > WIDEST_TIE
    return swamped
