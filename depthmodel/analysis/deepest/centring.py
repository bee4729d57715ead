"""Move an estimate away from the edge of the set of equally deep candidates.

A count is piecewise constant in the candidate, so a whole region of candidates may be the deepest. A search
can end at the very edge of that region, where rounding the estimate would lower its depth. The last move of
the search therefore looks for the region's Chebyshev centre, the centre of the largest ball inside it.

The witnesses so far give only some of the region's facets. So the centre is solved, and so are a few points
around it. Any of them that is less deep yields a witness for a missing facet, and the centre is computed
again. If the region has no interior, as for a fit through samples, the estimate stays where it is.

A witness gives facets as follows. Along it, enough samples must count for the candidate to be as deep as the
incumbent, and those that count most safely are chosen. A `Linearisation` models each of their margins as a
linear function of the step, so each gives a linear inequality. In its units, a step of length 1 changes a
typical influence by about its own size.
"""

import numpy as np

from depthmodel.analysis.deepest import proposals
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.typing import Array

# The centre is computed at most this many times. Each failure adds at least one facet of the region.
_MAX_ROUNDS = 12
# No entry of the step to the centre exceeds this, in the linearisation's units. This keeps the linear program
# bounded while facets are missing.
_MAX_STEP = 1.0
# A region whose largest ball has a smaller radius than this, in the same units, is taken to have no interior.
_MIN_RADIUS = 1e-7
# The points around the centre lie on this many random orthogonal axes, one on each side.
_TEST_AXES = 3


def find_centred_candidate(search: LocalSearch) -> DeclaredCandidate | None:
    """Return the last centre that was as deep as the incumbent, or a deeper point around it, or else None."""
    base = search.best
    centred = None
    linearisation = None
    for _ in range(_MAX_ROUNDS):
        if linearisation is None or linearisation.base is not base:
            linearisation = search.linearise(base)
            if linearisation is None:
                break
            search.load_witnesses(linearisation)
        # A count improves on another if it is higher by more than `min_gain`. So a candidate that improves on
        # this level is as deep as the incumbent.
        level = search.best_count - 2 * search.min_gain
        centre, radius = proposals.cutting_plane_step(linearisation, level, _MAX_STEP)
        if centre is None or radius < _MIN_RADIUS:
            break

        for step in [centre, *_steps_around(centre, radius / 2, search.rng)]:
            search.check_time()
            trial = linearisation.declare_step(step)
            if trial is None:
                return centred
            count, witness = search.try_candidate(trial, level)
            if count <= level + search.min_gain:  # A facet was missing.
                linearisation.add_witnesses(witness[None])
                break
            if search.best is trial:  # The trial is even deeper, so its region is the one to centre in.
                centred = trial
                break
            if step is centre:
                centred = trial
        else:
            # All the points are as deep. If the base lies outside the ball, the centre has moved far, and a
            # curved region may widen further on.
            if np.linalg.norm(centre) <= radius:
                break
        # A linearisation that is not exact is most accurate when its base is the latest centre.
        base = centred or base
    return centred


def _steps_around(centre: Array, distance: float, rng: np.random.Generator) -> list[Array]:
    """Return the steps at a distance from the centre, both ways along a few random orthogonal axes."""
    offsets = distance * np.linalg.qr(rng.normal(size=(len(centre), _TEST_AXES))).Q.T
    return [*(centre + offsets), *(centre - offsets)]
