"""The search for the deepest candidate.

A depth is a minimum over directions, so the witness of one candidate bounds the depth of every other
candidate from above. The search collects witnesses, predicts from them which candidates could be deeper than
the best so far, and solves only those. Each solve adds a witness. Here the *incumbent* is the deepest
candidate so far. A *move* is a function that takes a `LocalSearch` and tries to improve its incumbent.

To *declare* a candidate is to call the notion on it and compile the problem, without solving it. A *plain*
candidate is an array or a tuple of arrays, without labels. A *step* is a vector of coordinates, and leads
from one candidate, its *base*, to another. A chart is *flat* if a step has the same effect from all nearby
candidates, as in a linear space, and otherwise *curved*. A problem is *large* if the derivatives of all its
margins in all coordinates would take too much memory. A depth *counts signs* if it depends only on the signs
of the margins, as a 0-1 depth does. A *fit through a sample* is a candidate at which that sample's influence
is zero, such as a regression line through it. The sample then counts in every direction.

Start with `deepest`, the public function. It reads the user's start (`start`), tries the Tukey median if the
notion is one of location (`location_notions`), runs local searches (`rounds`), and solves the best candidates
again (`final_selection`).

The state of a search is in two modules.

- `declared_candidate`: a candidate with its compiled problem, and what all local searches share.
- `local_search`: the incumbent and the witnesses of one local search, and how a candidate is tried.

Linear models of the influences suggest where to go.

- `finite_differences` and `linearisation`: the influences and the margins as linear functions of a step.
- `proposals` and `ties`: the steps that such a linearisation suggests.
- `estimating_equation`: a smaller linear model, for a problem that is too large for a linearisation.
- `secants`: the counts themselves as linear functions of a step. It serves in place of all these if the
  weights move with the candidate, or if some rows are simulated at it.

The other modules hold the moves. `rounds` puts them in order, so a new move is added there.

- `ascent`: the main move, a trust-region method.
- `refits` and `low_depth_start`: solve the estimating equation, which needs no witnesses. It says that a
  weighted mean of the influences is zero. A *refit* solves a linearisation of it, with robust weights.
- `weighted_refits`, `secant_moves` and `kink_fits`: the refits, the ascent and the fits through samples,
  for a depth that needs secants.
- `random_steps` and `perturbations`: reach the candidates that a linearisation cannot predict.
- `structure_exchange`: change the support of a sparse candidate, or the subspaces of a low-rank one.
- `large_problems`: two more moves for large problems.
- `centring`: at the end, move away from the edge of the set of deepest candidates.

``docs/benchmarks.md`` says what each move gains.
"""
