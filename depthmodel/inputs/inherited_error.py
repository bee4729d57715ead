"""Estimate the rounding error that influences took on before they reached this package.

Influences that were computed in plain NumPy come without an error bound. Their error can be far larger than
that of their storage, because subtraction cancels leading digits, and a tie would then be counted on the
wrong side. The compiler calls three functions here, which look for the traces that such errors leave:

- `with_estimated_error` gives a plain array a default error. It widens that for differences of decimals, and
  sets rows to zero if they look like the rounding of a zero residual.
- `may_have_rounded_ties` tells whether that estimate could matter, so that the solve is checked without it.
- `with_subspace_noise` finds rows that lie in a subspace up to noise, and widens their errors to cover it.

All of these are heuristics of this package's own. See "Guesses about rounding" in ``docs/limits.md``. A *fill
value* is a huge number, such as 1e20, that stands for a missing value.

The *rows* are a `Data` with one influence per row. `STORED_RTOL` is the relative error of storage alone, and
`COMPUTED_RTOL` that of a number of unknown history.
"""

from dataclasses import replace

import numpy as np

from depthmodel.inputs.arrays import INSPECTED_ROWS, column_sizes
from depthmodel.inputs.data import STORED_RTOL, Data
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, ROUNDING, TINY

# The error of an influence on a curved manifold, relative to the largest entry of its row. The coordinates
# there share one unit, and cancellation mixes them.
_MANIFOLD_RTOL = 1e-10

# A row that is only the rounding of a zero residual is larger than this, relative to the median row.
_MIN_NOISE_ROW = 1e-20
# A row that is only the rounding of a zero residual is smaller than this, relative to the median row.
_MAX_NOISE_ROW = 1e-13
# Rows are taken for such noise only if all other rows are at least this large, relative to the median row.
_MIN_REAL_ROW = 1e-9
# The entries of a row of noise also add up to less than this, in units of their columns' typical sizes.
_MAX_NOISE_ROW_IN_COLUMN_UNITS = 1e-3

# Rows that leave a subspace by no more than this many times the error of a large row leave it only by noise.
NOISE_FACTOR = 32
# This quantile of the rows' errors stands for the error of a large row.
_LARGE_ROW_QUANTILE = 0.9
# A direction can be noise only if, along it, the entries of most rows cancel to this share of their size.
_CANCELLATION_RTOL = 1e-3
# Subspaces are sought only if the rows or the columns are no more than this many. A larger matrix would cost
# more to examine than to search.
_MAX_EXAMINED_RANK = 400
# A quick check of the rank looks at about this many rows for each column.
_RANK_CHECK_ROWS_PER_COLUMN = 4

# A *binary grid* is the set of the multiples of a power of two, its step. A step below this share of the
# entries' size is a trace of rounding. Numbers on a coarser grid were meant to lie on it.
_MAX_RELATIVE_ROUNDING_STEP = 1e-3
# Differences of decimals are sought only on binary grids with a smaller step than this. A coarser grid lies
# near short decimals by chance.
_MAX_DECIMAL_ROUNDING_STEP = 1e-4
# A whole column of rounded zeros is below this share of the largest entry, or below the square of this.
_MAX_ROUNDED_ZERO = 1e-6
# Numbers with no more significant digits than this were typed, or were computed from typed numbers.
_MAX_TYPED_DIGITS = 8
# The size of a column is kept within this range when its last digit is computed, which prevents underflow.
_SIZE_RANGE = (1e-290, 1e290)


def with_estimated_error(rows: Data, is_curved: bool) -> tuple[Data, Array]:
    """Give a matrix of influences of unknown history an estimate of its error, to serve as its bound.

    `is_curved` says whether the influences belong to a curved manifold. Return the rows with their new
    errors, and the indices of the rows that were taken for noise and set to zero.
    """
    value = rows.value
    # Whole numbers have no relative error, and get none.
    rtol = max(rows.rtol, COMPUTED_RTOL) if rows.rtol else 0.0
    if is_curved:
        atol = _MANIFOLD_RTOL * np.abs(value).max(axis=1, keepdims=True)
    else:
        atol = _decimal_cancellation_error(value)
    if np.count_nonzero(rows.atol):
        atol = np.maximum(atol, rows.atol)

    units = column_sizes(value)
    # Measured against a column that is mostly a fill value, every ordinary row would look like noise.
    is_mostly_fill = units > 1 / COMPUTED_RTOL
    if np.count_nonzero(is_mostly_fill):
        # A fill value is its column's largest entry, which tells it from data that are merely large.
        is_mostly_fill &= units >= (1 - NEGLIGIBLE) * np.abs(value).max(axis=0)
    units[is_mostly_fill | (units == 0)] = 1
    noise_rows = _rows_of_noise(np.abs(value) @ (1 / units))
    if len(noise_rows):
        # What is removed becomes an error, since another term of the margin may keep it from being a tie.
        removed = np.zeros(value.shape)
        removed[noise_rows] = value[noise_rows]
        value = value - removed
        atol = np.maximum(atol, np.abs(removed))
    return Data(value, rtol, atol, rows.labels, rows.name), noise_rows


