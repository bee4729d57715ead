"""The rows and the weights of a derived depth under ``score_weighted=True``.

The user names the *predictor*, an affine expression with one row per sample. A sample's *scores* are the
derivatives of its loss in the entries of that row. `depthmodel.language.score_projection` recovers them from
the gradient of the loss. On a kink, the slopes from the left and from the right are the least and the
greatest score among the subgradients.

The gradient does not determine the scores if the predictors' own gradients are dependent, as for a row of
zeros in the design. The losses are then differentiated again, with a new variable added to the predictor as
an intercept would be. The gradient in that variable is the scores themselves.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler.affine_atoms import is_input
from depthmodel.derivation.derivation import Derivation
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.kinks import KinkGroup
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE
from depthmodel.derivation.sample_influences import SampleInfluences
from depthmodel.derivation.tape import Tape
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size
from depthmodel.language.score_projection import PredictorGradients
from depthmodel.language.scores import Scores
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import nodes_of
from depthmodel.utilities.cvxpy_objects import borrowed
from depthmodel.utilities.cvxpy_workarounds import with_replacements
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, CONIC_ACCURACY


def check_predictor(predictor: Any, estimator: Estimator) -> None:
    """Refuse a predictor unless it is affine in the candidate, with one row for each sample."""
    assert estimator.losses is not None
    if not isinstance(predictor, cp.Expression):
        raise DeclarationError(
            f"score_weighted=True needs the predictor, and predictor={predictor!r:.60}. Pass the CVXPY "
            "expression through which the losses depend on the candidate, as in predictor=X @ beta."
        )
    if not predictor.is_affine() or predictor.is_complex():
        raise DeclarationError(
            "The predictor is not real and affine. Pass the linear predictor, before any link."
        )
    n_samples = estimator.losses.size
    if predictor.shape[:1] != (n_samples,):
        raise DeclarationError(
            f"The predictor has shape {predictor.shape}. Pass one row per sample, {n_samples} in all."
        )
    candidate_ids = {variable.id for variable in estimator.variables}
    predictor_ids = {variable.id for variable in predictor.variables()}
    if not predictor_ids or not predictor_ids <= candidate_ids:
        raise DeclarationError(
            "The predictor is not in the variables of the losses. Use those very variables."
        )
    if any(parameter.value is None for parameter in predictor.parameters()):
        raise DeclarationError("The predictor has a parameter without a value. Set its .value first.")


def weighted_rows(
    estimator: Estimator, derivation: Derivation, predictor: cp.Expression, weights: Array | None
) -> tuple[Scores, Array]:
    """Return the scores under the case `weights`, and the influence of each of their rows."""
    assert derivation.influences is not None
    gradients = _gradients_of(predictor, estimator.variables)
    if len(gradients.dependent):
        left, right = _slopes_by_intercept(estimator, derivation, predictor, gradients.dependent[0])
    else:
        left, right = _one_sided_slopes(derivation.influences, gradients)

    # A sample has only one distance from a kink, which says little if it has several predictors.
    distances = None
    if derivation.influences.kink_distances is not None and left.shape[1] == 1:
        distances = derivation.influences.kink_distances[:, None]
        if estimator.losses is not None and not estimator.losses.is_pwl():
            # Within the quadratic part of Huber's loss that distance is constant, and the score has the
            # slope.
            distances = distances * np.abs(left)
    scores = Scores(left, right, weights=weights, distances=distances)
    signs = scores.signs.value  # Each row has its sign in the column of its predictor, and zeros elsewhere.
    row_gradients = gradients.values[scores.samples, np.abs(signs).argmax(axis=1)]
    return scores, signs.sum(axis=1, keepdims=True) * row_gradients


def _linear_parts(expressions: list[cp.Expression], variables: list[cp.Variable]) -> list[Any]:
    """Return the sparse Jacobian of each affine expression, with a column for each entry of the variables."""
    unknowns = Unknowns(variables)
    with borrowed([]):
        tape = Tape(expressions, unknowns)
    return [unknowns.in_all_entries(tape.affine_form([one]).matrix) for one in expressions]


def _gradients_of(predictor: cp.Expression, variables: list[cp.Variable]) -> PredictorGradients:
    (jacobian,) = _linear_parts([predictor], variables)
    check_size(jacobian.shape, "The array of the predictors' gradients")
    if not np.isfinite(jacobian.data).all():
        raise DeclarationError("The predictor holds NaN or an infinite value. Drop that row, or fill it in.")
    return PredictorGradients(jacobian.toarray().reshape(predictor.shape[0], -1, jacobian.shape[1]))


def _one_sided_slopes(influences: SampleInfluences, gradients: PredictorGradients) -> tuple[Array, Array]:
    """Return the losses' slopes in the predictors, from the left and from the right, one row per sample."""
    errors = influences.errors.copy()
    # Near the minimum of a sample's loss, some tiny entries of its gradient were set to zero and others not.
    # What is left need be no multiple of the predictor's gradient, so such a sample is not checked.
    errors[influences.fitted] = np.inf
    left = gradients.scores(influences.values, np.arange(len(errors)), errors)
    right = left.copy()
    for group in influences.kink_groups:
        left[group.samples], right[group.samples] = _score_ranges(group, gradients)
    return left, right


