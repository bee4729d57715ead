"""`calibrated`: a depth whose deepest candidate is the true parameter of any model that can be simulated.

A plain depth asks that every halfspace through the origin hold half of the influences. For a skewed model
that is false even at the truth. A calibrated depth asks instead that each halfspace hold the same share of
the data's influences as of the model's.

It *pools* the data's influences with the negated influences of samples drawn at the candidate, and gives each
side half of the weight. Along a direction, let ``p`` and ``q`` be the shares of positive margins in the data
and in the model. The pooled count is then ``(p + 1 - q) / 2``, so its least value is 1/2 less half of the
largest gap between the two. The pooled problem is an ordinary weighted count.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.lowering import lower
from depthmodel.errors import DeclarationError, DepthError, InputError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.data import Data
from depthmodel.inputs.labels import order_of
from depthmodel.inputs.options import whole_number
from depthmodel.inputs.samplers import check_draw, draw_data
from depthmodel.inputs.stored_values import record_guess, repeated_as_stored
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner
from depthmodel.language.objective import Depth
from depthmodel.phi import HalfIndicator, counts_signs
from depthmodel.problem.problem import Notion, Problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import ArrayLayout
from depthmodel.utilities.tolerances import NEGLIGIBLE

# A discrepancy is tested at these margins, and at their negatives.
_TEST_MARGINS = np.geomspace(1e-6, 1e6, 25)
# A test by sign flips gives this reason when it refuses a calibrated depth.
_ASYMMETRY_REASON = "the data are pooled with samples from the model"


def calibrated(notion: Notion, sampler: Callable[..., object], *, draws: int = 5, seed: int = 0) -> Notion:
    r"""Turn a notion into one under which the true parameter of a model has depth 1/2.

    With :math:`P` the data's distribution and :math:`Q` that of the samples drawn at the candidate, and with
    a tie counted as one half, the depth is

    .. math:: \frac12 - \frac12 \max_{\|v\| = 1}
        \big|P(\langle v, g \rangle > 0) - Q(\langle v, g \rangle > 0)\big|

    Parameters
    ----------
    notion : callable
        Its influences ``g`` must be the same function of each sample in every data set. It can have no slack,
        offset, curvature, statistic or ``cp.Parameter``, and only equalities with zero on its directions.
    sampler : callable
        ``sampler(candidate, rng)`` returns data from the model: an array, or a tuple with one for each of the
        notion's arrays. They may have more or fewer rows than the data, unless there are case weights.
    draws : int
        How many times the sampler is called for each candidate.
    seed : int
        Every candidate gets the same random numbers, so the depth is one fixed function of the candidate.

    Returns
    -------
    callable
        A notion with the same arguments, candidate and space. The rows of its problem are the data's, and
        then those of each draw.

    Examples
    --------
    The plain depth of an exponential mean prefers the median of the sample, which is lower.

    >>> x = np.random.default_rng(1).exponential(2, 500)
    >>> notion = dm.calibrated(dm.catalog.halfspace, lambda mean, rng: rng.exponential(mean, 500))
    >>> [round(dm.catalog.halfspace(mean, x).solve(), 2) for mean in (1.4, 2)]
    [0.48, 0.36]
    >>> [round(notion(mean, x).solve(), 2) for mean in (1.4, 2)]
    [0.44, 0.5]
    """
    if not callable(notion):
        raise InputError(f"The notion is {notion!r:.60}. Pass a function, such as dm.catalog.halfspace.")
    if not callable(sampler):
        raise InputError(f"The sampler is {sampler!r:.60}. Pass a function of a candidate and a generator.")
    return _CalibratedNotion(notion, sampler, whole_number(draws, "draws", 1), whole_number(seed, "seed", 0))


class _CalibratedNotion:
    """What `calibrated` returns. It is a class and not a closure so that it can be sent to a worker."""

    def __init__(self, notion: Notion, sampler: Callable[..., object], draws: int, seed: int) -> None:
        self.__wrapped__ = notion  # The analyses read the notion's keywords through this name.
        self.sampler = sampler
        self.draws = draws
        self.seed = seed

    def __repr__(self) -> str:
        name = getattr(inspect.unwrap(self), "__name__", "notion")
        return f"calibrated({name}, draws={self.draws}, seed={self.seed})"

    def __call__(self, candidate: Any, *data: Any, **options: Any) -> Problem:
        declare = functools.partial(_declare, self.__wrapped__, candidate, options)
        observed = declare(data)
        draws = []
        for seed in np.random.SeedSequence(self.seed).spawn(self.draws):
            try:
                drawn = draw_data(self.sampler, candidate, np.random.default_rng(seed), data)
            except (ValueError, ArithmeticError) as error:
                # The search for the deepest candidate can then pass over one that is outside the model.
                raise InputError(f"The sampler fails at this candidate: {error}") from error
            check_draw(drawn, data)
            draws.append(drawn)
        return CalibratedProblem(observed, draws, declare)


class _Side(NamedTuple):
    """The problem of one data set, observed or drawn, with its canonical form."""

    problem: Problem
    form: CanonicalForm


def _declare(notion: Notion, candidate: Any, options: dict[str, Any], data: tuple) -> _Side:
    """Declare and lower the problem of one data set, if it can be pooled."""
    problem = notion(candidate, *data, **options)
    if not isinstance(problem, Problem):
        raise InputError(f"The notion returned {problem!r:.60}. It must return an unsolved dm.Problem.")
    problem = problem.with_fixed_subgradients
    _check_objective(problem)
    form = lower(problem.declaration)
    _check_directions(form)
    return _Side(problem, form)


class CalibratedProblem(Problem):
    """The pooled problem of the `observed` data and of the `draws`, in the directions of the former.

    `declare` gives the problem of any data at the same candidate.
    """

    def __init__(self, observed: _Side, draws: list[tuple], declare: Callable[[tuple], _Side]) -> None:
        self._observed = observed
        self._draws = draws
        self._declare = declare
        try:
            simulated = [declare(drawn) for drawn in draws]
        except DepthError as error:
            raise InputError(f"The notion refuses the data that the sampler drew: {error}") from error
        for side in simulated:
            _check_same_directions(observed, side)
        sides = [observed, *simulated]
        self._simulated = simulated
        problem, form = observed

        # The data keep the weight that they have in the plain depth, and the draws share as much again.
        weights = [form.weights]
        weights += [side.form.weights * form.total / side.form.total / len(draws) for side in simulated]
        phi = problem.objective.phi
        if counts_signs(phi):
            # An influence of zero would otherwise count on both sides, and reward the candidate that has it.
            phi = HalfIndicator()
        margin = _margin_of(_pooled_influences(sides), problem.declaration.directions, form.entry_labels)
        super().__init__(
            Depth(margin, phi, weights=np.concatenate(weights)),
            problem.constraints,
            details=problem.details,
            candidate=problem.candidate,
            space=problem.space,
            asymmetry=_ASYMMETRY_REASON,
        )

        uncertain_rows = []
        first_row = 0
        for side in sides:
            uncertain_rows += [first_row + row for row in side.form.uncertain_rows]
            first_row += len(side.form.weights)
        self._declaration = replace(
            self._declaration,
            notes=[note for note in form.notes if note != problem.skewness_note],
            warnings=form.warnings,
            uncertain_rows=uncertain_rows,
            printed_names=problem.declaration.printed_names,
        )

    @property
    def is_calibrated(self) -> bool:
        """True."""
        return True

    def with_draws_of(self, other: Problem) -> Problem:
        """Return this candidate's problem with the samples that were drawn for another candidate."""
        assert isinstance(other, CalibratedProblem)
        return CalibratedProblem(self._observed, other._draws, self._declare)

    @property
    def observed(self) -> Problem:
        """The problem of the data alone."""
        return self._observed.problem

    def resampled_weights(self, weights: Array, multiplicities: Array) -> Array:
        """Resample the simulated rows with the data, and leave each side its half of the weight.

        Sample i of each draw goes with sample i of the data, since a sampler may keep the data's covariates.
        This also puts the noise of the simulation into a bootstrap.
        """
        problem, form = self._observed
        parts = [problem.resampled_weights(form.weights, multiplicities) / 2]
        for problem, form in self._simulated:
            scores = problem.objective.scores
            n_drawn = len(form.weights) if scores is None else scores.n_samples
            partners = np.arange(n_drawn) % multiplicities.shape[1]
            part = problem.resampled_weights(form.weights, multiplicities[:, partners])
            parts.append(part / (2 * len(self._simulated)))
        return np.hstack(parts)


