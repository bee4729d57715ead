"""What the estimators share: how they read their input, and how they take depths in a training sample.

Input is read twice. Scikit-learn validates it and records the names of its features. It is then read as
`Data`, which keeps the precision of each column, because that precision decides what is a tie. For training
rows, that reading also guesses which entries of a column differ only by rounding, and merges them. The
*stored* numbers are those without the guess. The *spread* of a column is the median of its nonzero distances
from its median.

`TrainingSample` makes the depths of training rows comparable with those of new points. A point that equals a
training row up to rounding gets that row's depth, so that `predict` on the training data agrees with `fit`.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.spatial
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from depthmodel import catalog
from depthmodel.analysis.evaluation.evaluate import evaluate
from depthmodel.errors import InputError
from depthmodel.estimates import spread
from depthmodel.inputs import notices, tables
from depthmodel.inputs.arrays import is_tensor, nonzero_median
from depthmodel.inputs.data import Data, data, stored_data, with_labels
from depthmodel.inputs.labels import are_same_names, order_of
from depthmodel.inputs.options import one_of
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.inputs.stored_values import as_stored
from depthmodel.typing import Array, Notion
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY, WIDEST_TIE

# Scikit-learn is told to keep each of these types, since the precision of a type decides what is a tie.
FLOATS = (np.float64, np.float32, np.float16)
# The notions of the catalogue that an estimator accepts by name.
_NOTION_NAMES = ("halfspace", "projection", "zonoid", "expectile")
# In a pipeline, `fit_transform` and `transform` give the same row to within this many rounding errors of a
# column's spread.
_PIPELINE_ROUNDINGS = 256
# A count that is recovered from a depth is rounded to this many decimals, which removes the rounding of the
# division by n.
_COUNT_DECIMALS = 9


def validated_input(estimator: Any, *inputs: Any, **options: Any) -> Any:
    """Pass `X`, and any `y`, to scikit-learn's ``validate_data``, in containers that it knows."""
    return validate_data(estimator, *map(_for_scikit_learn, inputs), **options)


def _for_scikit_learn(source: Any) -> Any:
    """Convert a PyTorch tensor or one of this package's data sets to a container that scikit-learn knows."""
    if is_tensor(source):
        values = stored_data(source).value
        if not source.is_floating_point():
            return values.astype(int)
        # The type keeps its width, except that types of two bytes become float32.
        return values.astype(f"f{max(source.element_size(), 4)}")
    if not isinstance(source, tables.NamedColumns):
        return source
    try:
        import pandas
    except ImportError:
        return source.values
    return pandas.DataFrame(source.values, columns=list(source.columns))


def training_rows(X: Any, validated: Array) -> Data:
    """Return a copy of the training rows `X` as `Data` without labels, read as by `depthmodel.data`."""
    return _read(X, validated, data)


def new_points(X: Any, validated: Array, rows: Data) -> Data:
    """Return the points `X` as `Data`, for their depths to be taken in the training `rows`.

    How one point is read must not depend on the other points. So nothing is guessed from their columns, and
    each gets the error of a computed number, relative to the spread of the training rows.
    """
    points = _read(X, validated, stored_data)
    return replace(points, atol=points.atol + COMPUTED_RTOL * spread(rows))


def _read(X: Any, validated: Array, reader: Callable[..., Data]) -> Data:
    """Read `X` by `reader`, or else the array that scikit-learn has `validated`, into an unlabelled copy."""
    source = validated
    if isinstance(X, Data) or tables.is_table(X) or is_tensor(X):
        # Scikit-learn gives all columns one type, so only the original has the precision of each.
        source = X
    try:
        rows = reader(source, "X")
    except InputError:
        # Scikit-learn also accepts numbers that are stored as categories or as text.
        rows = reader(validated, "X")
    copied = rows[np.arange(len(rows))]
    return with_labels(copied, (None, None))


def matching_rows(points: Data, rows: Data) -> Array:
    """Return the position of the row that each point equals up to rounding, or -1 if there is none."""
    # A column's tolerance is its spread times a multiple of its typical relative error, within fixed limits.
    relative_errors = nonzero_median(as_stored(rows).error / np.maximum(np.abs(rows.value), TINY))
    column_tolerances = spread(rows) * np.clip(_PIPELINE_ROUNDINGS * relative_errors, NEGLIGIBLE, WIDEST_TIE)
    point_tolerances = column_tolerances + points.error
    # In units of the tolerances, the only row that is checked is the nearest one in the maximum norm.
    tree = scipy.spatial.KDTree(rows.value / column_tolerances)
    radius = 2 * (point_tolerances / column_tolerances).max() + (rows.error / column_tolerances).max()
    _, nearest = tree.query(points.value / column_tolerances, p=np.inf, distance_upper_bound=radius)
    # For a point with no row within the radius, the tree gives an index that is past the end.
    nearest = np.minimum(nearest, len(rows) - 1)
    is_same = np.abs(points.value - rows.value[nearest]) <= point_tolerances + rows.error[nearest]
    return np.where(is_same.all(axis=1), nearest, -1)


