"""Keep the proofs from resting on more precision than the input has.

A proof counts a sample whose margin is within a tolerance of zero, since that may be a tie. This is harmless
while the tolerance is small in the proof's own coordinates, but whitening can enlarge it without bound. So
the proofs cap each tolerance, and leave out of their bound any sample that their coordinates or their slack
do not determine well. The bound then holds for data within the error bounds of the user's, and it may fall
short of the witness. ``docs/limits.md`` states what "exact" means under these rules.
"""

import numpy as np

from depthmodel.solvers.reductions.preconditioning import without_slack
from depthmodel.solvers.reductions.scales import outlying_magnitudes
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import WIDEST_TIE

# Before whitening, an entry of an influence is read as zero if it is within this many times its error bound.
_ZERO_ERROR_MULTIPLE = 8

# These are the two reasons that a proof gives when precision stops it.
TOO_THIN = "its best cell of directions is too thin to verify at the precision of the input or the solver"
IMPRECISE_SLACK = "the error in its slack is large beside the influences"


def capped_tolerance(tolerance: Array, norms: Array | float = 1.0) -> Array:
    """Cap the tolerances of rows with these norms at the widest angle that a proof may read as a tie."""
    return np.minimum(tolerance, WIDEST_TIE * norms)


def unrepresented_samples(problem: Subproblem) -> Array:
    """Return the samples that a problem's coordinates cannot represent, and that a bound must not count.

    These are the samples whose influence is wrongly zero there, and those that a reduction has marked as
    `ignored`. Without such marks, the samples with a huge or a tiny entry take their place. Beside 1e30, for
    example, the other entries of a row fall within any tolerance.
    """
    if problem.ignored is None:
        unresolved = outlying_magnitudes(problem).rows
    else:
        unresolved = np.flatnonzero(problem.ignored)
    return np.concatenate([_false_zeros(problem), unresolved])


def _false_zeros(problem: Subproblem) -> Array:
    """Return the samples whose influence is zero in a problem's coordinates, but not as it was declared."""
    form = problem.form
    coordinates = problem.coordinates
    rows = np.flatnonzero(~coordinates.columns.any(axis=0) & (form.weights > 0))
    if not len(rows) or not coordinates.size:
        return rows[:0]
    basis = form.space.basis
    if basis is None:
        basis = form.space.orthonormalise(coordinates.basis)
    # Each entry is compared with its own error, since the error of an entry that has cancelled can exceed
    # another entry that is clearly not zero.
    is_nonzero = np.abs(form.influences.margins(basis, rows)) > _ZERO_ERROR_MULTIPLE * form.errors(
        basis, rows
    )
    # An uncertain row is a sample whose influence is largely rounding noise, or could not be derived.
    return rows[is_nonzero.any(axis=0) | np.isin(rows, form.uncertain_rows)]


def samples_sensitive_to_slack_error(problem: Subproblem, point: Array) -> Array:
    """Mark the samples whose influence the error of a slack could turn by more than a proof may ignore.

    The slack `point` adds one shift to every influence. Its error is split into a part along that shift and
    a part across it. The first matters less, since it is measured against the length of the shift. Each part
    over a length estimates the angle by which a shifted influence may turn, and `WIDEST_TIE` is its limit.
    """
    coordinates = without_slack(problem.declared).coordinates
    oracle = problem.oracle
    if coordinates.basis is None or oracle is None:
        return np.ones(len(coordinates.gain), dtype=bool)
    shift = oracle.slack.shifts(point[None])[0]
    shift_error = oracle.slack.shift_sizes(oracle.uncertainty(point))
    is_sensitive = np.zeros(len(coordinates.gain), dtype=bool)
    has_influence = coordinates.gain > 0
    if not has_influence.any():
        return is_sensitive

    # From here on everything is in the whitened coordinates of the influences.
    # A gain scales its influence to a length of about the root of the number of coordinates.
    influence_lengths = np.sqrt(coordinates.size) / coordinates.gain[has_influence]
    shift = coordinates.lower(shift)
    errors = coordinates.basis.T * shift_error[:, None]
    along = errors @ unit_rows(shift)
    across = row_norms(np.abs(errors - np.outer(along, unit_rows(shift))).sum(axis=0))
    shifted_lengths = np.hypot(influence_lengths, row_norms(shift))
    # An influence that is shorter than the shift is turned no more than one of a typical length.
    lever_arms = np.maximum(influence_lengths, np.minimum(row_norms(shift), np.median(influence_lengths)))
    angles = np.maximum(np.abs(along).sum() / shifted_lengths, across / lever_arms)
    is_sensitive[has_influence] = angles > WIDEST_TIE
    return is_sensitive
