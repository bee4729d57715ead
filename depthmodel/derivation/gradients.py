"""The gradient of every sample's loss, by the chain rule run forwards along a tape.

There are as many losses as samples, so this works as forward-mode automatic differentiation does. It starts
with the Jacobian of the variables, and each step appends the Jacobian of its outputs.

The same recursion on absolute values gives the sizes of the terms in each gradient, to which its rounding
error is proportional. It also estimates the change in each gradient if the atoms' inputs are slightly off.
`sample_influences` uses these to decide which entries are zero.

The *limits* and the *remainders* of the slopes that `saturation` splits are carried separately.
"""

import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import ForwardPass
from depthmodel.derivation.local_steps import LocalStep, PiecewiseStep
from depthmodel.derivation.sparse_arrays import row_maxima, selection_matrix
from depthmodel.derivation.tape import AffineInState, DenseOrSparse
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import dense

# A sum of slopes has cancelled if it is below this share of the sum of their absolute values.
_CANCELLATION_RTOL = 1e-3


class LossGradients:
    """The gradients of the `losses`, with a row for each sample and a column for each entry of the variables.

    `forward` is the tape evaluated at the candidate. Its `local_steps` give the *slopes* of each step, which
    are the Jacobian of its outputs in its inputs. `losses` is an affine function of the tape's state.

    A sample within `threshold` of a kink gets the subgradient whose free multipliers are zero.

    Attributes
    ----------
    has_remainders : bool
        Whether any atom saturates. Each gradient then has two *parts*, a limit and a remainder.
        Otherwise its only part is the gradient itself.
    """

    def __init__(self, forward: ForwardPass, losses: AffineInState, threshold: float) -> None:
        self._forward = forward
        self._losses = losses
        self._slopes = [local.slopes(threshold) for local in forward.local_steps]
        self._abs_slopes = [abs(slopes) for slopes in self._slopes]
        self.has_remainders = any(local.split_slopes for local in forward.local_steps)
        self._state_parts = self._state_jacobian(absolute=False)

    def parts(self) -> list[Array]:
        """Return the parts of the gradients: the limits, and then any remainders."""
        return [dense(self._losses.matrix @ part) for part in self._state_parts]

    def term_sizes(self) -> list[Array]:
        """Return, for each entry of the `parts`, the sum of the absolute values of its terms."""
        return [dense(self._losses.abs_matrix @ part) for part in self._state_jacobian(absolute=True)]

    def _state_jacobian(self, absolute: bool) -> list[DenseOrSparse]:
        """Return the parts of the state's Jacobian. With `absolute`, every factor loses its sign first."""
        limits = self._forward.tape.initial_jacobian()
        remainders = None
        if self.has_remainders:
            remainders = 0 * limits
        for local, signed_slopes, abs_slopes in zip(
            self._forward.local_steps, self._slopes, self._abs_slopes
        ):
            if absolute:
                slopes = abs_slopes
                input_map = local.step.inputs.abs_matrix
            else:
                slopes = signed_slopes
                input_map = local.step.inputs.matrix
            input_limits = input_map @ limits
            slope_limits = slopes
            if remainders is not None:
                # Only a product of two limits is a limit. All other products go to the remainder.
                output_remainders = slopes @ (input_map @ remainders)
                if local.split_slopes:
                    slope_limits, slope_remainders = local.split_slopes
                    if absolute:
                        slope_limits = abs(slope_limits)
                        slope_remainders = abs(slope_remainders)
                    output_remainders = output_remainders + slope_remainders @ input_limits
                remainders = _add_to_outputs(remainders, local, output_remainders)
            limits = _add_to_outputs(limits, local, slope_limits @ input_limits)
        if remainders is None:
            return [limits]
        return [limits, remainders]

    def _input_jacobian_sizes(self, local: LocalStep) -> DenseOrSparse:
        """Return the absolute Jacobian of a step's inputs, after any limits in them have cancelled."""
        sizes = [abs(local.step.inputs.matrix @ part) for part in self._state_parts]
        return sum(sizes[1:], sizes[0])

    def changes(self, input_changes: list[Array]) -> Array:
        """Estimate how much the gradients change if the inputs of each step are off by `input_changes`."""
        # By the product rule, a step passes on the change in its inputs' Jacobian, which is zero unless they
        # depend on an earlier step (`is_nested`), and adds the change in its own slopes.
        changes = 0 * self._forward.tape.initial_jacobian()
        for local, abs_slopes, input_change in zip(
            self._forward.local_steps, self._abs_slopes, input_changes
        ):
            if local.step.is_nested:
                changes = _add_to_outputs(
                    changes, local, abs_slopes @ (local.step.inputs.abs_matrix @ changes)
                )
            slope_changes = local.slope_changes(input_change)
            if slope_changes is not None:
                changes = _add_to_outputs(changes, local, slope_changes @ self._input_jacobian_sizes(local))
        return dense(self._losses.abs_matrix @ changes)

    def has_cancelled_input(self) -> bool:
        """Tell whether an atom acts on a difference such as ``logistic(z) - z`` where that is nearly flat."""
        nested = [local for local in self._forward.local_steps if local.step.is_nested]
        if not (self.has_remainders and nested):
            return False
        limit_sizes = self._state_jacobian(absolute=True)[0]
        for local in nested:
            term_sizes = local.step.inputs.abs_matrix @ limit_sizes
            net_sizes = self._input_jacobian_sizes(local)
            if (net_sizes.sum(axis=1) < _CANCELLATION_RTOL * term_sizes.sum(axis=1)).any():
                return True
        return False

    def may_lose_digits(self) -> Array:
        """Return a mask of the samples whose gradient may have been lost to cancellation.

        Their loss depends on an atom that may saturate, but whose slopes are not split into limits and
        remainders. Every atom that is not piecewise quadratic is assumed to be able to saturate.
        """
        is_affected = np.zeros(self._forward.tape.size)
        for local, abs_slopes in zip(self._forward.local_steps, self._abs_slopes):
            if local.split_slopes or local.atom.is_piecewise_quadratic:
                is_affected[local.step.outputs] = (
                    abs_slopes @ (local.step.inputs.abs_matrix @ is_affected) > 0
                )
            else:
                is_affected[local.step.outputs] = True
        return self._losses.abs_matrix @ is_affected > 0


