"""The slack step: given a direction, choose the best slack. See "The slack step" in ``docs/mathematics.md``.

Start with `shared`, which has the interface `SlackStep`. There are three kinds of step, and
`subproblem.with_slack_step` picks one:

- `shared`: all samples have the same slack. The step minimises a linear cost over the slack set, by one of
  the `oracles`. `semidefinite` adds an oracle for semidefinite cones, and `shifts` puts an oracle into the
  solver's coordinates.
- `slack_budget`: each sample has its own slack, under one bound on the sum of their norms. The step has a
  closed form.
- `per_sample`: each sample has its own slack, in any other convex set. The step is a heuristic that calls
  CVXPY several times.

Under ``"max"``, the samples' own slacks are chosen after the shared one, by a `defence`.

`convex_set` runs CVXPY's solvers over a slack set and checks their answers. At the end of a solve,
`confirmation` has CVXPY repeat the step at the witness.
"""
