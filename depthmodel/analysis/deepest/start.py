"""Read a start: its plain arrays, its labels and its space."""

import math
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.candidates import agree, flattened, in_column_order, mapped, relabelled
from depthmodel.analysis.deepest.declared_candidate import Search
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.errors import DepthError
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import convert
from depthmodel.problem.problem import Problem
from depthmodel.utilities.tolerances import AGREEMENT

_SAME = 1e-6  # Of a candidate, and of its problem's numbers: what cleaning a clean estimate again may change.
_REPEATED = 0.01  # Two steps that agree to this are no noise.
_DIRECTIONS = 3  # Random ones, along which two problems are compared.


def search_from(depth: DepthFunction, start: Any, space: Any) -> Search:
    """Return a search whose start is the member of the space that is nearest to the user's."""
    problem = depth.declare(start)
    # A problem's candidate is plain, and may be in the start's order or in the data's. Make them one.
    ordered = in_column_order(start, depth.data)
    own = problem if ordered is start else _declared(depth, ordered)
    labelled = ordered if own and any(direction.is_labelled for direction in own.directions) else None
    if own and own.candidate is not None and _is_own(depth, own, labelled):
        given, space, is_own = _as_tuples(own.candidate), space or own.space, True
    else:
        given, labelled, is_own = _as_arrays(start, problem, space), start, False
    if space is None:
        space = _inferred(depth, problem, given, labelled)
    (space,) = spaces.Product(space).spaces  # This takes a bare manifold, and refuses what is no space.
    return Search(depth, space, space.admit(given), labelled, is_own, math.inf)


def _declared(depth: DepthFunction, candidate: Any, labelled: Any = None) -> Problem | None:
    """Declare a candidate that the user did not give, and on which the notion may fail in any way."""
    try:
        with notices.holding(), np.errstate(all="ignore"):
            return depth.declare(relabelled(candidate, labelled))
    except Exception:
        return None


def _is_own(depth: DepthFunction, problem: Problem, labelled: Any) -> bool:
    """Check that the notion, given its problem's candidate, declares that problem again. So it must nearby.

    A wrapper that shifts or scales its candidate by more than rounding fails this.
    """
    if not _is_settled(depth, problem, labelled):
        return False
    try:  # The start may be a fixed point of a wrapper, as the origin is of any that scales.
        space: spaces.Space = problem.space or spaces.Euclidean()
        chart = space.chart(space.admit(problem.candidate))
        size = np.abs(flattened(problem.candidate)).max(initial=1) if chart.is_flat else 1
        near = space.admit(chart.move(size * np.random.default_rng(0).uniform(size=chart.dimension) / 10))
    except (DepthError, TypeError, ValueError):
        return True
    moved = _declared(depth, near, labelled)
    if moved is None or agree(near, problem.candidate, _SAME):
        return True
    return not agree(moved.candidate, problem.candidate, 0) and _is_settled(depth, moved, labelled)


def _is_settled(depth: DepthFunction, problem: Problem, labelled: Any) -> bool:
    """Declare a problem's candidate again. Cleaning it leaves noise at most; a wrapper repeats its step."""
    again = _declared(depth, problem.candidate, labelled)
    if not (again and agree(again.candidate, problem.candidate, _SAME) and _are_alike(problem, again)):
        return False
    if agree(again.candidate, problem.candidate, AGREEMENT):
        return True
    third = _declared(depth, again.candidate, labelled)
    if not (third and agree(third.candidate, again.candidate, _SAME)):
        return False
    first, second = np.diff([flattened(one.candidate) for one in (problem, again, third)], axis=0)
    return not agree(second, first, _REPEATED)


def _are_alike(problem: Problem, other: Problem) -> bool:
    first, second = problem.compile(), other.compile()
    if first.size != second.size:
        return False
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, first.size))
    ours, theirs = (
        (one.fixed_margins(directions), one.weights(), one.counts(directions)) for one in (first, second)
    )
    return agree(ours, theirs, _SAME)


def _as_tuples(candidate: Any) -> Any:
    return tuple(map(_as_tuples, candidate)) if isinstance(candidate, tuple | list) else candidate


def _as_arrays(start: Any, problem: Problem, space: Any) -> Any:
    """Convert a start. It has parts if it is a tuple, or a list where a product is expected."""
    manifolds = [getattr(space, "manifold", space), *(direction.manifold for direction in problem.directions)]
    is_expected = isinstance(space, spaces.Product) or any(hasattr(one, "manifolds") for one in manifolds)
    if isinstance(start, tuple) or (is_expected and isinstance(start, list | np.ndarray)):
        factors = space.spaces if isinstance(space, spaces.Product) else ()
        parts = zip(start, [*factors, *[None] * len(start)])
        return tuple(_as_arrays(part, problem, factor) if factor else _plain(part) for part, factor in parts)
    return _plain(start)


def _plain(candidate: Any) -> Any:
    return mapped(lambda part: convert(part, "start").value, candidate)


def _inferred(depth: DepthFunction, problem: Problem, start: Any, labelled: Any) -> spaces.Space:
    """Put each part on the manifold of a direction whose point moves with it, and leave the others free."""

    def space_of(part: Any, put: Any) -> spaces.Space:
        for index, direction in enumerate(problem.directions):
            if direction.manifold is not None:
                manifold = spaces.Manifold(direction.manifold)
                if follows(part, put, index, manifold):
                    return manifold
        if isinstance(part, tuple):
            puts = [lambda new, i=i: put((*part[:i], new, *part[i + 1 :])) for i in range(len(part))]
            return spaces.Product(*map(space_of, part, puts))
        return spaces.Fixed() if part is None else spaces.Euclidean()

    def follows(part: Any, put: Any, index: int, space: spaces.Space) -> bool:
        try:
            chart = space.chart(space.admit(part))
        except DepthError:
            return False
        moved = _declared(depth, put(chart.move(np.full(chart.dimension, 0.1))), labelled)
        if moved is None:
            return False
        before, after = problem.directions[index].point, moved.directions[index].point
        return not chart.dimension or not agree(after, before, _SAME)

    return space_of(start, lambda whole: whole)
