"""Check a declaration, and translate it into the canonical form that the solvers work on.

That translation is called *lowering*. `declaration` first checks the rules of the language, and
`lowering.lower` then builds a `CanonicalForm`. Start with `canonical_form`, and then read `lowering`. The
other files build the four parts of that form.

The influences
    `margin_terms` sorts the terms of the margin into fixed data and slack. `influences` holds the fixed data
    as a linear operator with error bounds.
The directions
    `direction_layout` puts all directions into one flat vector, and `influence_space` is the set of
    admissible directions. `coordinate_scales` chooses its units. `spurious_directions` removes directions
    whose influence is only due to a rounded point. Under an offset or other convex constraints,
    `unit_directions` builds a `restricted_space`, which evaluates them through `constraint_functions` and
    `atom_slopes`.
The slack
    `variable_layout` puts all slack variables into one flat vector, and `slack` holds their constraints and
    their effect on the margins. The solvers ask `simple_sets`, `slack_budget` or `conic_form` for a
    description of the slack set. `scaling` and `variable_sizes` restate a conic description in better units.
    `noise_coefficients` warns of constraints that rest on a solver's near-zeros. `own_slack` splits off
    a defending slack that differs by sample.
The objective
    `objectives` has the functions of the margins that are minimised. `hessians` prepares order 2.

`expression_trees`, `affine_atoms` and `linear_maps` turn CVXPY expressions into numbers and linear maps.
"""
