"""The proofs, which bound a depth from below. They import nothing from the searches.

Each module opens with the argument for its bound. The manual's page "The mathematics" has the arguments in
full, and `solvers/methods.py` lists the order in which the proofs are tried.

Start with `arrangement`, which states the problem that most proofs solve: to find the least weight of the
rows whose margin is not negative. Then read `cone_search` and `linear`, which solve it by branch and bound,
and `proof`, which reduces a declared problem to it.

- One to three dimensions: `two_directions` tries both directions of a line. `direct_sweep` sorts by angle,
  with `planar_batch` in the plane and `shared_circles` in space. These two also serve whole batches.
- Branch and bound over cones of directions: `cone_search` is the general algorithm, and stores its cones with
  `frontier` and `bitsets`. `linear` and `degenerate_cones` apply it to a plain count, `convex_slack` to a
  curved slack set, and `slack_budget` to a slack budget.
- Margins that are quadratic or bilinear: `quadratic_cone_search` and `product_forms` extend branch and bound
  to them, for `rank_one` (with `rank_one_forms`) and `second_order`. `second_order_sweep` is for the plane.
- Any dimension: `hull_bounds` bounds a count by covers, and `linear_programs` proves zonoid and expectile
  depth. `supports` splits the problem of a sparse direction into problems for the other proofs.
"""
