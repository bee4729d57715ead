"""Put a witness into the user's variables, and see that it attains the depth that is claimed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from pymanopt import manifolds

from depthmodel.errors import SolverError
from depthmodel.inputs.data import Data, LabelOrder, data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Term
from depthmodel.language.objective import Depth
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import assign, borrowed, dense
from depthmodel.utilities.cvxpy_workarounds import for_evaluating
from depthmodel.verifier.feasibility import FeasibleSet

_AGREEMENT_RTOL = 1e-9  # Two ways of computing one margin may differ by this much of it.
_ERROR_FACTOR = 3  # They may also differ by the rounding error of each, and by that of the witness.
_DEPTH_RTOL = 1e-12  # Two sums of the same discrepancies differ only by their order.
_RANK_RTOL = 1e-12  # A product of factors has no more than this of another singular value.
_MANIFOLD_RTOL = 1e-6  # A manifold's own methods lose this much at an ill-conditioned point.


class Rejected(Exception):
    """An answer does not hold for what the user wrote. The message says where."""


@dataclass(frozen=True, eq=False)
class Claim:
    """What a solve asserts. For sign flips, each value has a first axis that numbers the witnesses.

    Attributes
    ----------
    variables, parameters : list of pairs
        Each of the user's objects, with its value.
    margins, errors : ndarray
        Each sample's margin, and its rounding error. A margin within that error is given as zero.
    is_convex : ndarray or None
        For order 2, the samples whose curvature counts.
    depth : float
    """

    variables: list[tuple[cp.Variable, Array]]
    parameters: list[tuple[cp.Parameter, Array]]
    margins: Array
    errors: Array
    is_convex: Array | None
    depth: Any


def check_witness(objective: Depth, constraints: Sequence[cp.Constraint], claim: Claim) -> None:
    """Raise `Rejected` unless the witness is feasible and attains the depth."""
    with borrowed(leaf for leaf, _ in claim.variables + claim.parameters):
        assign(claim.variables + claim.parameters)
        _check_feasibility(claim.variables, constraints)
        labels = LabelOrder()
        terms = objective.margin.summands
        margins = sum(_margins(term, _part_value(term)[None], labels)[0] for term in terms)
        _check_margins(margins, claim)
        _check_depth(_depth(objective, claim, labels), claim)


def check_flips(objective: Depth, constraints: Sequence[cp.Constraint], claim: Claim, signs: Array) -> None:
    """Do the same for a stack of witnesses, each of which has the margins times its own row of `signs`."""
    directions = [direction for direction, _ in claim.variables]
    stacks = {direction.id: values for direction, values in claim.variables}
    terms = objective.margin.summands
    with borrowed(leaf for leaf, _ in claim.variables + claim.parameters):
        assign(claim.parameters)
        is_free = all(one.manifold is None and not any(one.structure) for one in directions)
        if is_free and not constraints:
            squares = sum(np.square(values).reshape(len(signs), -1).sum(axis=1) for values in stacks.values())
            if not (np.abs(squares - 1) <= _MANIFOLD_RTOL).all():
                raise Rejected("the direction does not have norm 1")
            values_by_term = [stacks[term.direction.id] for term in terms]
        else:
            values_by_witness = []
            for index in range(len(signs)):
                witness = [(direction, stacks[direction.id][index]) for direction in directions]
                assign(witness)
                _check_feasibility(witness, constraints)
                values_by_witness.append([_part_value(term) for term in terms])
            values_by_term = [np.array(values) for values in zip(*values_by_witness)]
        labels = LabelOrder()
        margins = sum(_margins(term, values, labels) for term, values in zip(terms, values_by_term))
        _check_margins(signs * margins, claim)
        _check_depth(_depth(objective, claim, labels), claim)


def unverified(reason: Exception) -> SolverError:
    """Return the error that a user gets in place of a depth which did not pass these checks."""
    return SolverError(
        f"No depth is reported, because the answer could not be verified: {reason}. Restate that part of "
        "the declaration in units near 1, and check any manifold or function of your own against the manual."
    )


def _check_feasibility(
    witness: list[tuple[cp.Variable, Array]], constraints: Sequence[cp.Constraint]
) -> None:
    """Check the values that the variables hold."""
    variables, values = zip(*witness)
    directions = [variable for variable in variables if isinstance(variable, Direction)]
    if not abs(sum(map(_squared_norm, directions)) - 1) <= _MANIFOLD_RTOL:
        raise Rejected("the direction does not have norm 1")
    for direction in directions:
        _check_structure(direction)
    is_free = not constraints and len(directions) == len(variables)
    if not is_free and (violation := FeasibleSet(variables, constraints).first_violated(values)) is not None:
        what = "the attributes of " if isinstance(violation, cp.Variable) else ""
        raise Rejected(f"the witness breaks {what}{describe(violation)}")


def _check_depth(depth: Array, claim: Claim) -> None:
    if not (np.abs(depth - claim.depth) <= _DEPTH_RTOL * np.maximum(np.abs(claim.depth), 1)).all():
        raise Rejected("the margins do not give the depth")


def _part_value(term: Term) -> Array:
    return np.asarray(term.direction.parts[term.part].value)


def _squared_norm(direction: Direction) -> float:
    """Measure a direction by its manifold's own methods, after seeing that it is tangent."""
    total = 0.0
    for part, space in zip(direction.parts, direction.tangent_spaces):
        manifold, point, value = space.manifold, space.point, np.asarray(part.value)
        if manifold is None:
            total += np.square(value).sum()
            continue
        value = value if space.layout.is_complex else value.real
        if isinstance(manifold, manifolds.UnitaryGroup):  # Its `projection` forgets to conjugate.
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
    """Hold a direction to the ``nonzeros``, ``rank`` and ``symmetric`` that it was declared with."""
    value, (nonzeros, rank, symmetric) = np.asarray(direction.value), direction.structure
    if symmetric and not np.array_equal(value, value.T):
        raise Rejected(f"{direction.name()} is not symmetric")
    if nonzeros is not None and np.count_nonzero(value) > nonzeros:
        raise Rejected(f"{direction.name()} has more than {nonzeros} nonzeros")
    if rank is not None and value.any():
        value = value[value.any(axis=1)][:, value.any(axis=0)]
        for axis in (0, 1):  # No unit of a row or a column may hide it.
            value = value / np.abs(value).max(axis=axis, keepdims=True)
        if np.linalg.matrix_rank(value, rtol=_RANK_RTOL) > rank:
            raise Rejected(f"{direction.name()} has a rank above {rank}")


