"""Check an answer against the objects that the user wrote, before it is reported.

The compiler and the solvers restate a problem in many ways, and a mistake in any of them could give a wrong
depth. The verifier imports nothing from them. It puts the witness into the user's own CVXPY variables and
evaluates the declaration afresh. Start with `witness`.

- `witness` checks that a witness is admissible, and that it gives the margins and the depth that are claimed.
- `feasibility` checks CVXPY constraints at a point, with a tolerance that does not depend on the units.
- `slack_step` has CVXPY solve the slack step again, to check that the witness has the best slack.

These checks show that the depth is attained. They cannot check a lower bound.
"""
