"""Lower a checked declaration to the canonical form."""

import numpy as np

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler.canonical_form import CanonicalForm, Guesses
from depthmodel.compiler.declaration import Declaration, check_values
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.hessians import Curvatures, polarise
from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.margin_terms import MarginParts
from depthmodel.compiler.objectives import statistic
from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.compiler.objectives.second_order import Hessians, SecondOrderCount
from depthmodel.compiler.objectives.smooth import SmoothSum
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.spurious_directions import MAY_LEAK, leaking_directions
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError, InputError
from depthmodel.language.objective import Depth
from depthmodel.language.printing import describe
from depthmodel.phi import counts_signs
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT

_PROPAGATIONS = 8  # A bound on a coordinate is passed along a chain of at most so many constraints.
_NARROW = 1e3  # A cone that is less than this many times narrower than the data's units suggest keeps them.


def lower(declaration: Declaration, as_stored: bool = False) -> CanonicalForm:
    """Build the canonical form at the parameters' current values. `as_stored` guesses no rounding."""
    objective = declaration.objective
    check_values(declaration.parameters)
    layout = DirectionLayout(declaration.directions)
    slacks = VariableLayout(declaration.slacks) if declaration.slacks else None
    parts = MarginParts(objective.margin, layout, slacks, as_stored)
    influences = parts.influences()
    weights = np.ones(parts.count) if objective.weights is None else parts.by_sample(objective.weights).value

    sizes, kind = influences.sizes(), _kind_of(objective)
    curvatures, bends = None, np.zeros(layout.size)
    if objective.curvature:
        curvatures = Curvatures(objective.curvature, layout, parts.count, parts.by_sample)
        bends = curvatures.sizes()
    equalities, cone = layout.constraint_rows(declaration.direction_constraints)
    scale = np.ones(layout.size)
    if kind.ignores_length:
        scale = _scale(sizes, bends, layout, np.vstack([equalities, -equalities, cone]))
    notes, warnings = list(declaration.notes), list(declaration.warnings)
    is_plain = not (slacks or curvatures or declaration.direction_constraints)
    has_rounded_frame = False
    if parts.plain_influences and kind.ignores_length and is_plain:
        equalities, is_doubtful = leaking_directions(influences, layout)
        if len(equalities):
            notes.append(
                f"{len(equalities)} directions were removed, whose influence is due to the rounded frame"
            )
            has_rounded_frame = True
        if is_doubtful:
            warnings.append(MAY_LEAK)
    space = InfluenceSpace(layout.blocks, scale, equalities, cone)
    if not space.dimension:
        listed = ", ".join(map(describe, declaration.direction_constraints))
        cause = (
            f"the constraints {listed} leave only 0. Remove one" if listed else "its manifold has dimension 0"
        )
        raise DeclarationError(f"The influence space is empty: {cause}. A depth needs a unit direction.")

    if parts.noise_rows:
        notes.append(
            f"rows {sorted(parts.noise_rows)[:10]} have influences that look like rounding noise and were "
            "read as zero; pass dm.data(influences) to keep them"
        )
    if parts.noisy_axes:
        notes.append(
            f"the influences along {parts.noisy_axes} direction(s) are rounding noise, and were read as zero"
        )
    repair = max(tangent.repair for _, tangent in layout.blocks)
    if repair > AGREEMENT:
        notes.append(f"the point was moved onto its manifold by {repair:.1g}")
    return CanonicalForm(
        influences=influences,
        space=space,
        slack=_slack(declaration, parts, sizes),
        sense=objective.slack,
        objective=_objective(objective, weights, polarise(curvatures, space, bends) if curvatures else None),
        labels=parts.labels.samples,
        unsure_rows=parts.unsure_rows + declaration.unsure_rows,
        notes=notes,
        warnings=warnings,
        guesses=Guesses(
            parts.has_merged_entries,
            parts.noisy_axes > 0,
            bool(parts.noise_rows),
            has_rounded_frame,
            parts.plain_influences,
        ),
    )


def _kind_of(depth: Depth) -> type[Objective]:
    """Choose the kind of objective."""
    if depth.statistic is not None:
        return statistic.kind_of(depth.statistic)
    if depth.curvature:
        return SecondOrderCount
    return Count if counts_signs(depth.phi) else SmoothSum