def _refuse(cause: str) -> DeclarationError:
    return DeclarationError(f"dm.calibrated cannot pool this notion with simulated data: {cause}.")


def _check_objective(problem: Problem) -> None:
    """Refuse a depth unless it is a mean over samples, in which a negated influence counts the other way."""
    objective = problem.objective
    if problem.slacks:
        raise _refuse("it has a slack. Calibrate the depth without the penalty or the constraint")
    if objective.curvature is not None:
        raise _refuse("it has the curvature of order 2, which does not follow a sign. Use order 1")
    if objective.statistic is not None:
        raise _refuse("it has a statistic, which is no mean over the samples. Use a count")
    if problem.declaration.has_offset:
        raise _refuse("it has an offset, which does not follow a sign. Leave the offset out")
    if problem.declaration.parameters:
        raise _refuse("it has a cp.Parameter, which the sampler would not follow. Pass the number instead")
    if not np.allclose(objective.phi(_TEST_MARGINS) + objective.phi(-_TEST_MARGINS), 1, 0, NEGLIGIBLE):
        raise _refuse("its phi does not have phi(t) + phi(-t) == 1. Use the indicator or a sigmoid")


def _check_directions(form: CanonicalForm) -> None:
    """Refuse a set of directions over which the pooled count would not measure the largest gap."""
    if len(form.space.cone):
        raise _refuse(
            "its directions lie in a cone, and so see a gap of only one sign. Drop the inequalities"
        )
    if form.space.is_restricted:
        raise _refuse(
            "its directions have a convex constraint, and so may see a gap of only one sign. Drop it"
        )
    if form.guesses.has_rounded_frame:
        raise _refuse("its frame was typed with few digits. Compute the influences from Direction.point")