def _score_ranges(group: KinkGroup, gradients: PredictorGradients) -> tuple[Array, Array]:
    """Return the least and the greatest of each score among the subgradients of some samples on kinks."""
    at_origin = gradients.scores(group.origins, group.samples, group.origin_errors)
    # The scores are linear in the multipliers, with a row of these slopes for each multiplier.
    slopes = gradients.scores(group.rows.toarray(), group.samples[group.sample_of_row])
    slopes[np.abs(slopes) <= AGREEMENT_RTOL * np.abs(slopes).max(axis=1, keepdims=True, initial=0)] = 0
    least = at_origin + np.column_stack([group.least_sums(column) for column in slopes.T])
    greatest = at_origin - np.column_stack([group.least_sums(-column) for column in slopes.T])
    if not np.isfinite(greatest - least).all():
        raise DeclarationError(
            "A sample's loss has an infinite slope in its predictor, so it has no score weight. Pass a "
            "candidate inside the domain of the losses."
        )
    # A range that is within a solver's error is no kink, and gets no second row.
    widths = greatest - least
    has_kink = widths > CONIC_ACCURACY * widths.max(axis=1, keepdims=True)
    return least, np.where(has_kink, greatest, least)


def _slopes_by_intercept(
    estimator: Estimator, derivation: Derivation, predictor: cp.Expression, dependent_sample: int
) -> tuple[Array, Array]:
    """Return the one-sided slopes from a second derivation, in which the predictor has a new intercept."""
    assert estimator.losses is not None
    copies = _copies_of(predictor, estimator)
    if not copies:
        raise DeclarationError(
            f"The predictor of sample {dependent_sample} has a gradient of zero, or several that are "
            "dependent. Its scores can then be found only if the losses are written in the predictor itself. "
            "Write them so, or check that this is the right predictor."
        )
    n_samples = predictor.shape[0]
    intercept = cp.Variable((1, predictor.size // n_samples))
    shift = cp.reshape(np.ones((n_samples, 1)) @ intercept, predictor.shape, order="C")
    losses = with_replacements(estimator.losses, lambda node: node + shift if id(node) in copies else node)
    at = dict(zip(estimator.variables, derivation.values)) | {intercept: np.zeros(intercept.shape)}
    shifted = Estimator(losses, 0, [], at)
    influences = Derivation(shifted, DEFAULT_TOLERANCE).influences
    assert influences is not None
    return _one_sided_slopes(influences, _gradients_of(predictor + shift, shifted.variables))


def _copies_of(predictor: cp.Expression, estimator: Estimator) -> set[int]:
    """Return the Python ids of the innermost nodes of the losses that are the predictor plus a constant.

    The predictor itself may not be a node, since CVXPY merges ``(X @ beta + b) - y`` into one sum.
    """
    nodes = [
        node
        for node in nodes_of([estimator.losses])
        if node.shape == predictor.shape and is_input(node) and node.is_affine()
    ]
    wanted, *jacobians = _linear_parts([predictor, *nodes], estimator.variables)
    copies = {id(node): node for node, jacobian in zip(nodes, jacobians) if not (jacobian != wanted).nnz}
    return {
        key for key, node in copies.items() if not any(id(part) in copies for part in nodes_of(node.args))
    }
