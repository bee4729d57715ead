"""Put a witness into the user's variables, and check that it attains the depth that is claimed.

The driver of a solve calls `check_witness` before it reports a depth. There are three steps:

1. The witness must be admissible. Its directions are tangent, have norm 1 together and have their declared
   structure, and all constraints hold.
2. The margins, computed afresh from the user's terms, must agree with the claimed margins.
3. The claimed margins, in which the ties are exact, must give the claimed depth.

A *term* of the margin is the inner product of one direction with an array, a CVXPY expression or an outer
product of two *factors*, times any *multipliers*, which are scalars or have one number per sample. An
*offset* is added to the margins whatever the direction, and can have multipliers too. A
`LabelOrder` puts all labelled axes that mean the same thing, such as the samples, in the order of the first
that it sees.

Some of this repeats code of the compiler on purpose, so that a mistake there is not made here as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from pymanopt import manifolds

from depthmodel.errors import SolverError
from depthmodel.inputs.data import Data, LabelOrder, data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Offset, Term
from depthmodel.language.objective import Depth
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import assign, borrowed, dense
from depthmodel.utilities.cvxpy_workarounds import for_evaluating
from depthmodel.verifier.feasibility import FeasibleSet

# Two computations of one margin may differ by this fraction of it, in addition to their rounding errors.
_AGREEMENT_RTOL = 1e-9
# Two computations of a margin may differ by this many error bounds: one each, and one for the witness.
_ERROR_FACTOR = 3
# Two sums of the same discrepancies differ only by the order of summation, and so by this relative error.
_DEPTH_RTOL = 1e-12
# A singular value below this fraction of the largest is rounding from multiplying low-rank factors.
_RANK_RTOL = 1e-12
# A manifold's own methods can have this relative error at an ill-conditioned point.
_MANIFOLD_RTOL = 1e-6


class Rejected(Exception):
    """An answer does not hold for what the user wrote. The message says which check it failed."""


@dataclass(frozen=True, eq=False)
class Claim:
    """What a solve asserts about its witness.

    For `check_flips`, the variables' values, the margins, the errors and the depth each have a leading axis
    that numbers the witnesses.

    Attributes
    ----------
    variables, parameters : list of pairs
        Each of the user's CVXPY objects, with its value.
    margins, errors : ndarray
        Each sample's margin, and the bound on its rounding error. A margin within that bound is given as 0.
    is_convex : ndarray or None
        For order 2, whether each sample's curvature counts as not negative.
    depth : float
    """

    variables: list[tuple[cp.Variable, Array]]
    parameters: list[tuple[cp.Parameter, Array]]
    margins: Array
    errors: Array
    is_convex: Array | None
    depth: Any


def check_witness(objective: Depth, constraints: Sequence[cp.Constraint], claim: Claim) -> None:
    """Raise `Rejected` unless the witness is admissible and attains the claimed depth."""
    with borrowed(leaf for leaf, _ in claim.variables + claim.parameters):
        assign(claim.variables + claim.parameters)
        _check_admissible(claim.variables, constraints)
        labels = LabelOrder()
        terms = objective.margin.terms
        margins = sum(_term_margins(term, _direction_value(term)[None], labels)[0] for term in terms)
        margins = margins + sum(_offset_values(offset, labels) for offset in objective.margin.offsets)
        _check_margins(margins, claim)
        _check_depth(_depth_of_margins(objective, claim, labels), claim)


def check_flips(objective: Depth, constraints: Sequence[cp.Constraint], claim: Claim, signs: Array) -> None:
    """Check the witnesses of a sign-flip test, each as `check_witness` would.

    `signs` has one row for each witness and one column for each sample. Witness ``k`` belongs to the problem
    whose margins are the declared margins times ``signs[k]``. All variables of the claim are directions.
    """
    directions = [direction for direction, _ in claim.variables]
    stacks = {direction.id: values for direction, values in claim.variables}
    terms = objective.margin.terms
    with borrowed(leaf for leaf, _ in claim.variables + claim.parameters):
        assign(claim.parameters)
        # `structure` holds a direction's keywords ``nonzeros``, ``rank`` and ``symmetric``.
        is_whole_sphere = all(d.manifold is None and not any(d.structure) for d in directions)
        if is_whole_sphere and not constraints:
            # Only the norm needs a check, which can be made for all witnesses at once.
            squares = sum(np.square(values).reshape(len(signs), -1).sum(axis=1) for values in stacks.values())
            if not (np.abs(squares - 1) <= _MANIFOLD_RTOL).all():
                raise Rejected("the direction does not have norm 1")
            values_by_term = [stacks[term.direction.id] for term in terms]
        else:
            values_by_witness = []
            for index in range(len(signs)):
                witness = [(direction, stacks[direction.id][index]) for direction in directions]
                assign(witness)
                _check_admissible(witness, constraints)
                values_by_witness.append([_direction_value(term) for term in terms])
            values_by_term = [np.array(values) for values in zip(*values_by_witness)]
        labels = LabelOrder()
        margins = sum(_term_margins(term, values, labels) for term, values in zip(terms, values_by_term))
        _check_margins(signs * margins, claim)
        _check_depth(_depth_of_margins(objective, claim, labels), claim)


def verification_error(reason: Exception) -> SolverError:
    """Return the error that a user gets in place of a depth which did not pass these checks."""
    return SolverError(
        f"No depth is reported, because the answer could not be verified: {reason}. Restate that part of "
        "the declaration in units near 1, and check any manifold or function of your own against the manual."
    )


def _check_admissible(witness: list[tuple[cp.Variable, Array]], constraints: Sequence[cp.Constraint]) -> None:
    """Check the norm, the structure and the constraints. The variables must already hold their values."""
    variables, values = zip(*witness)
    directions = [variable for variable in variables if isinstance(variable, Direction)]
    if not abs(sum(map(_squared_norm, directions)) - 1) <= _MANIFOLD_RTOL:
        raise Rejected("the direction does not have norm 1")
    for direction in directions:
        _check_structure(direction)
    if not constraints and len(directions) == len(variables):
        return
    violated = FeasibleSet(variables, constraints).first_violated(values)
    if isinstance(violated, cp.Variable):
        raise Rejected(f"the witness breaks the attributes of {describe(violated)}")
    if violated is not None:
        raise Rejected(f"the witness breaks {describe(violated)}")


def _squared_norm(direction: Direction) -> float:
    """Return the squared norm of a direction in its manifold's metric, after checking that it is tangent."""
    total = 0.0
    for part, space in zip(direction.parts, direction.tangent_spaces):
        manifold = space.manifold
        point = space.point
        value = np.asarray(part.value)
        if manifold is None:
            total += np.square(value).sum()
            continue
        if not space.layout.is_complex:
            value = value.real
        if isinstance(manifold, manifolds.UnitaryGroup):  # Here pymanopt's `projection` fails to conjugate.
            vector = manifold.to_tangent_space(point, point.conj().swapaxes(-1, -2) @ value)
        else:
            vector = manifold.projection(point, value)
        ambient = manifold.embedding(point, vector)
        if isinstance(manifold, manifolds.FixedRankEmbedded):
            ambient = ambient[0] @ ambient[1] @ ambient[2].T
        if not np.abs(ambient - value).max() <= _MANIFOLD_RTOL * np.abs(direction.value).max():
            raise Rejected(f"the direction is not tangent to the {manifold}")
        total += np.real(manifold.inner_product(point, vector, vector))
    return float(total)