def _margins(term: Term, values: Array, labels: LabelOrder) -> Array:
    """Evaluate one term for all samples, at each of a stack of values of its direction."""
    axes = list(range(values.ndim - 1))
    if term.direction.structure.symmetric:
        axes = [0, 0]  # Both axes have one order.
    meanings = [(term.direction.id, term.part, axis) for axis in axes]
    if (point := term.direction.tangent_spaces[term.part].labelled_point) is not None:
        for axis, meaning in enumerate(meanings):
            labels.match(point, axis, meaning)
    factor: Any = 1.0
    for multiplier in term.summand.multipliers:
        if isinstance(multiplier, Data):
            factor = factor * (labels.match(multiplier, 0) if multiplier.ndim else multiplier).value
        else:
            factor = factor * dense(multiplier.value).item()
    arrays, first = [], 0 if term.is_shared else 1
    for content in (operand.content for operand in term.summand.factors):
        if isinstance(content, Data):
            content = content if term.is_shared else labels.match(content, 0)
            for axis, meaning in zip(range(first, content.ndim), meanings):
                content = labels.match(content, axis, meaning)
        else:
            content = for_evaluating(content)
        arrays.append(dense(content.value).reshape(1 if term.is_shared else content.shape[0], -1))
        meanings = meanings[content.ndim - first :]
    if len(arrays) == 1:
        return factor * np.real(np.conj(values).reshape(len(values), -1) @ arrays[0].T)
    projected = np.conj(values).reshape(len(values), arrays[0].shape[1], -1).mT @ arrays[0].T
    return factor * np.real((projected * arrays[1].T).sum(axis=1))


def _check_margins(margins: Any, claim: Claim) -> None:
    """Require the claimed sign of each margin. A tie may be as wide as any sample's rounding."""
    allowed = _ERROR_FACTOR * claim.errors + _AGREEMENT_RTOL * np.abs(margins)
    agrees = (np.abs(margins - claim.margins) <= allowed) & (np.sign(margins) == np.sign(claim.margins))
    if agrees.all():
        return
    agrees |= (claim.margins == 0) & (np.abs(margins) <= allowed.max(axis=-1, keepdims=True))
    if not agrees.all():
        at = np.unravel_index(agrees.argmin(), agrees.shape)
        raise Rejected(f"the margin at row {at[-1]} is {margins[at]:.6g}, and not {claim.margins[at]:.6g}")


def _depth(objective: Depth, claim: Claim, labels: LabelOrder) -> Any:
    weights = np.ones(claim.margins.shape[-1])
    if objective.weights is not None:
        weights = labels.match(objective.weights, 0).value
    if objective.statistic is not None:
        options = {} if objective.weights is None else {"weights": weights.copy()}
        return np.asarray(objective.statistic(claim.margins.copy(), **options), dtype=float)
    shares, counts = weights / weights.sum(), objective.phi(claim.margins)
    if objective.curvature is None:
        return counts @ shares
    assert claim.is_convex is not None
    curvatures = objective.curvature.function(*[part.value for part in objective.curvature.directions])
    if (labels.match(data(curvatures, ndim=1), 0).value[~claim.is_convex] >= 0).any():
        raise Rejected("a curvature that was not counted is not negative")
    if objective.combine == "product":
        return float((shares @ counts) * (shares @ claim.is_convex))
    return float(shares @ np.where(claim.is_convex, counts, 0))
