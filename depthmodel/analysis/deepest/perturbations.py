"""Moves that an ascent cannot make: at random, to a row of the data, or to another piece of the space."""

import contextlib
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest import low_depth_start as shallows
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.local_search import Climb, Found
from depthmodel.analysis.deepest.refits import follow_refits, patience, random_neighbour, refitted
from depthmodel.errors import DepthError
from depthmodel.estimates import spread
from depthmodel.inputs import notices
from depthmodel.inputs.data import data as checked
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows

_NEARLY_EXACT = 1e-6  # Of the candidate: residuals this small are mere rounding.
_STEP_BACK = 1e-5  # Of the candidate: a step clear of that, over which a curved chart is still straight.
# Wandering.
_DECADES = (-2.5, 0.7)  # The lengths of random steps, up to five times the candidate.
_GLANCES = 8  # Long steps along what changes no influence, to see whether they change anything else.
# Rows, and jumps.
_MOST_ROWS = {"fast": 50, "normal": 300, "thorough": 3000}
_SHALLOW_ROWS = 10  # After so many in turn under half the best count, rows are no candidates for the notion.
_JUMP_PATIENCE = 0.3  # Of that of an ascent, since most jumps lead nowhere.
_MOST_JUMPS = 30  # At depth 0, which lasts until all the large entries of a support are right.
_MAX_DENSE = 10**7  # Entries. The influences of a matrix are outer products, which may not fit in memory.
# These put any array into the space or refuse it. A user's space need not, so rows could leave it.
_CHECKING = (
    spaces.Convex,
    spaces.Euclidean,
    spaces.Manifold,
    spaces.Nonnegative,
    spaces.Positive,
    spaces.Semidefinite,
    spaces.Simplex,
    spaces.UnitDeterminant,
)


def step_back(climb: Climb) -> None:
    """Fit again from a little way off, if the influences are mere rounding and so show no ties."""
    size = np.abs(flattened(climb.best.candidate))
    surrogate = climb.surrogate(climb.best)
    if surrogate and surrogate.reach < _NEARLY_EXACT * size.max():
        step = surrogate.to_chart @ climb.rng.normal(size=surrogate.dimension)
        candidate = surrogate.chart.move(_STEP_BACK * size.max() * step / surrogate.reach)
        if probe := climb.best.neighbour(candidate):
            follow_refits(climb, probe)


def wander(climb: Climb) -> None:
    """Try random steps until they stop helping, for what the surrogate cannot see."""
    probe, left = climb.best, patience(climb)
    while left:
        before = climb.incumbent.bound
        if (trial := random_neighbour(climb, probe, _DECADES)) and _differ(climb, trial, probe):
            count, _ = climb.measure(trial, before - 2 * climb.gain)
            probe = trial if count >= climb.incumbent.bound else probe
        left = patience(climb) if climb.incumbent.bound > before else left - 1


def is_partly_blind(climb: Climb) -> bool:
    """Tell whether the candidate acts otherwise than through the margins, as in a cone or a statistic."""
    best = climb.best
    if {"cone", "order 2"} & best.compiled.features or not (surrogate := climb.surrogate(best)):
        return True
    unseen, size = surrogate.unseen_steps, np.linalg.norm(flattened(best.candidate)) or 1
    if not len(unseen):
        return False
    # Such steps break ties by their rounding. So the margins are held, unless a slack may change them.
    margins = None if best.problem.slacks else best.compiled.margins(climb.witnesses[-_GLANCES:])
    for length in np.geomspace(size / 100, size, _GLANCES):
        step = length * unit_rows(climb.rng.normal(size=len(unseen))) @ unseen
        if (trial := best.neighbour(surrogate.chart.move(step))) and _differ(climb, trial, best, margins):
            return True
    return False


def _differ(climb: Climb, trial: Probe, probe: Probe, margins: Array | None = None) -> bool:
    """Tell whether two candidates have other counts along the latest witnesses, and note if they do."""
    recent = climb.witnesses[-_GLANCES:]
    changes = trial.compiled.counts(recent, margins) - probe.compiled.counts(recent, margins)
    differ = bool(np.abs(changes).max() > climb.gain)
    climb.has_moved |= differ
    return differ


