"""Read the user's start: its plain arrays, its labels, and the space that the search moves in.

`deepest` calls `read_start` once. A problem from the catalogue records its candidate, cleaned of rounding
errors, and the space of that candidate. The search uses both if it can. But a user's notion may be a
*wrapper* that transforms its argument and then calls another notion, as in
``lambda b, X: catalog.halfspace(np.exp(b), X)``. The recorded candidate and space then describe the wrong
parameter.

A wrapper is detected by experiment. Given the recorded candidate, the notion must declare the same problem
again, both at the start and at a point nearby. If the record cannot be used and the user has passed no space,
the space is inferred from the manifolds of the problem's directions.
"""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.candidates import are_close, flattened, in_column_order, map_parts, with_labels_of
from depthmodel.analysis.deepest.declared_candidate import SearchContext
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.errors import DepthError
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import convert
from depthmodel.problem.problem import Problem
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# Cleaning a candidate that is already clean may change it, and the numbers of its problem, by this share.
_CLEANING_RTOL = 1e-6
# Two successive changes of a candidate that agree to this share are systematic, and not rounding noise.
_REPEATED_CHANGE_RTOL = 0.01
# Two problems are compared along this many random directions.
_COMPARED_DIRECTIONS = 3
# In the test for a wrapper, each coordinate moves by up to 1 over this. In a flat chart that is multiplied by
# the start's largest entry, if it is above 1.
_NEARBY_DIVISOR = 10
# A part of the start moves this far along each coordinate of a manifold, to see if a direction follows it.
_MANIFOLD_TEST_STEP = 0.1
# The weights are compared at steps of these multiples of the start's size. A quantile's weights change only
# where the fit passes a sample, which can be far from a poor start, and on either side.
_WEIGHT_TEST_LENGTHS = (0.1, -1, 100, -100, 1e8, -1e8)


def read_start(depth: DepthFunction, start: Any, space: Any) -> SearchContext:
    """Return a context without a deadline, whose start is the member of the space nearest to the user's.

    `space` is the user's argument, and may be None.
    """
    problem = depth.declare(start)
    # A recorded candidate has no labels, and may be in the start's order or in that of the data's columns.
    # With the start in the data's order, the two are the same.
    ordered = in_column_order(start, depth.data)
    ordered_problem: Problem | None = problem
    if ordered is not start:
        ordered_problem = _try_declare(depth, ordered)
    # Later candidates need the start's labels only if the notion matches them to the data's columns by name.
    template = None
    if ordered_problem and any(direction.is_labelled for direction in ordered_problem.directions):
        template = ordered

    if ordered_problem and _records_its_candidate(depth, ordered_problem, template):
        is_recorded = True
        plain_start = _as_tuples(ordered_problem.candidate)
        space = space or ordered_problem.space
    else:
        is_recorded = False
        plain_start = _as_arrays(start, problem, space)
        template = start
    if space is None:
        space = _infer_space(depth, problem, plain_start, template)
    (space,) = spaces.Product(space).spaces  # This wraps a bare manifold, and refuses what is not a space.
    plain_start = space.admit(plain_start)
    first = depth.declare(with_labels_of(plain_start, template))
    needs_secants = first.is_calibrated or _do_weights_move(depth, first, space, plain_start, template)
    total = first.compile().total
    return SearchContext(depth, space, plain_start, template, is_recorded, total, needs_secants, math.inf)


def _do_weights_move(
    depth: DepthFunction, first: Problem, space: spaces.Space, start: Any, template: Any
) -> bool:
    """Tell whether the weights of the start's problem, `first`, change at steps of many lengths."""
    weights = first.objective.weights
    if weights is None:
        return False
    if first.objective.scores is not None:
        return True
    chart = space.chart(start)
    step = np.random.default_rng(0).normal(size=chart.dimension)
    if chart.is_flat:
        step *= np.abs(flattened(start)).max(initial=0) or 1
    for length in _WEIGHT_TEST_LENGTHS:
        other = None
        with np.errstate(all="ignore"), contextlib.suppress(DepthError, np.linalg.LinAlgError):
            other = _try_declare(depth, space.admit(chart.move(length * step)), template)
        if other is None or other.objective.weights is None:
            continue
        if not np.array_equal(other.objective.weights.value, weights.value):
            return True
    return False


def _try_declare(depth: DepthFunction, candidate: Any, template: Any = None) -> Problem | None:
    """Declare a candidate that the user did not give. Return None if the notion fails on it in any way."""
    try:
        with notices.collecting(), np.errstate(all="ignore"):
            return depth.declare(with_labels_of(candidate, template))
    except Exception:
        return None


def _records_its_candidate(depth: DepthFunction, problem: Problem, template: Any) -> bool:
    """Tell whether ``problem.candidate`` is the notion's argument, and not what a wrapper has made of it.

    This usually notices a wrapper that shifts or scales its argument by more than rounding.
    """
    if problem.candidate is None or not _is_fixed_point(depth, problem, template):
        return False

    # The start can be a fixed point of a wrapper, as the origin is of any scaling. So test a nearby point. If
    # no such point can be found or declared, the record is trusted.
    try:
        nearby = _nearby_candidate(problem)
    except (DepthError, TypeError, ValueError):
        return True
    nearby_problem = _try_declare(depth, nearby, template)
    if nearby_problem is None or are_close(nearby, problem.candidate, _CLEANING_RTOL):
        return True
    if are_close(nearby_problem.candidate, problem.candidate, 0):
        return False  # The recorded candidate does not follow the argument.
    return _is_fixed_point(depth, nearby_problem, template)


