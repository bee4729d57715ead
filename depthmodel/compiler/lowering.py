"""Lower a checked declaration, which means translating it into the canonical form.

`lower` runs before a solve, and reads the CVXPY parameters at their current values. It takes these steps:

1. It lays out the directions and the slacks as flat vectors.
2. It sorts the terms of the margin into fixed influences and maps of the slack.
3. It chooses a unit for each coordinate of the direction.
4. It removes *spurious* directions. A frame that was typed with few digits gives tiny false influences along
   directions where they should be zero, and a 0-1 depth would count their signs like any others.
5. It builds the influence space, the slack and the objective.

Along the way it records what it took for rounding error, and writes notes about that for the user.
"""

import cvxpy as cp
import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm, Guesses
from depthmodel.compiler.coordinate_scales import coordinate_scales
from depthmodel.compiler.declaration import Declaration, check_values
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.expression_trees import check_no_nan
from depthmodel.compiler.hessians import CurvatureFunction, recover_hessians
from depthmodel.compiler.influence_space import EMPTY_SPACE, InfluenceSpace
from depthmodel.compiler.margin_terms import MarginParts
from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.compiler.objectives.second_order import Hessians, SecondOrderCount
from depthmodel.compiler.objectives.smooth import SmoothSum
from depthmodel.compiler.objectives.statistic import class_for_statistic
from depthmodel.compiler.own_slack import split_off_own_slack
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.spurious_directions import ROUNDED_FRAME_WARNING, find_spurious_directions
from depthmodel.compiler.unit_directions import restricted_space
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError
from depthmodel.language.objective import Depth
from depthmodel.language.printing import describe
from depthmodel.phi import counts_signs
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# A note lists at most this many row numbers.
_MAX_LISTED_ROWS = 10


def lower(declaration: Declaration, as_stored: bool = False) -> CanonicalForm:
    """Build the canonical form at the parameters' current values.

    With `as_stored`, the numbers are taken exactly as they are stored, without any guess about rounding.
    """
    depth = declaration.objective
    check_values(declaration.parameters)
    layout = DirectionLayout(declaration.directions, declaration.has_offset)
    slacks = None
    if declaration.slacks:
        slacks = VariableLayout(declaration.slacks)

    parts = MarginParts(depth.margin, layout, slacks, as_stored, defends=depth.slack == "max")
    influences = parts.influences()
    weights = np.ones(parts.count)
    if depth.weights is not None:
        weights = parts.in_sample_order(depth.weights).value
    influence_sizes = influences.sizes()
    curvatures = None
    curvature_sizes = np.zeros(layout.size)
    if depth.curvature:
        curvatures = CurvatureFunction(depth.curvature, layout, parts.count, parts.in_sample_order)
        curvature_sizes = curvatures.sizes()

    # A change of units changes the norm of a direction, so it needs an objective that ignores that norm.
    ignores_length = _objective_class(depth).ignores_length
    equalities, cone, convex_constraints = layout.sort_constraints(declaration.direction_constraints)
    scale = np.ones(layout.size)
    if ignores_length:
        inequalities = np.vstack([equalities, -equalities, cone])
        scale = coordinate_scales(influence_sizes, curvature_sizes, layout, inequalities)

    notes = list(declaration.notes)
    warnings = list(declaration.warnings)
    has_rounded_frame = False
    has_only_influences = not (
        slacks or curvatures or declaration.direction_constraints or declaration.has_offset
    )
    # `plain_influences` is the list of the arrays that came without an error bound. Spurious directions are
    # sought only if there is one, and are removed by equalities. There are no other equalities in this case.
    if parts.plain_influences and ignores_length and has_only_influences:
        equalities, is_doubtful = find_spurious_directions(influences, layout)
        has_rounded_frame = len(equalities) > 0
        if has_rounded_frame:
            notes.append(
                f"{len(equalities)} directions were removed, whose influence is due to the rounded frame"
            )
        if is_doubtful:
            warnings.append(ROUNDED_FRAME_WARNING)
    space = InfluenceSpace(layout.blocks, scale, equalities, cone)
    _check_not_empty(space.dimension - declaration.has_offset, declaration.direction_constraints)
    notes += _rounding_notes(parts, layout)

    slack = _build_slack(declaration, parts, influence_sizes)
    own_slack = None
    if slack and slack.per_sample is not None and depth.slack == "max":
        slack, own_slack = split_off_own_slack(slack)
    hessians = None
    if curvatures:
        hessians = recover_hessians(curvatures, space, curvature_sizes)
    space = restricted_space(space, layout, convex_constraints)
    return CanonicalForm(
        influences=influences,
        space=space,
        slack=slack,
        own_slack=own_slack,
        sense=depth.slack,
        objective=_build_objective(depth, weights, hessians),
        labels=parts.labels.samples,
        entry_labels=parts.entry_labels(),
        uncertain_rows=parts.uncertain_rows + declaration.uncertain_rows,
        notes=notes,
        warnings=warnings,
        guesses=Guesses(
            has_merged_entries=parts.has_merged_entries,
            has_noisy_direction=parts.noise_dimensions > 0,
            has_noisy_rows=bool(parts.noise_rows),
            has_rounded_frame=has_rounded_frame,
            plain_influences=parts.plain_influences,
        ),
    )


