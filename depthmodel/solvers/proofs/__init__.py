"""The proofs, which bound a depth from below. They import nothing from the searches.

Each module opens with the argument for its bound. The manual's page "The mathematics" has the arguments in
full, and `solvers/methods.py` lists the order in which the proofs are tried.

Start with `arrangement`, which states the problem that most proofs solve: to find the least weight of the
rows whose margin is not negative. Then read `cone_search` and `linear`, which solve it by branch and bound,
and `proof`, which reduces a declared problem to it.

- One to three dimensions: `two_directions` tries both directions of a line. `direct_sweep` sorts by angle,
  with `planar_batch` in the plane and `shared_circles` in space. These two also serve whole batches.
  `arcs` is for the plane if the problem has an offset, a convex constraint or a defending slack per sample.
- Branch and bound over cones of directions: `cone_search` is the general algorithm, and stores its cones with
  `frontier` and `bitsets`. `linear` and `degenerate_cones` apply it to a plain count, `convex_slack` to a
  curved slack set, and `slack_budget` to a slack budget.
- Margins that are quadratic or bilinear: `quadratic_cone_search` and `product_forms` extend branch and bound
  to them, for `rank_one` (with `rank_one_forms`) and `second_order`. `second_order_sweep` is for the plane.
- Any dimension: `hull_bounds` bounds a count by covers, and `linear_programs` proves zonoid and expectile
  depth. `supports` splits the problem of a sparse direction into problems for the other proofs.

These words recur:

- A *row* is an influence in a proof's coordinates, or stands for an inequality on the direction. Its
  *tolerance* is the error allowed for it: a margin that is negative by no more than that is a tie.
- A tie normally counts in full. Under *half-weight ties* it counts half, and ``objective.tie`` is 0.5, not 1.
- A *part* is one of several simpler problems, the least of whose least counts is that of the whole.
- A cone consists of the nonnegative combinations of its *generators*. In branch and bound it is *open* while
  its bound is below the target, and *stalled* while splitting it fails to raise that bound.
- ``task.declared`` is the problem as it was compiled. ``task.reduced`` is the same problem in whitened
  coordinates, without its null directions.
"""
