"""Keep the models of the latest estimators, since a search derives one estimator at many candidates.

A notion builds a new CVXPY tree for each candidate. So the tree is written out as bytes, with all its numbers
but without its ids, its variables' names and their values. The model is built from those bytes alone. It
therefore suits every estimator that has the same bytes, and nothing that the user changes later can reach it.
"""

import copy
import io
import pickle
from types import FunctionType
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.model import Model
from depthmodel.utilities.cvxpy_internals import blank_node, defining_attributes, rename

_MAX_MODELS = 4  # A comparison can take turns between a few notions.
_MAX_BYTES = 4 * 10**6  # An estimator with more data than this is not copied.
_MAX_COEFFICIENTS = 10**6  # A model with more than this is not kept. This many take about 30 MB.
_KNOWN_LIBRARIES = ("builtins", "copyreg", "cvxpy", "depthmodel", "fractions", "numpy", "scipy")

_MODELS: dict[bytes, Model] = {}  # The one that was used last comes last.


def model_of(estimator: Estimator) -> Model:
    """Return the model at the parameters' current values, with the estimator's own names in it.

    Other threads may get the same model. So ask for it, and use it, only inside `borrowed`.
    """
    description = _description(estimator)
    if description is None:
        return Model(estimator)
    model = _MODELS.pop(description, None)
    if model is None:
        own = pickle.loads(description)
        _take_names(own, estimator)
        model = Model(own)
    else:
        _take_names(model.estimator, estimator)
    if model.tape.coefficients + model.loss_tape.coefficients <= _MAX_COEFFICIENTS:
        _MODELS[description] = model
    if len(_MODELS) > _MAX_MODELS:
        del _MODELS[next(iter(_MODELS))]
    return model


def _take_names(own: Estimator, original: Estimator) -> None:
    for leaf, original_leaf in zip(own.leaves, original.leaves):
        rename(leaf, original_leaf.name())


def _description(estimator: Estimator) -> bytes | None:
    """Write out an estimator without its candidate. Return None if bytes cannot stand for it."""
    bare = copy.copy(estimator)
    bare.values = []
    bare.ignored = []
    file = io.BytesIO()
    try:
        _Writer(file).dump(bare)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
        return None
    return file.getvalue()


class _Writer(pickle.Pickler):
    """Pickles what defines each node of a tree, and refuses a tree that depends on anything else."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._bytes = 0

    def reducer_override(self, item: Any) -> Any:
        """Say how to rebuild a node, and leave other objects to `pickle`."""
        if isinstance(item, np.ndarray):
            self._bytes += item.nbytes
            if self._bytes > _MAX_BYTES:
                raise pickle.PicklingError("The data are too large to copy.")
        elif isinstance(item, type | FunctionType):
            if str(item.__module__).partition(".")[0] not in _KNOWN_LIBRARIES:
                raise pickle.PicklingError("A user's code can change, or read values that change.")
        elif isinstance(item, cp.Problem | cp.perspective | cp.CallbackParam):
            raise pickle.PicklingError("The value of this node does not follow from its attributes.")
        elif isinstance(item, cp.Expression | cp.Constraint):
            return blank_node, (type(item),), defining_attributes(item)
        return NotImplemented