def _check_not_empty(dimension: int, constraints: list[cp.Constraint]) -> None:
    """Raise `DeclarationError` if the influence space has the dimension 0."""
    if dimension:
        return
    cause = "its manifold has dimension 0"
    if constraints:
        cause = f"the constraints {', '.join(map(describe, constraints))} leave only 0. Remove one"
    raise DeclarationError(f"{EMPTY_SPACE}: {cause}. A depth needs a unit direction.")


def _rounding_notes(parts: MarginParts, layout: DirectionLayout) -> list[str]:
    """Return notes for the user on influences that were taken for noise, and on a point that was moved."""
    notes = []
    if parts.noise_rows:
        notes.append(
            f"rows {sorted(parts.noise_rows)[:_MAX_LISTED_ROWS]} have influences that look like rounding "
            "noise and were read as zero; pass dm.data(influences) to keep them"
        )
    if parts.noise_dimensions:
        notes.append(
            f"the influences along {parts.noise_dimensions} direction(s) are rounding noise, and were read "
            "as zero"
        )
    distance = max(tangent.distance_moved for _, tangent in layout.blocks)
    if distance > AGREEMENT_RTOL:
        notes.append(f"the point was moved onto its manifold by {distance:.1g}")
    return notes


def _objective_class(depth: Depth) -> type[Objective]:
    """Return the subclass of `Objective` that computes a declared depth."""
    if depth.statistic is not None:
        return class_for_statistic(depth.statistic)
    if depth.curvature:
        return SecondOrderCount
    if counts_signs(depth.phi):
        return Count
    return SmoothSum


def _build_objective(depth: Depth, weights: Array, hessians: Hessians | None) -> Objective:
    """Return an instance of `_objective_class`, with the further arguments that this class needs."""
    if depth.statistic is not None:
        statistic_class = class_for_statistic(depth.statistic)
        return statistic_class(depth.phi, weights, depth.statistic, is_weighted=depth.weights is not None)
    if hessians:
        return SecondOrderCount(depth.phi, weights, hessians, is_product=depth.combine == "product")
    return _objective_class(depth)(depth.phi, weights)


def _build_slack(declaration: Declaration, parts: MarginParts, influence_sizes: Array) -> Slack | None:
    """Check the constraints on the slack, and return the slack, or None if the problem has none."""
    constraints = []
    for constraint in declaration.slack_constraints:
        if not constraint.variables():
            _check_constant_constraint(constraint)
        elif constraint.size:
            check_no_nan(constraint)
            constraints.append(constraint)
    if parts.slacks is None:
        return None
    if parts.per_sample is not None:
        _check_per_sample_slack(declaration)
    return Slack(parts.slacks, constraints, parts.size, parts.shared_map(), parts.per_sample, influence_sizes)


def _check_constant_constraint(constraint: cp.Constraint) -> None:
    """Raise `DeclarationError` if a constraint without variables does not hold."""
    if constraint.value():
        return
    if constraint.parameters():
        raise DeclarationError(
            f"The constraint {describe(constraint)} is infeasible at the parameters' current "
            "values. Set them back, or call dm.subdifferential again if it made this constraint."
        )
    raise DeclarationError(f"The constraint {describe(constraint)} is infeasible. Remove it.")


def _check_per_sample_slack(declaration: Declaration) -> None:
    """Refuse the options that no method can combine with a slack that differs by sample."""
    conflicts = [f"{describe(d)} has {d.limit}" for d in declaration.directions if d.limit]
    if declaration.objective.statistic is not None:
        conflicts.append("the depth has statistic=")
    if conflicts:
        raise DeclarationError(
            f"The slack differs by sample and {conflicts[0]}, and no method takes both. Use a slack that all "
            "samples share."
        )
