"""What the estimators share: how they read their input, and depths in a training sample."""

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

FLOATS = (np.float64, np.float32, np.float16)  # Each type is kept, since its precision decides what is a tie.
_NAMES = ("halfspace", "projection", "zonoid", "expectile")
# A transformer's `fit_transform` and `transform` agree to within this many roundings of a column's spread.
_PIPELINE_ROUNDINGS = 256


def validated_input(estimator: Any, *inputs: Any, **options: Any) -> Any:
    """Pass `X`, and any `y`, to scikit-learn's ``validate_data``, in containers that it knows."""
    return validate_data(estimator, *map(_for_scikit_learn, inputs), **options)


def _for_scikit_learn(source: Any) -> Any:
    if is_tensor(source):
        values = stored_data(source).value
        if not source.is_floating_point():
            return values.astype(int)
        return values.astype(f"f{max(source.element_size(), 4)}")
    if not isinstance(source, tables.NamedColumns):
        return source
    try:
        import pandas
    except ImportError:
        return source.values
    return pandas.DataFrame(source.values, columns=list(source.columns))


def training_rows(X: Any, validated: Array) -> Data:
    """Read the rows that scikit-learn has validated as `depthmodel.data` does, in a copy without labels."""
    return _read(X, validated, data)


def new_points(X: Any, validated: Array, rows: Data) -> Data:
    """Read points to be judged by some training rows. How one is read does not depend on the others."""
    points = _read(X, validated, stored_data)
    return replace(points, atol=points.atol + COMPUTED_RTOL * spread(rows))


def _read(X: Any, validated: Array, reader: Callable[..., Data]) -> Data:
    source = X if isinstance(X, Data) or tables.is_table(X) or is_tensor(X) else validated
    try:  # Scikit-learn gives all columns one type, so only the table itself has the precision of each.
        rows = reader(source, "X")
    except InputError:  # It also takes numbers that are stored as categories or as text.
        rows = reader(validated, "X")
    return with_labels(rows[np.arange(len(rows))], (None, None))


def matching_rows(points: Data, rows: Data) -> Array:
    """Return the position of the row that each point equals up to rounding, or -1 if there is none."""
    units = spread(rows)
    precisions = nonzero_median(as_stored(rows).error / np.maximum(np.abs(rows.value), TINY))
    tolerances = units * np.clip(_PIPELINE_ROUNDINGS * precisions, NEGLIGIBLE, WIDEST_TIE)
    allowed = tolerances + points.error
    tree = scipy.spatial.KDTree(rows.value / tolerances)
    reach = 2 * (allowed / tolerances).max() + (rows.error / tolerances).max()
    nearest = tree.query(points.value / tolerances, p=np.inf, distance_upper_bound=reach)[1]
    nearest = np.minimum(nearest, len(rows) - 1)
    is_same = np.abs(points.value - rows.value[nearest]) <= allowed + rows.error[nearest]
    return np.where(is_same.all(axis=1), nearest, -1)


def seed_of(random_state: Any) -> int:
    """Return the seed of the solves. None is 0, so that fits repeat by default."""
    return 0 if random_state is None else int(check_random_state(random_state).randint(2**31))


def in_row_order(y: Any, X: Any) -> Any:
    """Match `y` to `X` by name, if it has the same row labels in another order."""
    if not (tables.is_pandas(X) and tables.is_pandas(y)):
        return y
    ours, theirs = tables.labels_of(y)[0], tables.labels_of(X)[0]
    order = order_of(ours, theirs, "X and y") if are_same_names(ours, theirs) else None
    return y if order is None else tables.take_rows(y, order)


def notion_of(notion: str | Notion) -> Notion:
    """Resolve the name of a notion."""
    return notion if callable(notion) else getattr(catalog, one_of(notion, "notion", _NAMES))


class TrainingSample:
    """Rows in which depths are taken, with the options of `evaluate`.

    Under halfspace or zonoid depth a row counts itself, so it is never at 0 as a new point beside it
    would be. That count is taken off, for any notion that is found to behave so.
    """

    def __init__(self, rows: Data, notion: str | Notion, **options: Any) -> None:
        self.notion = notion_of(notion)
        self.rows = rows
        self._options = options
        self._takes_data = _takes_data(self.notion, rows)
        self.own_depths = self._evaluate(rows)
        if self._counts_itself():
            # Equal counts must stay equal, whether or not a count was taken off.
            counts = np.round(self.own_depths * len(rows), 9) - 1
            self.own_depths = counts.clip(0) / len(rows)

    def depths(self, points: Data) -> Array:
        """Return the depth of each point. One that equals a row up to rounding is that row."""
        matches = matching_rows(points, self.rows)
        depths = self.own_depths[matches]
        if (is_new := matches < 0).any():
            depths[is_new] = self._evaluate(points[is_new])
        return depths

    def _counts_itself(self) -> bool:
        """Tell whether every row has a depth of 1/n or more, while a far point has none."""
        values = self.rows.value
        beyond = values.max(axis=0) + np.ptp(values, axis=0) + np.abs(values).max(axis=0) + 1
        with notices.holding():
            is_bounded = self._evaluate(data(beyond[None]))[0] <= NEGLIGIBLE
        return bool(is_bounded and self.own_depths.min() >= 1 / len(values) - NEGLIGIBLE)

    def _evaluate(self, points: Data) -> Array:
        candidates, rows = (points, self.rows) if self._takes_data else map(_as_array, (points, self.rows))
        # So few rows have a hull without an inside. The estimators have their own ways with depth 0.
        with notices.holding() if len(rows) <= rows.shape[1] else contextlib.nullcontext():
            return np.asarray(evaluate(self.notion, candidates, rows, progress=False, **self._options))


def _takes_data(notion: Notion, rows: Data) -> bool:
    """Tell whether a notion works on `Data`. One of the user's own may need NumPy's arrays."""
    try:
        with notices.holding():
            notion(rows[0], rows)
    except Exception:
        return False
    return True


def _as_array(rows: Data) -> Array:
    """Return the plain numbers, in float32 if they are all that coarse."""
    return rows.value.astype(np.float32) if rows.rtol > NEGLIGIBLE else rows.value
