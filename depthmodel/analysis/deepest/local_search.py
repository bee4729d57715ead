"""The state of one local search for the deepest candidate: its incumbent and its witnesses.

Every move takes a `LocalSearch`, and hands the candidates that it finds to `LocalSearch.try_candidate`. That
method bounds a candidate's count by ever more costly means: first by the known witnesses, then by a fast
solve, then by a fuller one. It stops as soon as the candidate is shown to be no improvement. The witness of
each solve is kept, since it bounds the counts of all later candidates. The *tightest* witnesses at a
candidate are the known ones along which its count is least.

The class also builds the linear models that several moves use, and keeps the latest of each kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import DeadlinePassed, DeclaredCandidate, SearchContext
from depthmodel.analysis.deepest.estimating_equation import EstimatingEquation
from depthmodel.analysis.deepest.linearisation import Linearisation, is_large
from depthmodel.analysis.deepest.secants import SecantModel
from depthmodel.analysis.final_solve import seconds_until
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

# An ascent makes at most this many proposals, by effort, so that a long run of small gains comes to an end.
_MAX_PROPOSALS = {"fast": 150, "normal": 500, "thorough": 3000}
# An ascent ends after this many failed proposals in a row. A failure is useful too, since it adds a witness.
_BASE_FAILURES = 12
# It allows this many more failures for each dimension of the steps.
_FAILURES_PER_DIMENSION = 2
# A linear model starts with up to this many witnesses, to limit the steps on all sides of its base.
_BASE_WITNESSES = 40
# It gets this many more for each dimension of its steps.
_WITNESSES_PER_DIMENSION = 6
# In a large problem, this many of the tightest witnesses choose the few steps that are linearised.
_WITNESSES_FOR_STEPS = 64
# In a large problem, a robust fit looks for outliers along this many of the tightest witnesses.
_WITNESSES_FOR_OUTLIERS = 4
# A smooth depth must rise by more than this to count as improved. It would otherwise creep upwards for ever.
_MIN_SMOOTH_GAIN = 1e-4
# With directions of up to this dimension, a proof is about as cheap as a search.
_MAX_PROOF_DIMENSION = 4
# With directions of up to this dimension, a proof is so cheap that no fast search comes before it.
_MAX_DIRECT_PROOF_DIMENSION = 2


class ScoredCandidate(NamedTuple):
    """A plain candidate with the least count that is known for it, which bounds its true count from above."""

    count_bound: float
    candidate: Any


class LocalSearch:
    """One local search, which improves on an incumbent and collects witnesses as it goes.

    Parameters
    ----------
    context : SearchContext
    incumbent : ScoredCandidate
    witnesses : ndarray
        The flat directions that are known so far, one per row.
    seed : list of int
    refresh_bar : callable, optional
        It is called often, to keep the clock of a progress bar running.

    Attributes
    ----------
    incumbent : ScoredCandidate
        The deepest candidate so far.
    best : DeclaredCandidate
        The same candidate with its problem.
    improvements : list of ScoredCandidate
        Each new incumbent, in turn.
    witnesses : ndarray
        The given witnesses, and after them the new ones.
    min_gain : float
        A count is an improvement only if it is higher by more than this.
    has_moved : bool
        Whether a change of the candidate was seen to change the problem. The moves set it too. If it stays
        false, `deepest` warns that the search could not move.
    notes : set of str
        What the search left out because of the problem's size, for the user to read.
    """

    def __init__(
        self,
        context: SearchContext,
        incumbent: ScoredCandidate,
        witnesses: Array,
        seed: list[int],
        refresh_bar: Callable | None = None,
    ) -> None:
        self.context = context
        self.settings = context.depth.settings
        self.rng = np.random.default_rng(seed)
        self.incumbent = incumbent
        self.best = DeclaredCandidate(context, incumbent.candidate)
        self.improvements: list[ScoredCandidate] = []
        self.witnesses = witnesses
        self.has_moved = False
        self.notes: set[str] = set()
        self._refresh_bar = refresh_bar
        self._linearisation: Linearisation | None = None
        self._equation: EstimatingEquation | None = None
        self._secants: SecantModel | None = None
        if self.best.counts_signs:
            self.min_gain = NEGLIGIBLE * self.best.compiled.total
        else:
            self.min_gain = _MIN_SMOOTH_GAIN * self.best.compiled.total

    @property
    def best_count(self) -> float:
        """The least count that is known for the incumbent."""
        return self.incumbent.count_bound

    @property
    def has_positive_depth(self) -> bool:
        """Whether the incumbent's count is clearly above 0."""
        return self.best_count > self.min_gain

    @property
    def has_full_depth(self) -> bool:
        """Whether every sample counts for the incumbent, as at an exact fit, so that nothing is deeper."""
        return self.best.counts_signs and self.best_count >= self.best.compiled.total

    @property
    def standard_error(self) -> float:
        """Roughly the standard error of the incumbent's count. With unit weights it is the count's root."""
        compiled = self.best.compiled
        return float(np.sqrt(self.best_count * compiled.total / len(compiled.weights())))

    @property
    def max_proposals(self) -> int:
        """The most proposals that one ascent may make."""
        return _MAX_PROPOSALS[self.settings.effort]

    def note_last_proposal(self) -> None:
        """Tell the user that an ascent has used up its proposals."""
        self.notes.add("an ascent of the search ended at the most proposals that its effort allows")

    def max_failures(self, dimension: int, patience: float) -> int:
        """Return how many failed proposals in a row end an ascent whose steps have this dimension."""
        return int(patience * (_BASE_FAILURES + _FAILURES_PER_DIMENSION * dimension))

    def check_time(self) -> None:
        """Keep the progress bar's clock running, and raise `DeadlinePassed` if the deadline has passed."""
        if self._refresh_bar:
            self._refresh_bar()
        self.context.check_time()

    def try_candidate(self, trial: DeclaredCandidate, to_beat: float) -> tuple[float, Array]:
        """Bound a candidate's count from above, and make it the incumbent if it is deeper.

        The work stops once the bound is no better than `to_beat`, or after one solve if it is no better than
        the incumbent. Return the bound and its witness. The bound is minus infinity for a candidate that is
        not allowed by the space, as when it has fewer nonzeros than the start.
        """
        witness = trial.tightest_witnesses(self.witnesses, 1)[0]
        if not self.context.space.keeps(trial.candidate, self.context.start):
            return -np.inf, witness
        count = float(trial.compiled.counts(witness[None])[0])
        for stage, (method, effort) in enumerate(self._solve_stages(trial.compiled.free_dimension)):
            if count <= to_beat + self.min_gain:
                break
            result = trial.solve(witness, method=method, effort=effort)
            # A first solve that was cut short can overstate the count, and so push a better candidate out of
            # the final solves. The start is never pushed out, so there is no risk while it is the incumbent.
            if result.stopped and stage == 0 and not self._is_at_start():
                raise DeadlinePassed
            count = self.context.count_of(result)
            witness = result.direction
            self.witnesses = np.vstack([self.witnesses, witness])
            to_beat = max(to_beat, self.best_count)  # Only a new incumbent is worth a second solve.

        if count > self.best_count + self.min_gain:
            self.incumbent = ScoredCandidate(count, trial.candidate)
            self.best = trial
            self.improvements.append(self.incumbent)
            self.has_moved = True
        return count, witness

    def tighten(self, declared: DeclaredCandidate, count: float) -> float:
        """Record a lower count for a candidate if it is the incumbent, and return that count."""
        if declared is self.best and count < self.best_count:
            self.incumbent = ScoredCandidate(count, declared.candidate)
        return count

    def _is_at_start(self) -> bool:
        return np.array_equal(flattened(self.incumbent.candidate), flattened(self.context.start))

    def _solve_stages(self, dimension: int) -> list[tuple[str, str]]:
        """Return the method and the effort of each solve that a new incumbent has to pass.

        `dimension` is that of the directions. The method "auto" tries a proof, and "alternating" does not.
        """
        fast_search = ("alternating", "fast")
        normal_search = ("alternating", "normal")
        proof = ("auto", "normal")
        if self.settings.method != "alternating":
            if dimension <= _MAX_DIRECT_PROOF_DIMENSION:
                return [proof]
            if dimension <= _MAX_PROOF_DIMENSION:
                return [fast_search, proof]
        if self.settings.effort == "fast":
            return [fast_search]
        return [fast_search, normal_search]

    def find_new_witness(self, declared: DeclaredCandidate) -> Array:
        """Search for a witness of a candidate from a cold start and a new seed. Keep it, and return it."""
        result = self.context.depth.solve(
            declared.problem,
            time_limit=seconds_until(self.context.deadline),
            method="alternating",
            effort="fast",
            seed=int(self.rng.integers(2**31)),
            warm_start=False,
        )
        self.witnesses = np.vstack([self.witnesses, result.direction])
        return result.direction

    def linearise(self, base: DeclaredCandidate) -> Linearisation | None:
        """Return a linearisation around a candidate, or None if no step changes its influences.

        A large problem is linearised only along a few promising steps, and one that needs secants not at all.
        """
        self.check_time()
        if self.context.needs_secants or not base.chart().dimension:
            return None
        if self._linearisation is None or self._linearisation.base is not base:
            self._linearisation = None  # This frees the memory for the next one.
            basis = None
            if is_large(base):
                basis = self._promising_steps(base)
                if not len(basis):
                    return None
            self._linearisation = Linearisation(base, basis)
        if not self._linearisation.dimension:
            return None
        self.has_moved = True
        return self._linearisation

    def _promising_steps(self, base: DeclaredCandidate) -> Array:
        """Return a few unit steps, as rows, that should raise the counts along the tightest witnesses."""
        witnesses = base.tightest_witnesses(self.witnesses, _WITNESSES_FOR_STEPS)
        steps = self.equation_valid_at(base).steps_raising_counts(base, witnesses)
        return unit_rows(steps[steps.any(axis=1)])

    def load_witnesses(self, linearisation: Linearisation) -> None:
        """Give a linearisation the witnesses that are tightest at its base, and no others."""
        witnesses = self.witnesses_for_model(linearisation.base, linearisation.dimension)
        linearisation.clear_witnesses()
        linearisation.add_witnesses(witnesses[-linearisation.max_witnesses :])

    def witnesses_for_model(self, base: DeclaredCandidate, dimension: int) -> Array:
        """Return the first witnesses of a linear model with steps of this dimension, the best last."""
        return base.tightest_witnesses(self.witnesses, _BASE_WITNESSES + _WITNESSES_PER_DIMENSION * dimension)

    def take_secants(self, base: DeclaredCandidate, moves_only_draws: bool = False) -> SecantModel | None:
        """Return a secant model around a candidate, or None if no step changes its counts."""
        if not base.chart().dimension:
            return None
        model = SecantModel(base, self.rng, self._secants, moves_only_draws)
        if self._secants is not None and model.dimension < self._secants.dimension:
            # The last model's axes may be far too short here, so they are chosen afresh.
            model = SecantModel(base, self.rng, None, moves_only_draws)
        if not model.dimension:
            return None
        self._secants = model
        self.has_moved = True
        return model

    def new_equation(self, base: DeclaredCandidate) -> EstimatingEquation:
        """Linearise the estimating equation of a large problem around a candidate."""
        self.check_time()
        self.notes.add(
            "the problem is large, so the search's ascents moved along a few chosen steps at a time"
        )
        equation = EstimatingEquation(base, self.rng)
        self._equation = equation
        # The sensitivities are the equation's derivatives, which are zero if the problem never changes.
        self.has_moved |= bool(equation.sensitivities.any())
        if len(equation.coordinates) < equation.chart.dimension:
            self.notes.add(
                f"each of the search's robust fits changed only {len(equation.coordinates)} random "
                f"coordinates of the candidate's {equation.chart.dimension}, so the start matters"
            )
        return equation

    def equation_valid_at(self, base: DeclaredCandidate) -> EstimatingEquation:
        """Return the latest estimating equation if it is valid at a candidate, and else a new one."""
        if self._equation is not None and self._equation.is_valid_at(base):
            return self._equation
        return self.new_equation(base)

    def robust_fit(self, equation: EstimatingEquation) -> tuple[DeclaredCandidate, bool]:
        """Return the fit that solves an equation, and whether linearising again there may improve it."""
        return equation.solve(equation.base.tightest_witnesses(self.witnesses, _WITNESSES_FOR_OUTLIERS))
