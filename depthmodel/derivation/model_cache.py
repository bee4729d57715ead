"""Cache the models of the latest estimators, since a search derives one estimator at many candidates.

A notion builds a new CVXPY tree for each candidate, so the objects themselves cannot be the cache's key. The
key is a pickle of the tree, with all its numbers but without its ids, its variables' names and their values.

The model is built from a copy that is loaded from the key. It therefore suits every estimator with the same
key, and nothing that the user changes later can reach it. The manual's benchmarks give the time that
this saves, under "Your own notions".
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
from depthmodel.utilities.cvxpy_internals import PerspectiveAtom, blank_node, copy_name, defining_attributes

# The cache holds this many models, since a comparison can alternate between a few notions.
_MAX_MODELS = 4
# An estimator whose arrays take more bytes than this is neither copied nor cached.
_MAX_BYTES = 4 * 10**6
# A model with more coefficients than this is not cached. This many take about 30 MB.
_MAX_COEFFICIENTS = 10**6
# An estimator is cached only if all its classes and functions come from these packages.
_KNOWN_LIBRARIES = ("builtins", "copyreg", "cvxpy", "depthmodel", "fractions", "numpy", "scipy")

# The cached models by their keys, from the least to the most recently used.
_MODELS: dict[bytes, Model] = {}


def model_of(estimator: Estimator) -> Model:
    """Return an estimator's model at the parameters' current values, with the estimator's names in it.

    Other threads may get the same model. So ask for it, and use it, only inside `borrowed`, which holds a
    lock.
    """
    key = _cache_key(estimator)
    if key is None:
        return Model(estimator)
    model = _MODELS.pop(key, None)
    if model is None:
        private_copy = pickle.loads(key)
        _copy_names(estimator, private_copy)
        model = Model(private_copy)
    else:
        _copy_names(estimator, model.estimator)
    if model.penalty_tape.n_coefficients + model.loss_tape.n_coefficients <= _MAX_COEFFICIENTS:
        _MODELS[key] = model
    if len(_MODELS) > _MAX_MODELS:
        del _MODELS[next(iter(_MODELS))]
    return model


def _copy_names(source: Estimator, target: Estimator) -> None:
    """Give the variables and parameters of `target` the names of those in `source`."""
    for source_leaf, target_leaf in zip(source.leaves, target.leaves):
        copy_name(source_leaf, target_leaf)


def _cache_key(estimator: Estimator) -> bytes | None:
    """Pickle an estimator without its candidate. Return None if it is too large, or no pickle defines it."""
    without_candidate = copy.copy(estimator)
    without_candidate.values = []
    without_candidate.ignored = []
    file = io.BytesIO()
    try:
        _TreePickler(file).dump(without_candidate)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
        return None
    return file.getvalue()


class _TreePickler(pickle.Pickler):
    """Pickles the attributes that define each CVXPY node, and refuses a tree that depends on more."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._array_bytes = 0

    def reducer_override(self, item: Any) -> Any:
        """Say how to rebuild a node, and leave other objects to `pickle`."""
        if isinstance(item, np.ndarray):
            self._array_bytes += item.nbytes
            if self._array_bytes > _MAX_BYTES:
                raise pickle.PicklingError("The data are too large to copy.")
        elif isinstance(item, type | FunctionType):
            if str(item.__module__).partition(".")[0] not in _KNOWN_LIBRARIES:
                raise pickle.PicklingError("A user's code can change, or read values that change.")
        elif isinstance(item, cp.Problem | PerspectiveAtom | cp.CallbackParam):
            raise pickle.PicklingError("The value of this node does not follow from its attributes.")
        elif isinstance(item, cp.Expression | cp.Constraint):
            return blank_node, (type(item),), defining_attributes(item)
        return NotImplemented