def _rows_of_noise(sizes: Array) -> Array:
    """Return the indices of the rows that look like rounded zeros, given each row's size in column units.

    They must all lie in the range of rounding errors, with a wide gap between them and all other rows.
    """
    if np.count_nonzero(sizes > _MAX_NOISE_ROW * sizes.max()) == np.count_nonzero(sizes):
        return np.empty(0, dtype=int)
    relative = sizes / np.median(sizes[sizes > 0])
    is_small = (sizes > 0) & (relative < _MIN_REAL_ROW) & (sizes < _MAX_NOISE_ROW_IN_COLUMN_UNITS)
    are_all_noise = ((relative[is_small] > _MIN_NOISE_ROW) & (relative[is_small] < _MAX_NOISE_ROW)).all()
    return np.flatnonzero(is_small & are_all_noise)


def _decimal_cancellation_error(value: Array) -> Array:
    """Return for each column the error that a subtraction of larger decimals seems to have left, or 0.

    A difference such as ``1000.3 - 1000.1`` has two marks. It lies on the coarse binary grid of its operands,
    and it is within a step or two of a short decimal. Other data seldom has both marks.
    """
    error = np.zeros(value.shape[1])
    first_rows = value[:INSPECTED_ROWS]
    # This is the finest binary grid that is coarser than the rounding of a column's own entries.
    finest_step = np.ldexp(1.0, np.frexp(ROUNDING * np.abs(first_rows).max(axis=0))[1])
    is_on_coarse_grid = ~np.fmod(first_rows, finest_step).any(axis=0)
    if not np.count_nonzero(is_on_coarse_grid):
        return error
    for column in np.flatnonzero(is_on_coarse_grid & (_binary_step(first_rows) < _MAX_DECIMAL_ROUNDING_STEP)):
        entries = value[:, column]
        step = float(_binary_step(entries))
        # Small multiples of a power of two are all near 0. They can be rounded zeros only if they are tiny.
        size = np.abs(entries).max()
        if _MAX_ROUNDED_ZERO * max(np.abs(value).max(), _MAX_ROUNDED_ZERO) < size <= 2 * step:
            continue
        # The last decimal place is at least 1000 steps, so that entries are not near such decimals by chance.
        for digits in range(1, int(-np.log10(step)) - 2):
            distance = np.abs(entries - np.round(entries, digits)).max()
            if distance <= 2 * step:
                error[column] = distance
                break
    return error


def _binary_step(value: Array) -> Array:
    """Return for each column the largest power of two that divides all its entries, or infinity for zeros."""
    mantissa, exponent = np.frexp(value)
    bits = (mantissa * 2.0**53).astype(np.int64)
    lowest_bit = bits & -bits
    steps = np.ldexp(lowest_bit.astype(float), exponent - 53)
    return np.where(value == 0, np.inf, steps).min(axis=0)


def may_have_rounded_ties(rows: Data) -> bool:
    """Tell whether rows may be tied within their estimated error, but not within the error of their storage.

    Such ties come from short decimals that arithmetic has moved, or from two rows on one line.
    """
    if not rows.rtol:
        return False
    first_rows = rows.value[:INSPECTED_ROWS]
    sizes = np.abs(first_rows).max(axis=0)
    sizes[sizes == 0] = 1
    # This is the place value of the last digit that a typed number of each column's size may have.
    last_digit = 10.0 ** (np.floor(np.log10(np.clip(sizes, *_SIZE_RANGE))) + 1 - _MAX_TYPED_DIGITS)
    distances = np.abs(first_rows - np.rint(first_rows / last_digit) * last_digit)
    atol = rows.atol
    if np.ndim(atol) == 2:
        atol = np.asarray(atol)[:INSPECTED_ROWS]
    is_near_decimal = distances <= rows.rtol * sizes + 2 * atol
    has_moved = distances > STORED_RTOL * np.abs(first_rows)
    if (is_near_decimal.all(axis=0) & has_moved.any(axis=0)).any():
        return True
    return rows.shape[1] > 1 and _has_nearly_parallel_rows(rows.value / sizes, 4 * rows.rtol)


def _has_nearly_parallel_rows(rows: Array, tolerance: float) -> bool:
    """Tell whether two rows lie on one line up to `tolerance`, but not up to the error of their storage."""
    # Sorting the unit rows by their product with an arbitrary fixed vector makes parallel rows neighbours.
    keys = rows @ np.cos(np.arange(1, rows.shape[1] + 1)) / np.maximum(row_norms(rows), TINY)
    sorted_keys = np.sort(np.abs(keys))
    close = np.flatnonzero(sorted_keys[1:] - sorted_keys[:-1] <= tolerance * rows.shape[1])
    if not len(close):
        return False
    order = np.abs(keys).argsort()
    first = order[close]
    second = order[close + 1]
    signs = np.sign(keys[first] * keys[second])[:, None]
    distances = np.abs(unit_rows(rows[first]) - signs * unit_rows(rows[second])).max(axis=1)
    return bool(((distances > STORED_RTOL) & (distances <= tolerance)).any())


