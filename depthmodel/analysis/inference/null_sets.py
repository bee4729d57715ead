"""Composite null hypotheses: a set of candidates, and the greatest depth within it.

She, Tang and Liu (Part I) define the depth of a set as that of its deepest member. For a list, every member
is solved. For a convex set, `depthmodel.deepest` searches it. `depthmodel.depth_test` takes such a set as its
null.
"""

from __future__ import annotations

import inspect
import time
from collections.abc import Iterable, Mapping

import cvxpy as cp

from depthmodel import spaces
from depthmodel.analysis.candidates import in_column_order, is_labelled, names_and_candidates
from depthmodel.analysis.deepest.deepest import deepest
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.evaluation.evaluate import EVALUATE_KEYWORDS, evaluate
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import InputError
from depthmodel.inputs.data import data as read_data
from depthmodel.inputs.settings import without_batching
from depthmodel.typing import ArrayLike, Candidate, Notion


class NullSet:
    """A set of candidates: a list of them, or the values of a variable under convex constraints.

    Parameters
    ----------
    members : cp.Variable or iterable of candidates
        The rows of an array or a frame are candidates.
    constraints : iterable of CVXPY constraints
        On that variable alone, as for `spaces.Convex`.

    Examples
    --------
    >>> stars, point = dm.datasets.stars().values, cp.Variable(2)
    >>> cool = dm.NullSet(point, [point[0] <= 4.0])
    >>> dm.composite_depth(dm.catalog.halfspace, cool, stars, effort="fast", progress=False).result.count
    5.0
    """

    def __init__(
        self, members: cp.Variable | Iterable[Candidate], constraints: Iterable[cp.Constraint] = ()
    ) -> None:
        self.variable: cp.Variable | None = None
        self.candidates: list[Candidate] = []
        if isinstance(members, cp.Variable):
            self.variable = members
        else:
            _, self.candidates = names_and_candidates(members)
        self.constraints = list(constraints)
        if self.variable is not None:
            spaces.Convex(self.variable, self.constraints)  # It refuses a set that is not convex.
        elif self.constraints or not self.candidates:
            raise InputError(
                "A null set needs candidates, or a cp.Variable with constraints. Pass one of the two."
            )


@takes_notion(*EVALUATE_KEYWORDS)
def composite_depth(
    notion: Notion,
    null: NullSet | Iterable[Candidate],
    *data: object,
    start: ArrayLike | None = None,
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Deepest:
    """Find the greatest depth over a set of candidates.

    Over a list this tries every member. Over a convex set it searches, and can fall short.

    Parameters
    ----------
    notion : callable
    null : NullSet or list of candidates
    *data
        For the notion.
    start : array_like, optional
        Where to start in a convex set, after projection onto it. By default its centre. Labels
        are matched to the columns of the data, whose order the variable has.
    solve_options, **options
        For `evaluate` over a list, and for `deepest` over a convex set.

    Returns
    -------
    Deepest

    References
    ----------
    She, Y., Tang, S. and Liu, J. (2022). On generalization and computation of Tukey's depth: Part I.
    *Journal of Data Science, Statistics, and Visualisation*, 2(1).

    Examples
    --------
    >>> found = dm.composite_depth(dm.catalog.halfspace, [1, 4, 9], [1, 2, 3, 5, 8])
    >>> found.estimate, found.depth
    (4, 0.4)
    """
    if not isinstance(null, NullSet):
        null = NullSet(null)
    # The decorator has already divided the keywords between the notion and the solver. So the functions below
    # are called without theirs, which would take our own keywords for the user's.
    options["solve_options"] = solve_options
    if null.variable is None:
        began = time.time()
        results = inspect.unwrap(evaluate)(notion, null.candidates, *data, full=True, **options)
        best, estimate = max(zip(results, null.candidates), key=lambda pair: pair[0].depth)
        return Deepest(estimate, best, results[0].depth, len(results), time.time() - began, best.depth)
    # The search solves one candidate after another, so a method for many at once is dropped.
    options = without_batching(options)[1]
    options["solve_options"] = without_batching(dict(solve_options or {}))[1]
    space = spaces.Convex(null.variable, null.constraints)
    if start is None:
        point = space.centre()
    else:
        point = read_data(in_column_order(start, data), "start").value
    if is_labelled(start) and point.shape == (1, *null.variable.shape):  # The start is a frame of one row.
        point = point.ravel()
    return inspect.unwrap(deepest)(notion, space.admit(point), *data, space=space, **options)