def _objective(depth: Depth, weights: Array, hessians: Hessians | None) -> Objective:
    if depth.statistic is not None:
        kind = statistic.kind_of(depth.statistic)
        return kind(depth.phi, weights, depth.statistic, is_weighted=depth.weights is not None)
    if hessians:
        return SecondOrderCount(depth.phi, weights, hessians, depth.combine == "product")
    return _kind_of(depth)(depth.phi, weights)


def _scale(sizes: Array, bends: Array, layout: DirectionLayout, walls: Array) -> Array:
    """Return a power of two per coordinate that brings the influences, or else the curvatures, to about 1."""
    sizes, has_both = sizes.copy(), (sizes > 0) & (bends > 0)
    if bends.any():
        ratio = np.median(sizes[has_both] / bends[has_both]) if has_both.any() else 1.0
        sizes = np.where(sizes > 0, sizes, ratio * bends)
    if len(walls):
        sizes = _confined(sizes, walls)
    for where, tangent in layout.blocks:
        sizes[where] = tangent.units(sizes[where])
    sizes[sizes == 0] = sizes.max() or 1.0
    return np.ldexp(1.0, -np.minimum(np.maximum(np.frexp(sizes)[1], -1000), 1000))


def _confined(sizes: Array, walls: Array) -> Array:
    """Raise the size of each coordinate that ``walls @ z >= 0`` keeps far below the reciprocal of its size.

    Such a coordinate cannot grow until its influences matter. In the units of those the cone would be a
    sliver, however wide it is as the user wrote it.
    """
    limits = 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)
    up, down = limits, limits
    rising, falling = np.maximum(walls, 0), np.maximum(-walls, 0)
    for _ in range(_PROPAGATIONS):
        # Each wall lets one coordinate push against it only as far as the others can make room.
        gains = rising * up + falling * down
        room = _sums_of_others(gains)
        with np.errstate(all="ignore"):
            new_up = np.minimum(up, np.where(falling > 0, room / falling, np.inf).min(axis=0))
            new_down = np.minimum(down, np.where(rising > 0, room / rising, np.inf).min(axis=0))
        if (2 * new_up >= up).all() and (2 * new_down >= down).all():
            break
        up, down = new_up, new_down
    reach = np.maximum(up, down)
    is_confined = (reach > 0) & (reach * _NARROW < limits)
    return np.where(is_confined, 1 / np.where(is_confined, reach, 1), sizes)


def _sums_of_others(terms: Array) -> Array:
    """Return each row's sum without each of its entries. Subtracting would lose the small ones."""
    padded = np.pad(terms, [(0, 0), (1, 1)])
    return padded.cumsum(axis=1)[:, :-2] + padded[:, ::-1].cumsum(axis=1)[:, -3::-1]


def _slack(declaration: Declaration, parts: MarginParts, sizes: Array) -> Slack | None:
    constraints = []
    for constraint in declaration.slack_constraints:
        if not constraint.variables():
            if not constraint.value():
                if constraint.parameters():
                    raise DeclarationError(
                        f"The constraint {describe(constraint)} is infeasible at the parameters' current "
                        "values. Set them back, or call dm.subdifferential again if it made this constraint."
                    )
                raise DeclarationError(f"The constraint {describe(constraint)} is infeasible. Remove it.")
        elif constraint.size:
            if any(np.isnan(trees.evaluate(c)).any() for c in constraint.constants()):
                raise InputError(f"The constraint {describe(constraint)} holds NaN. Replace it.")
            constraints.append(constraint)
    if parts.slacks is None:
        return None
    if parts.per_sample is not None and declaration.objective.slack == "max":
        raise DeclarationError(
            'slack="max" needs a slack that all samples share, and this one differs by sample. If each '
            "sample has a copy of one set, such as a box or a ball, a shared slack on that set gives the "
            "same depth. A budget across the samples cannot defend a candidate here."
        )
    if parts.per_sample is not None:
        _check_per_sample(declaration)
    return Slack(parts.slacks, constraints, parts.size, parts.shared_map(), parts.per_sample, sizes)


def _check_per_sample(declaration: Declaration) -> None:
    others = [f"{d.name()} has {d.limit}" for d in declaration.directions if d.limit]
    if declaration.objective.statistic is not None:
        others.append("the depth has statistic=")
    if others:
        raise DeclarationError(
            f"The slack differs by sample and {others[0]}, and no method takes both. Use a slack that all "
            "samples share."
        )
