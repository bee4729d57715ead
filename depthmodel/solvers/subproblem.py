"""`Subproblem`: a canonical form together with its slack step and its coordinates.

The driver makes the first subproblem from the compiled declaration, with `with_slack_step`. The reductions
in ``reductions/`` then turn it into simpler ones, for example with the slack fixed at a vertex or in whitened
coordinates. Each remembers the declared problem, so that its directions can be mapped back.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.simple_sets import SimpleSet, recognise_simple_set
from depthmodel.compiler.slack_budget import SlackBudget, read_slack_budget
from depthmodel.inputs.settings import Settings
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.defence import Defence, with_defence
from depthmodel.solvers.slack.oracles import ClosedFormOracle, CvxpyOracle, Oracle
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.solvers.slack.shared import SharedStep, SlackStep
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.utilities.array_types import Array

_Value = TypeVar("_Value")
# With any of these features, the directions along which a sample counts are no halfspace of the sphere.
NONLINEAR_FEATURES = {"offset", "convex constraint", "defending slack per sample"}
# This is the refusal of a method that takes none of those features.
NONLINEAR_REFUSAL = "it has an offset, a convex constraint or a defending slack per sample"


class ClosedForm(NamedTuple):
    """The sets of a form's `slack` and of its `own_slack` in closed form. One of the two can be None."""

    slack: SimpleSet | SlackBudget | None
    own_slack: SimpleSet | None


class _Itself:
    """Stands for a problem in its own cache. A reference to itself would delay the release of its arrays."""


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The declared problem, or one that reductions have made of it.

    Attributes
    ----------
    step : SlackStep or None
        The slack step. It is None once the slack is fixed, or if there is no slack.
    budget : Budget
        The limits on the time and the work of the solve. This has nothing to do with a slack budget.
    root : Subproblem or None
        The declared problem, or None if this is the declared problem.
    preconditioner : Coordinates or None
        The coordinates in which methods work. They are None until the problem is preconditioned.
    known_rays : int
        A defending slack makes every sample count along some directions, which `AvoidRays` cuts off. This is
        how many rays of the slack set it knew at that time.
    inequalities : pair of ndarray, or None
        Some rows ``A`` and their error bounds. `SplitByVertex` sets them for a part in which only the
        directions with ``A @ u < 0`` matter, such as those for which one vertex is the best slack.
    ignored : ndarray or None
        A reduction marks here the samples that it could not represent precisely. No bound may count them.
    defence : Defence or None
        Chooses the samples' own slacks under ``"max"``, after the `step` has chosen the shared one.
    """

    form: CanonicalForm
    step: SlackStep | None
    budget: Budget
    root: "Subproblem | None" = None
    preconditioner: Coordinates | None = None
    known_rays: int = 0
    inequalities: tuple[Array, Array] | None = None
    ignored: Array | None = None
    defence: Defence | None = None
    cache: dict[Any, Any] = field(init=False, default_factory=dict)

    def with_changes(self, **changes: Any) -> "Subproblem":
        """Return a changed copy, which remembers the declared problem."""
        return replace(self, root=self.declared, **changes)

    @property
    def declared(self) -> "Subproblem":
        """The problem before any reduction."""
        return self.root or self

    @property
    def coordinates(self) -> Coordinates:
        """The coordinates of a preconditioned problem."""
        assert self.preconditioner is not None
        return self.preconditioner

    def lift(self, directions: Array) -> Array:
        """Map directions back to the declared problem."""
        return self.coordinates.lift(directions)

    @property
    def oracle(self) -> Oracle | None:
        """The oracle of a shared slack's set, or None without a shared slack."""
        return self.step.oracle if self.step else None

    @property
    def defends(self) -> bool:
        """Whether the problem has a shared slack under ``slack="max"``."""
        return self.oracle is not None and self.form.sense == "max"

    @property
    def is_cheap(self) -> bool:
        """Whether a direction can be evaluated without CVXPY."""
        # A step holds a CVXPY model of the slack set in `convex` only if it has no closed form.
        return not any(part and part.convex for part in (self.step, self.defence))

    @property
    def is_outdated(self) -> bool:
        """Whether the oracle has found more rays of a defending slack's set since this problem was made."""
        return self.oracle is not None and self.defends and len(self.oracle.rays) != self.known_rays

    @functools.cached_property
    def features(self) -> dict[str, str]:
        """What a proof must handle beyond a plain count. Each feature maps to a refusal that names it."""
        features = self.form.objective.features | self.form.space.features
        if self.step:
            features |= self.step.features
        if self.defence:
            features |= self.defence.features
        return features

    def margins(self, directions: Array) -> Array:
        """Return the margins of admissible directions, each under its best slack and with ties at zero."""
        margins = self.form.influences.margins(directions)
        errors = self.form.errors(directions)
        if self.step:
            slack_margins, slack_errors = self.step.added_margins(directions, margins)
            margins = margins + slack_margins
            errors = errors + slack_errors
        if self.defence:
            _, margins, errors = self.defence.defend(directions, margins, errors)
        return self.form.objective.with_exact_ties(
            margins, self.form.objective.tie_tolerances(margins, errors)
        )

    def counts(self, directions: Array) -> Array:
        """Return the count of each flat direction, once it is admissible."""
        directions = self.form.admit(directions)
        return self.form.objective.value(self.margins(directions), directions)


