"""Move an estimate from the edge of its cell to the middle, so that rounding it keeps its depth."""

import numpy as np

from depthmodel.analysis.deepest import proposals
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.local_search import Climb

_ROUNDS = 12  # Each learns at least one more wall of the cell.
_RADIUS = 1.0  # In the surrogate's units. A cell is smaller, unless it is unbounded.
_THIN = 1e-7  # In the same units: a cell with less room is a tie.
_AROUND = 6  # Points halfway to the walls that must be as deep, to show that no wall is missing.


def centred(climb: Climb) -> Probe | None:
    """Return a candidate well inside a cell that is as deep as the incumbent, if one is next to it."""
    probe, found = climb.best, None
    surrogate = None
    for _ in range(_ROUNDS):
        if surrogate is None or surrogate.base is not probe:
            if not (surrogate := climb.surrogate(probe)):
                break
            climb.recall(surrogate)
        count = climb.incumbent.bound - 2 * climb.gain
        centre, room = proposals.cutting_plane(surrogate, count, _RADIUS)
        if centre is None or room < _THIN:
            break
        around = room / 2 * np.linalg.qr(climb.rng.normal(size=(surrogate.dimension, _AROUND // 2))).Q.T
        for step in [centre, *(centre + around), *(centre - around)]:
            climb.check_time()
            if not (trial := surrogate.probe(step)):
                return found
            reached, witness = climb.measure(trial, count)
            if reached <= count + climb.gain:
                surrogate.add(witness[None])
                break
            if step is centre or climb.best is trial:
                found = trial
            if climb.best is trial:  # It is deeper still.
                break
        else:
            if np.linalg.norm(centre) <= room:  # Otherwise a curved cell may widen further on.
                break
        # A linearisation that is not exact is best at the latest centre.
        probe = found or probe
    return found