def _add_to_outputs(jacobian: DenseOrSparse, local: LocalStep, rows: DenseOrSparse) -> DenseOrSparse:
    """Add `rows` to the rows of a step's outputs in the state's Jacobian. A dense one changes in place."""
    outputs = local.step.outputs
    if isinstance(jacobian, np.ndarray):
        jacobian[outputs] += rows
        return jacobian
    selection = selection_matrix(np.arange(outputs.start, outputs.stop), jacobian.shape[0])
    return csr_array(jacobian + selection.T @ rows)


def kink_distances(forward: ForwardPass, losses: AffineInState, threshold: float) -> Array | None:
    """Return how far each sample is from the nearest kink of its loss, for the deepest search to follow.

    A distance is the difference between the two greatest arguments of a maximum, such as ``2 * abs(r)`` for
    ``abs(r) = max(r, -r)``. It is not divided by the units, which can change with the point. It is 0 for a
    kink within `threshold`, and 1 for a loss that has no kink. The quadratic part of a Huber loss is taken as
    a wide kink, whose distance is ``abs(r)`` but never below Huber's threshold.

    Return None if the losses are affine, or if some atom is not Huber's and has no known linear pieces.
    """
    if not forward.local_steps:
        return None
    # An output is no further from a kink than any of its inputs. So each entry of the state gets the largest
    # inverse distance that it depends on, and 0 if it depends on no kink.
    inverse_distances = np.zeros(forward.tape.size)
    for local in forward.local_steps:
        of_inputs = _largest_used(local.step.inputs, inverse_distances)
        pieces = local.atom.pieces
        if isinstance(local, PiecewiseStep) and pieces is not None:
            # The shortfalls say how far each argument is below the greatest, and the gaps say that in units.
            shortfalls = np.where(local.position.gaps <= threshold, 0, local.position.shortfalls)
            inherited = np.concatenate([of_inputs, np.zeros(len(pieces.constants))])[pieces.positions]
            of_pieces = np.maximum(1 / shortfalls.reshape(pieces.positions.shape), inherited)
            inverse_distances[local.step.outputs] = of_pieces.max(axis=(1, 2))
        elif local.atom.huber_threshold:
            distances = np.maximum(np.abs(local.inputs.values), local.atom.huber_threshold)
            inverse_distances[local.step.outputs] = np.maximum(1 / distances, of_inputs)
        else:
            return None
    of_losses = _largest_used(losses, inverse_distances)
    return np.where(of_losses > 0, 1 / of_losses, 1.0)


def _largest_used(affine: AffineInState, numbers: Array) -> Array:
    """Given a number for each entry of the state, return the largest that each row depends on, or 0."""
    return row_maxima(affine.matrix, numbers[affine.matrix.indices])