def _check_same_directions(observed_side: _Side, simulated_side: _Side) -> None:
    """Refuse a simulated problem unless the entries of its directions mean what those of the data's do."""
    observed, observed_form = observed_side
    simulated, form = simulated_side
    shapes = [[direction.shape for direction in problem.directions] for problem in (observed, simulated)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The data give directions of the shapes {shapes[0]}, but the sampler's draw gives {shapes[1]}. "
            "Draw arrays with the columns of the data."
        )
    is_reordered = not _are_equal(observed.candidate, simulated.candidate)
    for our_labels, their_labels in zip(observed_form.entry_labels.values(), form.entry_labels.values()):
        for ours, theirs in zip(our_labels, their_labels):
            is_reordered |= order_of(theirs, ours, "the sampler's draw and the data") is not None
    if is_reordered:
        raise InputError(
            "The notion reads the candidate differently beside the sampler's draw than beside the data. Give "
            "the candidate, the data and the draw their columns in one order."
        )
    # Two subspaces of one dimension are the same if a random vector of the one lies in the other.
    inside = observed_form.space.project(np.random.default_rng(0).normal(size=(1, form.space.size)))
    is_inside = (
        np.abs(form.space.project(inside) - inside).max() <= np.sqrt(NEGLIGIBLE) * np.abs(inside).max()
    )
    if form.space.dimension != observed_form.space.dimension or not is_inside:
        raise _refuse("its directions depend on the data. Let them depend on the candidate alone")


def _are_equal(first: Any, second: Any) -> bool:
    """Tell whether two recorded candidates agree, apart from tiny entries that a notion has set to zero."""
    if isinstance(first, tuple | list):
        return all(map(_are_equal, first, second))
    if not isinstance(first, np.ndarray) or first is second:
        return True
    return bool(np.allclose(first, second, 0, np.sqrt(NEGLIGIBLE) * np.abs(first).max(initial=0)))


def _rests_on_guess(form: CanonicalForm) -> bool:
    guesses = form.guesses
    return guesses.has_merged_entries or guesses.has_noisy_rows or guesses.has_noisy_direction


def _pooled_influences(sides: list[_Side]) -> Data:
    """Return the pooled influences. Any guess about rounding is recorded, so that a solve can check it."""
    pooled = _stacked([side.form for side in sides])
    if not any(_rests_on_guess(side.form) for side in sides):
        return pooled
    stored = _stacked([lower(side.problem.declaration, as_stored=True) for side in sides])
    return record_guess(stored, pooled)


def _stacked(forms: list[CanonicalForm]) -> Data:
    """Stack the influences of the first form and the negated ones of the others, with their error bounds."""
    size = forms[0].influences.size
    check_size((max(sum(len(form.weights) for form in forms), size), size), "The array of pooled influences")
    values = [form.influences.dense() for form in forms]
    errors = [form.influences.entry_errors() for form in forms]
    signed = np.vstack([values[0], -np.vstack(values[1:])])
    return Data(signed, 0.0, np.vstack(errors), (None, None), "the pooled influences")


def _margin_of(influences: Data, directions: list[Direction], labels: dict[int, list[Any]]) -> Margin:
    """Return the margin of flat influences, by cutting them into the shapes of the directions."""
    layout = DirectionLayout(directions)
    margin = Margin(())
    for direction in directions:
        parts = []
        for part, tangent in enumerate(direction.tangent_spaces):
            block = influences[:, layout.slices[direction.id, part]]
            parts.append(_restore(block, tangent.layout, labels.get(direction.id)))
        margin += inner(direction, parts if direction.is_product else parts[0])
    return margin


@repeated_as_stored
def _restore(block: Data, layout: ArrayLayout, labels: list[Any] | None) -> Data:
    """Give each flat row the shape of a direction, and the `labels` of its axes if there are any."""
    values = layout.restore(block.value)
    # For a complex direction, this joins the errors of the real and the imaginary part.
    errors = np.abs(layout.restore(block.error))
    return Data(values, 0.0, errors, (None, *(labels or [None] * (values.ndim - 1))), block.name)
