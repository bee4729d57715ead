"""One climb: propose what the known witnesses allow, solve it, and learn its witness."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest import proposals
from depthmodel.analysis.deepest.declared_candidate import OutOfTime, Probe, Search
from depthmodel.analysis.deepest.estimating_equation import EstimatingEquation
from depthmodel.analysis.deepest.linearisation import Surrogate, is_large
from depthmodel.analysis.deepest.ties import Ties
from depthmodel.analysis.final_solve import seconds_until
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

# An ascent.
_MOST_TRIES = {"fast": 150, "normal": 500, "thorough": 3000}  # Proposals, so that small gains come to an end.
_PATIENCE, _PATIENCE_PER_DIMENSION = 12, 2  # Failed proposals in a row. Each adds a witness to the surrogate.
_WITNESSES, _WITNESSES_PER_DIMENSION = 40, 6  # In a new surrogate: enough to enclose its base.
_STEERING_WITNESSES = 64  # The tightest ones, which choose the few steps of a large problem's surrogate.
_WEIGHING_WITNESSES = 4  # The tightest ones, along which its robust fits look for outliers.
_SMOOTH_GAIN = 1e-4  # The least gain in a smooth depth, which would otherwise creep upwards for ever.
_PROVEN_DIMENSION = 4  # Up to here a proof is about as cheap as a search.
# The trust region, in the surrogate's units. It doubles at a success, and shrinks more slowly at a failure.
_FIRST_RADIUS = 0.5  # The first steps change a typical influence by half of its size.
_LARGEST_RADIUS = 4.0  # A linearisation is seldom good further out.
_SHRINKAGE = 0.75  # One failure says little, since it may only have lacked a witness.
# A proposal.
_MARGINS_AT_ONCE, _FEWEST_STEPS, _MOST_STEPS = 1e5, 30, 400  # To predict, at about the cost of a solve.
_FAR_TIES = {"flat": 1e6, "curved": 2}  # The radius of every third draw of ties, as far as a chart is good.


class Found(NamedTuple):
    """A candidate and the least count that is known for it."""

    bound: float
    candidate: Any


class Climb:
    """Climbs from the incumbent. `found` lists each improvement, and `witnesses` grows as it goes.

    Attributes
    ----------
    best : Probe
        That of the incumbent.
    gain : float
        The least rise of a count that is an improvement.
    has_moved : bool
        Whether any other candidate was seen to have another problem.
    notes : set of str
        What it left out because of the problem's size, for the user to read.
    """

    def __init__(
        self,
        search: Search,
        incumbent: Found,
        witnesses: Array,
        seed: list[int],
        tick: Callable | None = None,
    ) -> None:
        self.search, self.settings, self.rng = search, search.depth.settings, np.random.default_rng(seed)
        self.incumbent, self.found, self.witnesses, self._tick = incumbent, list[Found](), witnesses, tick
        self.best, self.has_moved = Probe(search, incumbent.candidate), False
        self.notes = set[str]()
        self._latest: Surrogate | None = None
        self._equation: EstimatingEquation | None = None
        self.gain = (NEGLIGIBLE if self.best.is_counting else _SMOOTH_GAIN) * self.best.compiled.total

    @property
    def is_at_top(self) -> bool:
        """Whether every sample counts for the incumbent, as at an exact fit."""
        return self.best.is_counting and self.incumbent.bound >= self.best.compiled.total

    @property
    def standard_error(self) -> float:
        """About how much the incumbent's count would vary from sample to sample."""
        compiled = self.best.compiled
        return float(np.sqrt(self.incumbent.bound * compiled.total / len(compiled.weights())))

    def check_time(self) -> None:
        """Keep the progress bar's clock running, and raise `OutOfTime` past the deadline."""
        if self._tick:
            self._tick()
        self.search.check_time()

    def witness(self, probe: Probe) -> Array:
        """Search for a new witness of a candidate, from a seed of its own."""
        seconds, seed = seconds_until(self.search.deadline), int(self.rng.integers(2**31))
        settings = {"method": "alternating", "effort": "fast", "seed": seed, "warm_start": False}
        witness = self.search.depth.solve(probe.problem, time_limit=seconds, **settings).direction
        self.witnesses = np.vstack([self.witnesses, witness])
        return witness

    def surrogate(self, probe: Probe) -> Surrogate | None:
        """Linearise around a candidate, unless no step changes its influences."""
        self.check_time()
        if not self.search.space.chart(probe.candidate).dimension:
            return None
        if self._latest is None or self._latest.base is not probe:
            self._latest = None  # This frees its memory for the next.
            basis = self._promising_steps(probe) if is_large(probe) else None
            if basis is not None and not len(basis):
                return None
            self._latest = Surrogate(probe, basis)
        surrogate = self._latest
        self.has_moved |= surrogate.dimension > 0
        return surrogate if surrogate.dimension else None

    def equation(self, probe: Probe) -> EstimatingEquation:
        """Linearise the estimating equation of a large problem around a candidate."""
        self.check_time()
        self.notes.add(
            "the problem is large, so the search's ascents moved along a few chosen steps at a time"
        )
        self._equation = equation = EstimatingEquation(probe, self.rng)
        self.has_moved |= bool(equation.sensitivities.any())
        if len(equation.coordinates) < equation.chart.dimension:
            self.notes.add(
                f"each of the search's robust fits changed only {len(equation.coordinates)} random "
                f"coordinates of the candidate's {equation.chart.dimension}, so the start matters"
            )
        return equation

    def robust_fit(self, equation: EstimatingEquation) -> tuple[Probe, bool]:
        """Solve a linearised equation. Return the fit, and whether a new linearisation may improve it."""
        return equation.solve(equation.base.tightest(self.witnesses, _WEIGHING_WITNESSES))

    def equation_for(self, probe: Probe) -> EstimatingEquation:
        """Return the latest linearised equation if it holds at a candidate, and else a new one."""
        if self._equation is not None and self._equation.holds_at(probe):
            return self._equation
        return self.equation(probe)

    def _promising_steps(self, probe: Probe) -> Array:
        """Return a few steps against the witnesses of a candidate."""
        witnesses = probe.tightest(self.witnesses, _STEERING_WITNESSES)
        steps = self.equation_for(probe).steps_against(probe, witnesses)
        return unit_rows(steps[steps.any(axis=1)])

    def recall(self, surrogate: Surrogate) -> None:
        """Give a surrogate the witnesses that are tightest at its base, and no others."""
        limit = _WITNESSES + _WITNESSES_PER_DIMENSION * surrogate.dimension
        surrogate.forget()
        surrogate.add(surrogate.base.tightest(self.witnesses, min(limit, surrogate.capacity)))

    def ascend(self, probe: Probe, count: float, patience: float = 1.0) -> None:
        """Move to deeper candidates within a trust region, with a new surrogate at each."""
        radius = _FIRST_RADIUS
        tries = 0
        while not self.is_at_top and (surrogate := self.surrogate(probe)):
            dimension = surrogate.dimension
            self.recall(surrogate)
            ties = None
            if probe.is_counting and not surrogate.is_restricted:
                ties = Ties(surrogate)
            for attempt in range(int(patience * (_PATIENCE + _PATIENCE_PER_DIMENSION * dimension))):
                self.check_time()
                tries += 1
                if tries > _MOST_TRIES[self.settings.effort]:
                    self.notes.add(
                        "an ascent of the search ended at the most proposals that its effort allows"
                    )
                    return
                # A later witness can show that the base is shallower than its own solve said.
                count = min(count, surrogate.counts(np.zeros((1, dimension)))[0])
                if probe is self.best and count < self.incumbent.bound:
                    self.incumbent = Found(count, probe.candidate)
                if trial := self._propose(surrogate, ties, count, radius, attempt):
                    reached, witness = self.measure(trial, count)
                    if reached > count + self.gain:
                        probe, count, radius = trial, reached, min(2 * radius, _LARGEST_RADIUS)
                        break
                    surrogate.add(witness[None])
                radius = max(_SHRINKAGE * radius, 1 / len(surrogate.influences))
            else:
                return

    def _propose(
        self, surrogate: Surrogate, ties: Ties | None, count: float, radius: float, attempt: int
    ) -> Probe | None:
        """Return the candidate that the surrogate rates highest, if it rates any above `count`."""
        to_beat = count + self.gain
        if attempt == 0:
            # An ascent that opens with a robust fit stops short less often.
            refitted = proposals.refit(surrogate)
            if surrogate.counts(refitted[None])[0] > to_beat:
                return surrogate.probe(refitted)
        batch = int(np.clip(_MARGINS_AT_ONCE // len(surrogate.influences), _FEWEST_STEPS, _MOST_STEPS))
        steps = proposals.scatter(surrogate, np.zeros(surrogate.dimension), radius, batch // 2, self.rng)
        if surrogate.base.is_counting:
            step = proposals.cutting_plane(surrogate, to_beat, radius / surrogate.dimension**0.5)[0]
            if step is not None:
                around = proposals.scatter(surrogate, step, radius / 10, batch // 4, self.rng)
                steps = np.vstack([steps, step, step / 2, step / 4, around])
        declarations: list[Callable[[], Probe | None]] = [partial(surrogate.probe, step) for step in steps]
        if attempt % 3 == 0:
            radius = _FAR_TIES["flat" if surrogate.chart.is_flat else "curved"]
        if ties is not None and len(ties.normals):
            chosen, tied = ties.draw(radius, batch, self.rng)
            steps = np.vstack([steps, tied])
            declarations += [partial(ties.reach, *pair) for pair in zip(chosen, tied)]
        counts = surrogate.counts(steps, to_beat)
        best = np.lexsort((np.linalg.norm(steps, axis=1), -counts))[0]  # The shortest of the deepest.
        return declarations[best]() if counts[best] > to_beat else None

    def measure(self, probe: Probe, to_beat: float) -> tuple[float, Array]:
        """Bound a candidate's count, working only as long as it could still beat `to_beat`."""
        witness = probe.tightest(self.witnesses, 1)[0]
        if not self.search.space.keeps(probe.candidate, self.search.start):
            return -np.inf, witness
        count = float(probe.compiled.counts(witness[None])[0])
        for stage, (method, effort) in enumerate(self._stages(probe.compiled.free_dimension)):
            if count <= to_beat + self.gain:
                break
            result = probe.solve(witness, method=method, effort=effort)
            # A solve that was cut short can overstate the count, and so displace a better finalist.
            # The start is never displaced, so while it leads, the final solve can judge this candidate.
            if result.stopped and stage == 0 and not self._is_at_start():
                raise OutOfTime
            count, witness = result.count, result.direction
            self.witnesses = np.vstack([self.witnesses, witness])
            to_beat = max(to_beat, self.incumbent.bound)  # Only a new incumbent is worth a second solve.
        if count > self.incumbent.bound + self.gain:
            self.incumbent, self.best = Found(count, probe.candidate), probe
            self.found.append(self.incumbent)
            self.has_moved = True
        return count, witness

    def _is_at_start(self) -> bool:
        return np.array_equal(flattened(self.incumbent.candidate), flattened(self.search.start))

    def _stages(self, dimension: int) -> list[tuple[str, str]]:
        """Return the method and the effort of the solves that a candidate has to survive."""
        glance, search, proof = ("alternating", "fast"), ("alternating", "normal"), ("auto", "normal")
        if dimension <= _PROVEN_DIMENSION and self.settings.method != "alternating":
            return [proof] if dimension <= 2 else [glance, proof]
        return [glance] if self.settings.effort == "fast" else [glance, search]