def _nearby_candidate(problem: Problem) -> Any:
    """Return a member of the problem's space that is a short random step from its recorded candidate."""
    space: spaces.Space = problem.space or spaces.Euclidean()
    chart = space.chart(space.admit(problem.candidate))
    size = 1
    if chart.is_flat:
        size = np.abs(flattened(problem.candidate)).max(initial=1)
    step = size * np.random.default_rng(0).uniform(size=chart.dimension) / _NEARBY_DIVISOR
    return space.admit(chart.move(step))


def _is_fixed_point(depth: DepthFunction, problem: Problem, template: Any) -> bool:
    """Tell whether the notion, given a problem's recorded candidate, declares that problem again."""
    second = _try_declare(depth, problem.candidate, template)
    if second is None or not are_close(second.candidate, problem.candidate, _CLEANING_RTOL):
        return False
    if not _are_alike(problem, second):
        return False
    if are_close(second.candidate, problem.candidate, AGREEMENT_RTOL):
        return True

    # The candidate has changed slightly. Cleaning leaves only noise, whereas a wrapper repeats its change.
    third = _try_declare(depth, second.candidate, template)
    if third is None or not are_close(third.candidate, second.candidate, _CLEANING_RTOL):
        return False
    changes = np.diff([flattened(one.candidate) for one in (problem, second, third)], axis=0)
    return not are_close(changes[1], changes[0], _REPEATED_CHANGE_RTOL)


def _are_alike(problem: Problem, other: Problem) -> bool:
    """Tell whether two problems agree in their weights, and in some random margins and counts."""
    first = problem.compile()
    second = other.compile()
    if first.size != second.size:
        return False
    directions = np.random.default_rng(0).normal(size=(_COMPARED_DIRECTIONS, first.size))
    first_numbers = first.fixed_margins(directions), first.weights(), first.counts(directions)
    second_numbers = second.fixed_margins(directions), second.weights(), second.counts(directions)
    return are_close(first_numbers, second_numbers, _CLEANING_RTOL)


def _as_tuples(candidate: Any) -> Any:
    """Turn the lists of parts in a recorded candidate into tuples."""
    if isinstance(candidate, tuple | list):
        return tuple(map(_as_tuples, candidate))
    return candidate


def _as_arrays(start: Any, problem: Problem, space: Any) -> Any:
    """Convert the user's start to a plain candidate.

    A tuple has parts. So has a list or an array if the space, or the manifold of a direction, is a product.
    """
    manifolds = [getattr(space, "manifold", space), *(direction.manifold for direction in problem.directions)]
    expects_parts = isinstance(space, spaces.Product) or any(hasattr(one, "manifolds") for one in manifolds)
    has_parts = isinstance(start, tuple) or (expects_parts and isinstance(start, list | np.ndarray))
    if not has_parts:
        return _convert_parts(start)
    parts = []
    for index, part in enumerate(start):
        if isinstance(space, spaces.Product) and index < len(space.spaces):
            parts.append(_as_arrays(part, problem, space.spaces[index]))
        else:
            parts.append(_convert_parts(part))
    return tuple(parts)


def _convert_parts(candidate: Any) -> Any:
    return map_parts(lambda part: convert(part, "start").value, candidate)


def _infer_space(depth: DepthFunction, problem: Problem, start: Any, template: Any) -> spaces.Space:
    """Put each part of the start on the manifold of a direction that is declared at it, or leave it free.

    Below, `substitute` maps a new value of one part to the whole candidate with that value in place.
    """

    def space_of(part: Any, substitute: Callable[[Any], Any]) -> spaces.Space:
        """Return the space of one part, which may itself be a tuple of parts."""
        for index, direction in enumerate(problem.directions):
            if direction.manifold is not None:
                manifold = spaces.Manifold(direction.manifold)
                if is_declared_at(index, manifold, part, substitute):
                    return manifold
        if part is None:
            return spaces.Fixed()
        if not isinstance(part, tuple):
            return spaces.Euclidean()

        def substitute_at(place: int, value: Any) -> Any:
            return substitute((*part[:place], value, *part[place + 1 :]))

        factors = [space_of(inner, partial(substitute_at, place)) for place, inner in enumerate(part)]
        return spaces.Product(*factors)

    def is_declared_at(
        index: int, manifold: spaces.Space, part: Any, substitute: Callable[[Any], Any]
    ) -> bool:
        """Tell whether a part lies on the manifold, and the point of direction `index` moves with it."""
        try:
            chart = manifold.chart(manifold.admit(part))
        except DepthError:
            return False
        moved_part = chart.move(np.full(chart.dimension, _MANIFOLD_TEST_STEP))
        moved = _try_declare(depth, substitute(moved_part), template)
        if moved is None:
            return False
        before = problem.directions[index].point
        after = moved.directions[index].point
        return not chart.dimension or not are_close(after, before, _CLEANING_RTOL)

    return space_of(start, lambda whole: whole)
