"""What reductions take and give: a canonical form with its slack step and its coordinates."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.simple_sets import SimpleSet, recognise
from depthmodel.compiler.slack_budget import SlackBudget, read_slack_budget
from depthmodel.inputs.settings import Settings
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.oracles import ClosedFormOracle, CvxpyOracle, Oracle
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.solvers.slack.shared import SharedStep, SlackStep
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.utilities.array_types import Array

Outcome = TypeVar("Outcome")
ClosedForm = SimpleSet | SlackBudget


class _Itself:
    """Stands for a problem in its own cache. That cycle would keep its arrays until a garbage collection."""


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The declared problem, or one that reductions have made of it.

    Attributes
    ----------
    step : SlackStep or None
        None once the slack is fixed, or if there is none.
    root : Subproblem or None
        The declared problem, unless this is it.
    preconditioner : Coordinates or None
        None until it has been preconditioned.
    known_rays : int
        How many rays of a defending slack its directions avoid.
    inequalities : pair of ndarray, or None
        Only directions with ``inequalities[0] @ u < 0`` matter, up to the errors ``inequalities[1]``.
    ignored : ndarray or None
        The samples that a bound must not count, if a reduction has said which.
    """

    form: CanonicalForm
    step: SlackStep | None
    budget: Budget
    root: "Subproblem | None" = None
    preconditioner: Coordinates | None = None
    known_rays: int = 0
    inequalities: tuple[Array, Array] | None = None
    ignored: Array | None = None
    cache: dict[Any, Any] = field(init=False, default_factory=dict)

    def derive(self, **changes: Any) -> "Subproblem":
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
        """The extreme points of a shared slack's set."""
        return self.step.oracle if self.step else None

    @property
    def defends(self) -> bool:
        """Whether a shared slack works for the candidate."""
        return self.oracle is not None and self.form.sense == "max"

    @property
    def is_cheap(self) -> bool:
        """Whether a direction can be evaluated without CVXPY."""
        return self.step is None or self.step.convex is None

    @property
    def is_outdated(self) -> bool:
        """Whether a defending slack has shown new rays since this problem was made."""
        return self.oracle is not None and self.defends and len(self.oracle.rays) != self.known_rays

    @functools.cached_property
    def features(self) -> dict[str, str]:
        """What a proof must handle beyond a plain count, each with the words that refuse it."""
        features = self.form.objective.features | self.form.space.features
        return features | self.step.features if self.step else features

    def margins(self, directions: Array) -> Array:
        """Return the margins of admissible directions under the slack's best answer, with ties at zero."""
        margins, errors = self.form.influences.margins(directions), self.form.errors(directions)
        if self.step:
            added, error = self.step.added(directions, margins)
            margins, errors = margins + added, errors + error
        return self.form.objective.tied(margins, self.form.objective.widened(margins, errors))

    def counts(self, directions: Array) -> Array:
        """Return the count of each flat direction, once it is admissible."""
        directions = self.form.admit(directions)
        return self.form.objective.value(self.margins(directions), directions)


def cached_on_problem(function: Callable[[Subproblem], Outcome]) -> Callable[[Subproblem], Outcome]:
    """Decorate a function of a problem, so that all methods share one result."""

    @functools.wraps(function)
    def shared(problem: Subproblem) -> Outcome:
        if function not in problem.cache:
            outcome = function(problem)
            problem.cache[function] = _Itself if outcome is problem else outcome
        outcome = problem.cache[function]
        return cast(Outcome, problem) if outcome is _Itself else outcome

    return shared


def closed_form(form: CanonicalForm, settings: Settings) -> ClosedForm | None:
    """Return the slack set in closed form, if it has one and the options allow it."""
    if form.slack is None or not settings.shortcuts or settings.solver:
        return None
    if form.slack.per_sample is None:
        return recognise(form.slack)
    return (
        read_slack_budget(form.slack)
        if form.objective.ignores_scale and form.space.basis is not None
        else None
    )


def with_slack_step(
    form: CanonicalForm, budget: Budget, solver: str | None, simple: ClosedForm | None, rescale: bool = True
) -> Subproblem:
    """Return the declared problem. Its slack step is in closed form if one is given, and else by CVXPY."""
    if form.slack is None:
        return Subproblem(form, None, budget)
    if isinstance(simple, SlackBudget):
        return Subproblem(form, SlackBudgetStep(form, simple), budget)
    if simple:
        kind = SemidefiniteOracle if simple.cones else ClosedFormOracle
        return Subproblem(form, SharedStep(form, kind(form.slack, simple), None, budget), budget)
    convex = ConvexSet(form.slack, solver, rescale=rescale)
    if form.slack.per_sample is None:
        return Subproblem(form, SharedStep(form, CvxpyOracle(convex, budget), convex, budget), budget)
    return Subproblem(form, PerSampleStep(form, convex, budget), budget)