def _check_structure(direction: Direction) -> None:
    """Check that a direction has the ``nonzeros``, ``rank`` and ``symmetric`` that it was declared with."""
    value = np.asarray(direction.value)
    nonzeros, rank, symmetric = direction.structure
    if symmetric and not np.array_equal(value, value.T):
        raise Rejected(f"{describe(direction)} is not symmetric")
    if nonzeros is not None and np.count_nonzero(value) > nonzeros:
        raise Rejected(f"{describe(direction)} has more than {nonzeros} nonzeros")
    if rank is not None and value.any():
        value = value[value.any(axis=1)][:, value.any(axis=0)]
        # Scale the columns and the rows to size 1, so that small units cannot hide a singular value.
        for axis in (0, 1):
            value = value / np.abs(value).max(axis=axis, keepdims=True)
        if np.linalg.matrix_rank(value, rtol=_RANK_RTOL) > rank:
            raise Rejected(f"{describe(direction)} has a rank above {rank}")


def _direction_value(term: Term) -> Array:
    """Return the current value of the direction in a term, or of its factor on a ``Product``."""
    return np.asarray(term.direction.parts[term.part].value)


def _term_margins(term: Term, values: Array, labels: LabelOrder) -> Array:
    """Evaluate one term of the margin at a stack of `values` of its direction.

    The result has one row for each value. It has one column for each sample, or a single column if the term
    is the same for all samples.
    """
    # Axes that have the same key are put in the same order by `labels`.
    axes = list(range(values.ndim - 1))
    if term.direction.structure.symmetric:
        axes = [0, 0]
    axis_keys = [(term.direction.id, term.part, axis) for axis in axes]
    point = term.direction.tangent_spaces[term.part].labelled_point
    if point is not None:
        for axis, key in enumerate(axis_keys):
            labels.match(point, axis, key)

    multiplier = _product_of_multipliers(term, labels)
    factors = _factor_matrices(term, axis_keys, labels)
    if len(factors) == 1:
        return multiplier * np.real(np.conj(values).reshape(len(values), -1) @ factors[0].T)
    left, right = factors
    projected = np.conj(values).reshape(len(values), left.shape[1], -1).mT @ left.T
    return multiplier * np.real((projected * right.T).sum(axis=1))


