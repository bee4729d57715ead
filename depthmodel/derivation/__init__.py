"""Derive a depth problem from the CVXPY problem that defines an estimator.

An estimator minimises ``sum(losses) + penalty`` under constraints. Its depth at a candidate needs two things:
the gradient of each sample's loss, which is that sample's influence, and the penalty's subdifferential plus
the normal cone of the constraints, which is the set of the slack. This package finds both by the chain rule,
as automatic differentiation does, but with a set of subgradients wherever the candidate is on a kink or on
the boundary of a constraint. See "The derivation" in ``docs/mathematics.md``.

Start with `derive` and `subdifferential`, the two public functions. Both call `derivation`, which runs the
stages below.

1. Check the estimator, and record it as a sequence of atoms that act on affine maps. Nothing here depends on
   the candidate, so the record is reused.

   - `estimator` checks what the user wrote, and `unknowns` lays the variables out as one vector.
   - `tape` records the expressions, and `constraint_sets` groups the constraints.
   - `model` holds the whole record, and `model_cache` keeps it for the next candidate.

2. Differentiate one atom at one point. `local_steps` chooses among three ways.

   - Where the atom is smooth, `atoms` takes CVXPY's gradient and checks it. `saturation` keeps the digits of
     the slopes of ``logistic``, ``log_sum_exp`` and ``exp``.
   - For ``abs``, ``maximum`` and the like, `piecewise_linear` has the subgradients in closed form.
   - For any other kink, and for a constraint, `epigraph` asks CVXPY for a conic form, and `faces` reads the
     subgradients from its optimal multipliers. It uses `cones`, `newton_refinement` and `elimination`.

3. Apply the chain rule.

   - `chain_rule` runs backwards, and gives the subdifferential of the penalty and the constraints.
   - `gradients` runs forwards, and gives the gradient of every sample's loss. `kinks` has the subgradients
     of a sample on a kink, `least_norm` chooses one, `one_sided_slopes` makes them a slack, and
     `sample_influences` decides which tiny entries are zero.

4. Clean the candidate. A solver returns 3e-9 for 0, so the candidate is moved onto the kinks and constraints
   that it nearly meets. Stages 2 and 3 run again after each move.

   - `units` says how distances are measured, and `noise_thresholds` which of them are a solver's noise.
   - `active_set` makes the move for one tolerance.
   - `tolerance_choice` chooses the tolerance. In doubt it consults `optimum`, which solves the estimator.

5. State the result in the modeling language.

   - `multiplier_set` simplifies the set of the multipliers, with help from `spectral_ball`, and `slack`
     writes it in CVXPY.
   - `predictor` turns the gradients into scores, for a score-weighted depth.
   - `feasible_space` is the space in which `depthmodel.deepest` moves the candidate.

`failures`, `names` and `sparse_arrays` hold helpers for all stages.

These words recur in the files.

atom
    A function in a CVXPY expression tree, such as ``abs`` or ``huber``. Its *inputs* are the entries of its
    arguments that hold variables, and its *outputs* are the entries of its value.
tape, state
    A tape lists the atoms that are not affine as *steps*, in the order of their evaluation. Its state is one
    vector that holds the point and then the outputs of all steps. See `tape`.
auxiliary variable
    A variable of the estimator that is not part of the candidate, and is minimised out.
point
    A value of the candidate, as one vector of the variables' *free entries*. These are all entries of an
    ordinary variable, but only the upper triangle of a symmetric one. See `unknowns`.
unit
    The size of a change that matters in a number. All distances and tolerances are in units. See `units`.
face
    A set of points that lie on the same kinks and have the same active constraints, such as all lasso
    coefficients with the same signs and zeros. It corresponds to a face of an epigraph.
free multipliers, free rows
    The subgradients at a point are ``gradient + f @ free_rows``, where the *free multipliers* ``f`` range
    over a convex set. The *free rows* are normal to the face. For ``abs(x)`` at 0 the subgradients are
    ``1 - 2 f``, with ``f`` between 0 and 1.
shortfalls
    How far a point is from its faces. A move reaches them, to first order, if
    ``free_rows @ move == shortfalls``.
"""
