"""The chain rule from the variables forwards: the gradient of each sample's loss, and how exact it is."""

import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Reading
from depthmodel.derivation.local_steps import LocalStep, PiecewiseStep
from depthmodel.derivation.sparse_arrays import picking, row_maxima
from depthmodel.derivation.tape import Affine, Rows
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import dense

_NEARLY_FLAT = 1e-3  # A sum of slopes has cancelled if it is under this share of the sum of their sizes.


class Gradients:
    """The gradients of some linear functions of the state, the `heads`, over all entries of the variables.

    On a kink within `threshold`, they are the subgradients whose free multipliers are zero.

    Attributes
    ----------
    has_remainders : bool
        Whether any atom saturates. Each gradient is then a limit plus a remainder, and else only a limit.
    """

    def __init__(self, reading: Reading, heads: Affine, threshold: float) -> None:
        self._reading = reading
        self._heads = heads
        self._slopes = [local.slopes(threshold) for local in reading.steps]
        self._slope_sizes = [abs(slopes) for slopes in self._slopes]
        self.has_remainders = any(local.split for local in reading.steps)
        self._state = self._of_state(as_sizes=False)

    def parts(self) -> list[Array]:
        """Return the limits of the gradients, and any remainders."""
        return [dense(self._heads.matrix @ part) for part in self._state]

    def part_sizes(self) -> list[Array]:
        """Return the sum of the absolute terms of each of the `parts`."""
        return [dense(self._heads.absolute @ part) for part in self._of_state(as_sizes=True)]

    def _of_state(self, as_sizes: bool) -> list[Rows]:
        """Return the parts of the gradient of each entry of the state, or the sizes of their terms."""
        limits = self._reading.tape.own_gradients()
        remainders = 0 * limits if self.has_remainders else None
        for local, slopes in zip(self._reading.steps, self._slope_sizes if as_sizes else self._slopes):
            inputs = local.step.inputs.absolute if as_sizes else local.step.inputs.matrix
            input_limits = inputs @ limits
            own_limits = slopes
            if remainders is not None:
                added = slopes @ (inputs @ remainders)
                if local.split:
                    own_limits, own_remainders = map(abs, local.split) if as_sizes else local.split
                    added = added + own_remainders @ input_limits
                remainders = _with_outputs(remainders, local, added)
            limits = _with_outputs(limits, local, own_limits @ input_limits)
        return [limits] if remainders is None else [limits, remainders]

    def _of_inputs(self, local: LocalStep) -> Rows:
        """Return the sizes of the gradients of a step's inputs, after any limits in them have cancelled."""
        sizes = [abs(local.step.inputs.matrix @ part) for part in self._state]
        return sum(sizes[1:], sizes[0])

    def drift(self, changes: list[Array]) -> Array:
        """Return how far the gradients move, if the inputs of each step are off by its `changes`."""
        drift = 0 * self._reading.tape.own_gradients()
        for local, slope_sizes, change in zip(self._reading.steps, self._slope_sizes, changes):
            if local.step.is_nested:
                drift = _with_outputs(drift, local, slope_sizes @ (local.step.inputs.absolute @ drift))
            if (own_drift := local.drift(change)) is not None:
                drift = _with_outputs(drift, local, own_drift @ self._of_inputs(local))
        return dense(self._heads.absolute @ drift)

    def has_cancelled_input(self) -> bool:
        """Tell whether an atom acts on a difference such as ``logistic(z) - z`` where it is nearly flat."""
        nested = [local for local in self._reading.steps if local.step.is_nested]
        if not (self.has_remainders and nested):
            return False
        limit_sizes = self._of_state(as_sizes=True)[0]
        for local in nested:
            term_sizes = local.step.inputs.absolute @ limit_sizes
            if (self._of_inputs(local).sum(axis=1) < _NEARLY_FLAT * term_sizes.sum(axis=1)).any():
                return True
        return False

    def meets_rounded_slope(self) -> Array:
        """Tell which heads pass through an atom whose slope can come nearer to a limit than its rounding."""
        is_reached = np.zeros(self._reading.tape.size)
        for local, slope_sizes in zip(self._reading.steps, self._slope_sizes):
            if local.split or local.atom.is_piecewise_quadratic:
                is_reached[local.step.outputs] = slope_sizes @ (local.step.inputs.absolute @ is_reached) > 0
            else:
                is_reached[local.step.outputs] = True
        return self._heads.absolute @ is_reached > 0


def _with_outputs(rows: Rows, local: LocalStep, added: Rows) -> Rows:
    """Add to the rows of a step's outputs. A dense array is changed in place."""
    where = local.step.outputs
    if isinstance(rows, np.ndarray):
        rows[where] += added
        return rows
    return csr_array(rows + picking(np.arange(where.start, where.stop), rows.shape[0]).T @ added)


def kink_distances(reading: Reading, heads: Affine, threshold: float) -> Array | None:
    """Return how far each head is from its nearest kink, or None unless all atoms have known linear pieces.

    A distance is the gap between the two greatest pieces of a maximum, so its unit does not depend on the
    point. It is 0 for a kink within `threshold`, and 1 for a head that has no kink. The quadratic part of a
    Huber loss is taken as a wide kink, and the distance is never below its threshold.
    """
    if not reading.steps:
        return None
    # An output is as near to a kink as the nearest of its inputs, so the greatest inverse is handed on.
    inverses = np.zeros(reading.tape.size)
    for local in reading.steps:
        of_inputs = _greatest(local.step.inputs, inverses)
        pieces = local.atom.pieces
        if isinstance(local, PiecewiseStep) and pieces is not None:
            shortfalls = np.where(local.position.gaps <= threshold, 0, local.position.shortfalls)
            of_inputs = np.concatenate([of_inputs, np.zeros(len(pieces.constants))])
            of_pieces = np.maximum(1 / shortfalls.reshape(pieces.places.shape), of_inputs[pieces.places])
            inverses[local.step.outputs] = of_pieces.max(axis=(1, 2))
        elif local.atom.huber_threshold:
            distances = np.maximum(np.abs(local.inputs.values), local.atom.huber_threshold)
            inverses[local.step.outputs] = np.maximum(1 / distances, of_inputs)
        else:
            return None
    of_heads = _greatest(heads, inverses)
    return np.where(of_heads > 0, 1 / of_heads, 1.0)


def _greatest(affine: Affine, numbers: Array) -> Array:
    """Return the greatest of the numbers that each row of a map acts on, or 0."""
    return row_maxima(affine.matrix, numbers[affine.matrix.indices])