def _offset_values(offset: Offset, labels: LabelOrder) -> Any:
    """Evaluate an offset, as one number or as one number per sample."""
    content = offset.summand.factors[0].content
    if not isinstance(content, Data):
        content = for_evaluating(content)
    elif content.ndim:
        content = labels.match(content, 0)
    return _product_of_multipliers(offset, labels) * dense(content.value)


def _product_of_multipliers(term: Term | Offset, labels: LabelOrder) -> Any:
    """Return the product of a term's multipliers, as one number or as one number per sample."""
    product: Any = 1.0
    for multiplier in term.summand.multipliers:
        if not isinstance(multiplier, Data):
            product = product * dense(multiplier.value).item()
        elif multiplier.ndim:
            product = product * labels.match(multiplier, 0).value
        else:
            product = product * multiplier.value
    return product


def _factor_matrices(term: Term, axis_keys: list[tuple], labels: LabelOrder) -> list[Array]:
    """Return each factor of a term's influence as a matrix with a row per sample, or one row if shared.

    `axis_keys` names the axes of the direction. Each factor covers the next few of them.
    """
    sample_axes = 0 if term.is_shared else 1
    matrices = []
    for operand in term.summand.factors:
        content = operand.content
        if isinstance(content, Data):
            if not term.is_shared:
                content = labels.match(content, 0)
            for axis, key in zip(range(sample_axes, content.ndim), axis_keys):
                content = labels.match(content, axis, key)
        else:
            content = for_evaluating(content)
        row_count = math.prod(content.shape[:sample_axes])
        matrices.append(dense(content.value).reshape(row_count, -1))
        axis_keys = axis_keys[content.ndim - sample_axes :]
    return matrices


def _check_margins(margins: Any, claim: Claim) -> None:
    """Check that each recomputed margin has the claimed sign, and nearly the claimed value.

    A margin that is claimed as a tie passes if it is within the largest tolerance of any sample.
    """
    tolerances = _ERROR_FACTOR * claim.errors + _AGREEMENT_RTOL * np.abs(margins)
    agrees = (np.abs(margins - claim.margins) <= tolerances) & (np.sign(margins) == np.sign(claim.margins))
    if agrees.all():
        return
    agrees |= (claim.margins == 0) & (np.abs(margins) <= tolerances.max(axis=-1, keepdims=True))
    if not agrees.all():
        at = np.unravel_index(agrees.argmin(), agrees.shape)
        raise Rejected(f"the margin at row {at[-1]} is {margins[at]:.6g}, and not {claim.margins[at]:.6g}")


def _depth_of_margins(objective: Depth, claim: Claim, labels: LabelOrder) -> Any:
    """Return the depth that the claimed margins give.

    For order 2, also check that each curvature that was not counted is negative. The counted ones are not
    checked, since counting one too many can only raise the depth.
    """
    weights = np.ones(claim.margins.shape[-1])
    if objective.weights is not None:
        weights = labels.match(objective.weights, 0).value
    if objective.statistic is not None:
        options = {}
        if objective.weights is not None:
            options["weights"] = weights.copy()
        return np.asarray(objective.statistic(claim.margins.copy(), **options), dtype=float)
    shares = weights / weights.sum()
    discrepancies = objective.phi(claim.margins)
    if objective.curvature is None:
        return discrepancies @ shares

    assert claim.is_convex is not None
    curvatures = objective.curvature.function(*[part.value for part in objective.curvature.directions])
    curvatures = labels.match(data(curvatures, ndim=1), 0).value
    if (curvatures[~claim.is_convex] >= 0).any():
        raise Rejected("a curvature that was not counted is not negative")
    if objective.combine == "product":
        return float((shares @ discrepancies) * (shares @ claim.is_convex))
    return float(shares @ np.where(claim.is_convex, discrepancies, 0))


def _check_depth(depth: Array, claim: Claim) -> None:
    if not (np.abs(depth - claim.depth) <= _DEPTH_RTOL * np.maximum(np.abs(claim.depth), 1)).all():
        raise Rejected("the margins do not give the depth")