def try_rows(climb: Climb) -> None:
    """Try the rows of any data that are shaped like the candidate. A sample counts at its own place."""
    if type(climb.search.space) not in _CHECKING or not isinstance(climb.best.candidate, np.ndarray):
        return
    for array in climb.search.depth.data:
        shallow = 0
        for tried, row in enumerate(_rows(array, climb.best.candidate)):
            if tried == _MOST_ROWS[climb.settings.effort]:
                climb.notes.add(f"the search tried only the {tried} nearest rows of the data as candidates")
                break
            climb.check_time()
            best, trial = climb.incumbent.bound, climb.best.neighbour(row)
            count = climb.measure(trial, best)[0] if trial else 0
            shallow = shallow + 1 if count <= best / 2 else 0
            if shallow == _SHALLOW_ROWS:
                break


def _rows(array: Any, candidate: Array) -> Array:
    """Return the distinct rows of an array that can stand for a candidate: near and repeated ones first."""
    with contextlib.suppress(DepthError), notices.holding():
        values = checked(array).value
        if values.ndim and values[0].size == candidate.size and np.isrealobj(values):
            rows, repeats = np.unique(values.reshape(len(values), -1), axis=0, return_counts=True)
            distances = np.linalg.norm((rows - candidate.ravel()) / spread(rows), axis=1)
            return rows[(distances / repeats).argsort(kind="stable")].reshape(-1, *candidate.shape)
    return np.zeros(0)


def jump(climb: Climb) -> None:
    """Move to another piece of the space, such as another support, and climb if it looks as good."""
    best = climb.incumbent.bound
    candidate = climb.search.space.jump(climb.best.candidate, climb.rng, _sign_statistics(climb, climb.best))
    if candidate is None or not (probe := climb.best.neighbour(candidate)):
        return
    climb.has_moved, probe = True, refitted(climb, probe)
    standard_error = climb.standard_error
    count, _ = climb.measure(probe, best - standard_error)
    if count > best - standard_error + climb.gain:
        climb.ascend(probe, count, _JUMP_PATIENCE)


def walk(climb: Climb) -> None:
    """While the depth is 0, jump on from piece to piece, wherever the influences are smaller."""
    if climb.incumbent.bound > climb.gain:
        return
    probe, pull = climb.best, _sign_statistics(climb, climb.best)
    for _ in range(_MOST_JUMPS):
        if pull is None or climb.incumbent.bound > climb.gain:
            return
        climb.check_time()
        if (candidate := climb.search.space.jump(probe.candidate, climb.rng, pull)) is None:
            return
        if trial := climb.best.neighbour(candidate):
            trial = refitted(climb, trial)
            climb.measure(trial, climb.incumbent.bound)
            if np.median(row_norms(trial.compiled.influences) - row_norms(probe.compiled.influences)) < 0:
                probe, pull = trial, _sign_statistics(climb, trial)


def restart_beyond(climb: Climb) -> None:
    """Search another piece of a curved space afresh. A jump to it lands nowhere near its best."""
    space, candidate = climb.search.space, climb.best.candidate
    beyond = None if space.chart(candidate).is_flat else space.jump(candidate, climb.rng, None)
    if beyond is None or not (probe := climb.best.neighbour(beyond)):
        return
    start = Found(climb.measure(probe, -1)[0], probe.candidate)
    other = Climb(climb.search, start, climb.witnesses, [int(climb.rng.integers(2**31))])
    other.notes = climb.notes
    follow_refits(other, other.best)
    shallows.leave(other)
    other.ascend(other.best, other.incumbent.bound)
    climb.witnesses = other.witnesses
    climb.measure(other.best, climb.incumbent.bound)


def _sign_statistics(climb: Climb, probe: Probe) -> Array | None:
    """Return a sign statistic per entry of an array candidate, whose direction comes first."""
    candidate, compiled = probe.candidate, probe.compiled
    if not isinstance(candidate, np.ndarray) or candidate.size > compiled.size:
        return None
    if climb.search.is_in_one_piece:
        return None
    if candidate.ndim > 1 and len(compiled.weights()) * compiled.size > _MAX_DENSE:
        climb.notes.add("the influences are too many to write out, so they did not guide the search's jumps")
        return None
    signs = np.sign(compiled.influences[:, : candidate.size])
    return -signs.sum(axis=0) / np.sqrt(np.abs(signs).sum(axis=0) + 1)