def cached_on_problem(function: Callable[[Subproblem], _Value]) -> Callable[[Subproblem], _Value]:
    """Decorate a function of a problem, so that it runs once and all methods share its value."""

    @functools.wraps(function)
    def cached(problem: Subproblem) -> _Value:
        # The key is the decorated function, since pickle can find only that by its name.
        if cached not in problem.cache:
            value = function(problem)
            problem.cache[cached] = _Itself if value is problem else value
        if problem.cache[cached] is _Itself:
            return cast(_Value, problem)
        return problem.cache[cached]

    return cached


def closed_form(form: CanonicalForm, settings: Settings) -> ClosedForm | None:
    """Return the slack set in closed form, if it has one.

    The user can forbid that with ``shortcuts=False``, or by naming a CVXPY solver.
    """
    if not settings.shortcuts or settings.solver:
        return None
    simple: SimpleSet | SlackBudget | None = None
    if form.slack and form.slack.per_sample is None:
        simple = recognise_simple_set(form.slack)
    elif form.slack and form.objective.depends_only_on_signs and form.space.basis is not None:
        simple = read_slack_budget(form.slack)
    own = None
    if form.own_slack:
        own = recognise_simple_set(form.own_slack)
    if simple or own:
        return ClosedForm(simple, own)
    return None


def with_slack_step(
    form: CanonicalForm, budget: Budget, solver: str | None, simple: ClosedForm | None, rescale: bool = True
) -> Subproblem:
    """Return the declared problem with its slack step and its defence.

    They use the closed form `simple` if that is given. Otherwise they call CVXPY, with `solver` first, and if
    `rescale` is true in units in which the slack's entries are about 1.
    """
    simple = simple or ClosedForm(None, None)
    defence = None
    if form.own_slack:
        form, defence = with_defence(form, budget, solver, simple.own_slack, rescale)
    return Subproblem(form, _slack_step(form, budget, solver, simple.slack, rescale), budget, defence=defence)


def _slack_step(
    form: CanonicalForm,
    budget: Budget,
    solver: str | None,
    simple: SimpleSet | SlackBudget | None,
    rescale: bool,
) -> SlackStep | None:
    if form.slack is None:
        return None
    if isinstance(simple, SlackBudget):
        return SlackBudgetStep(form, simple)
    if simple:
        # The only cones that a simple set can have are semidefinite ones.
        oracle_class = SemidefiniteOracle if simple.cones else ClosedFormOracle
        return SharedStep(form, oracle_class(form.slack, simple), budget)
    convex = ConvexSet(form.slack, solver, rescale=rescale)
    if form.slack.per_sample is None:
        return SharedStep(form, CvxpyOracle(convex, budget), budget)
    return PerSampleStep(form, convex, budget)