def seed_of(random_state: Any) -> int:
    """Return the seed of the solves. For None it is 0, so that fits repeat by default."""
    if random_state is None:
        return 0
    return int(check_random_state(random_state).randint(2**31))


def evaluation_options(estimator: Any) -> dict[str, Any]:
    """Return the keywords for `evaluate` that an estimator's parameters stand for."""
    seed = seed_of(estimator.random_state)
    return {"method": estimator.method, "effort": estimator.effort, "n_jobs": estimator.n_jobs, "seed": seed}


def in_row_order(y: Any, X: Any) -> Any:
    """Return `y` in the order of the rows of `X`, if both are pandas objects with the same row labels."""
    if not (tables.is_pandas(X) and tables.is_pandas(y)):
        return y
    y_labels = tables.labels_of(y)[0]
    X_labels = tables.labels_of(X)[0]
    if not are_same_names(y_labels, X_labels):
        return y
    order = order_of(y_labels, X_labels, "X and y")
    if order is None:
        return y
    return tables.take_rows(y, order)


def notion_of(notion: str | Notion) -> Notion:
    """Return a notion, given either the notion or its name."""
    if callable(notion):
        return notion
    return getattr(catalog, one_of(notion, "notion", _NOTION_NAMES))


class TrainingSample:
    """Training rows in which depths are taken. The `options` are passed to `evaluate`.

    Under halfspace or zonoid depth a row counts itself, so its depth is never 0, as that of a new point right
    beside it can be. That count is taken off, for any notion that is found to behave in this way.

    Attributes
    ----------
    notion : callable
    rows : Data of shape (n, columns)
    row_depths : ndarray of shape (n,)
        The depth of each row, without its own count if the notion is of that kind.
    """

    def __init__(self, rows: Data, notion: str | Notion, **options: Any) -> None:
        self.notion = notion_of(notion)
        self.rows = rows
        self._options = options
        self._accepts_data = _accepts_data(self.notion, rows)
        self.row_depths = self._evaluate(rows)
        if self._rows_count_themselves():
            # The rounding makes such a depth equal to that of a new point with the same count.
            counts = np.round(self.row_depths * len(rows), _COUNT_DECIMALS) - 1
            self.row_depths = counts.clip(0) / len(rows)

    def depths(self, points: Data) -> Array:
        """Return the depth of each point. A point that equals a row up to rounding gets that row's depth."""
        matches = matching_rows(points, self.rows)
        depths = self.row_depths[matches]
        is_new = matches < 0
        if is_new.any():
            depths[is_new] = self._evaluate(points[is_new])
        return depths

    def _rows_count_themselves(self) -> bool:
        """Tell whether every row has a depth of 1/n or more, while one far point has depth 0."""
        values = self.rows.value
        far_point = values.max(axis=0) + np.ptp(values, axis=0) + np.abs(values).max(axis=0) + 1
        with notices.collecting():
            is_zero_outside = self._evaluate(data(far_point[None]))[0] <= NEGLIGIBLE
        return bool(is_zero_outside and self.row_depths.min() >= 1 / len(values) - NEGLIGIBLE)

    def _evaluate(self, points: Data) -> Array:
        """Return the depths of some points in the rows, just as the notion gives them."""
        candidates: Data | Array = points
        rows: Data | Array = self.rows
        if not self._accepts_data:
            candidates = _as_array(points)
            rows = _as_array(self.rows)
        # With no more rows than columns, the hull has no interior, and a solve warns of the depth 0. The
        # estimators deal with that depth themselves, so the warning is dropped.
        has_few_rows = len(rows) <= rows.shape[1]
        with notices.collecting() if has_few_rows else contextlib.nullcontext():
            return np.asarray(evaluate(self.notion, candidates, rows, progress=False, **self._options))


def _accepts_data(notion: Notion, rows: Data) -> bool:
    """Tell whether a notion works on `Data`. A notion that a user wrote may need NumPy's arrays."""
    try:
        with notices.collecting():
            notion(rows[0], rows)
    except Exception:
        return False
    return True


def _as_array(rows: Data) -> Array:
    """Return the plain numbers, as float32 if all are less precise than float64, so that ties stay ties."""
    if rows.rtol > NEGLIGIBLE:
        return rows.value.astype(np.float32)
    return rows.value