def with_subspace_noise(rows: Data, is_tracked: bool) -> tuple[Data, int, list[int]]:
    """Widen the errors of rows that lie in a subspace up to noise.

    For example, the entries of a softmax gradient sum to zero. A small gradient misses that by the rounding
    of the probabilities, which is far more than the rounding of its own entries. Left alone, that noise would
    pass for one more dimension. A row's distance from the subspace shows its true error.

    Parameters
    ----------
    rows : Data of shape (n, size)
    is_tracked : bool
        Whether the rows were computed as `Data`, so that their errors are known and not estimated.

    Returns
    -------
    rows : Data
        The same values, with wider errors if a subspace was found.
    n_noise_axes : int
        The number of dimensions that hold only noise. It is 0 if no error had to be widened.
    unreliable_rows : list of int
        The rows of which so large a share is noise that their direction is unknown.
    """
    unchanged: tuple[Data, int, list[int]] = rows, 0, []
    n_rows, size = rows.shape
    has_error = rows.rtol or np.count_nonzero(rows.atol)
    if not 1 < min(n_rows, size) <= _MAX_EXAMINED_RANK or not has_error:
        return unchanged
    stride = max(n_rows // (_RANK_CHECK_ROWS_PER_COLUMN * size), 1)
    if _is_clearly_of_full_rank(rows.value[::stride]):
        return unchanged
    units = column_sizes(rows.value)
    if not units.any():
        return unchanged
    units[units == 0] = 1
    scaled = rows.value / units
    norms = row_norms(scaled)
    errors = _row_errors(rows, units, scaled, is_tracked)
    # A column of exact zeros, or a column that is smaller than its error, has no meaningful unit, and can
    # make these errors absurdly large. So they are capped.
    errors = np.minimum(errors, _CANCELLATION_RTOL * norms / NOISE_FACTOR)
    max_noise = NOISE_FACTOR * np.maximum(errors, np.quantile(errors, _LARGE_ROW_QUANTILE))
    if not 0 < max_noise.min() <= max_noise.max() < np.inf:
        return unchanged

    # In units of `max_noise`, an axis that holds only noise has a singular value below sqrt(n).
    _, singular_values, axes = np.linalg.svd(scaled / max_noise[:, None], full_matrices=False)
    axes = axes[singular_values < np.sqrt(n_rows)]
    components = scaled @ axes.T
    # Noise is what a cancellation leaves. Entries that are merely small beside other columns are real.
    uncancelled_share = np.abs(components) / (np.abs(scaled) @ np.abs(axes).T + TINY)
    is_noise_axis = (np.abs(components) <= max_noise[:, None]).all(axis=0)
    is_noise_axis &= np.median(uncancelled_share[norms > 0], axis=0) <= _CANCELLATION_RTOL

    distances = row_norms(components[:, is_noise_axis])
    # A row whose entries do not cancel points out of the subspace, as an ordinary row does among fill values.
    leaves_subspace = (uncancelled_share[:, is_noise_axis] > _CANCELLATION_RTOL).any(axis=1)
    if is_tracked:
        # With known errors, the distance of such a row is taken to be real, and does not widen its error.
        distances = np.where(leaves_subspace, 0, distances)
    if not (distances > errors / 4).any():
        # The present errors already cover the distances several times over.
        return unchanged
    # A row that is a distance d along the noise axes is off by at most d times this in each column.
    error_per_distance = np.linalg.norm(axes[is_noise_axis], axis=0) * units
    widened = replace(rows, atol=rows.atol + 2 * np.outer(distances, error_per_distance))
    unreliable_rows = np.flatnonzero(leaves_subspace & (distances > 0)).tolist()
    return widened, int(is_noise_axis.sum()), unreliable_rows


def _row_errors(rows: Data, units: Array, scaled: Array, is_tracked: bool) -> Array:
    """Return the norm of each row's error in the columns' `units`, in which the rows are `scaled`."""
    errors = row_norms(rows.error / units)
    if is_tracked:
        return errors
    # A difference lies on the binary grid of its larger operand, and is no more precise than that.
    steps = (_binary_step(rows.value) / units)[scaled.any(axis=0)]
    if steps.max() < _MAX_RELATIVE_ROUNDING_STEP:
        return np.maximum(errors, np.linalg.norm(steps))
    return errors


def _is_clearly_of_full_rank(rows: Array) -> bool:
    """Tell whether some rows are so well conditioned that no direction can hold only noise."""
    rows = rows / (np.abs(rows).max(axis=0) + TINY)
    if len(rows) >= rows.shape[1]:
        gram = rows.T @ rows
    else:
        gram = rows @ rows.T
    eigenvalues = np.linalg.eigvalsh(gram)
    return bool(eigenvalues[0] > _CANCELLATION_RTOL**2 * eigenvalues[-1])
