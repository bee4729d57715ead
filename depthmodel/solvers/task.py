"""`Task`, which is what a search or a proof is given.

A task hides the user's manifolds, equalities and slack behind plain coordinates, in which a direction is any
nonzero vector. It passes whatever a method offers or proves on to the incumbent. Its documented members are
the public interface for a user's own methods. The built-in methods also use the members that are marked as
private. A task holds its problem in three states: `declared` is as it was compiled, `reduced` is simplified
and whitened when a method first asks for it, and `view` is the reduced problem that a user's method sees.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import convert
from depthmodel.inputs.data import data
from depthmodel.inputs.settings import Settings
from depthmodel.solvers.direction_sets.cone import cone_inequalities
from depthmodel.solvers.incumbent import Incumbent
from depthmodel.solvers.reductions.fixed_slack import with_central_slack
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.reductions.reduction import reduce
from depthmodel.solvers.reductions.unbounded_rays import AvoidRays, look_for_rays
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.linear_algebra import block_slices

# Many directions are counted in blocks of this many margins, within about 100 MB.
_MAX_MARGINS_AT_ONCE = 2**21


class Task:
    """One solve, as a `Method` sees it: the problem in simple coordinates, and the best so far.

    A direction is any nonzero vector of `dimension` numbers, and several are stacked as rows. The
    manifolds and the equalities are built into these coordinates. For a 0-1 depth the directions on
    which nothing acts are left out, and the rest are whitened. Under ``nonzeros=`` or ``rank=`` the
    coordinates are the directions' own entries in other units, and a vector is truncated to that limit.
    All values are counts, not fractions.

    Once the time limit has passed, `counts`, `offer` and `prove` end the method's run.

    Attributes
    ----------
    effort : {"fast", "normal", "thorough"}
    """

    def __init__(self, declared: Subproblem, settings: Settings) -> None:
        self.effort = settings.effort
        # The other attributes are for the built-in methods.
        self.declared = declared
        self.settings = settings
        self.budget = declared.budget
        self.incumbent = Incumbent(declared, settings.verbose)
        self.claimed = -math.inf  # This is the highest bound that a user's proof has claimed.
        self.warning: str | None = None
        self.has_annealed = False
        self._reduced: Subproblem | None = None
        self._is_trusted = True

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator with the solve's ``seed``."""
        return np.random.default_rng(self.settings.seed)

    @cached_property
    def features(self) -> frozenset[str]:
        """What sets the problem apart from a weighted count of ``influences @ u >= 0``.

        The words are "smooth phi", "half-weight ties", "order 2", "cone", "shared slack", "defending
        slack" (shared, under ``"max"``), "slack per sample", "defending slack per sample", "statistic",
        "sparse direction", "low-rank direction", "offset" and "convex constraint". Under a convex constraint,
        an offered direction is moved until it meets it. Under an offset, the last column of `influences`
        holds the offset, and the last entry of a direction is set from the others.
        """
        return frozenset(self.declared.features)

    @property
    def dimension(self) -> int:
        """The length of a direction."""
        return self.view.coordinates.size

    @cached_property
    def influences(self) -> Array:
        """One row per sample. For a 0-1 depth each has a positive factor of its own.

        Ties hold only up to rounding. A shared slack is left out, and one per sample is at its centre.
        """
        return self.view.coordinates.rows()

    @property
    def weights(self) -> Array:
        """The weight of each sample."""
        return self.declared.form.weights.copy()

    @cached_property
    def cone(self) -> Array:
        """Rows with ``cone @ u >= 0`` for every admissible direction. Any other is moved into the cone."""
        return cone_inequalities(self.view.coordinates)

    @property
    def count(self) -> float:
        """The least count so far; infinity before the first offer or warm start."""
        return self.incumbent.count

    @property
    def is_solved(self) -> bool:
        """Whether that count has met a proven bound, so that nothing is left to do."""
        return self.incumbent.is_solved

    @property
    def best(self) -> Array | None:
        """A direction that has that count, or None."""
        best = self.incumbent.best
        return None if best is None else self.view.coordinates.locate(best.direction)

    def counts(self, directions: ArrayLike) -> Array:
        """Evaluate directions, each with its best slack, and keep none.

        Parameters
        ----------
        directions : array_like of shape (k, dimension) or (dimension,)

        Returns
        -------
        ndarray of shape (k,)
            Infinity for a row of zeros.
        """
        return self._counts(self._rows(directions, self.dimension), self.view.lift)

    def offer(self, directions: ArrayLike, *, flat: bool = False) -> float:
        """Evaluate directions, and keep the best if it is the best so far.

        Parameters
        ----------
        directions : array_like of shape (k, dimension) or (dimension,)
        flat : bool
            Whether they are in the declared coordinates instead, as `Result.direction` is.

        Returns
        -------
        float
            The least of their counts.
        """
        lift: Callable[[Array], Array]
        if flat:
            rows = self._rows(directions, self.declared.form.space.size)
            lift = np.asarray
        else:
            rows = self._rows(directions, self.dimension)
            lift = self.view.lift
        count = self.incumbent.offer(lift(rows[:1])[0])
        if len(rows) > 1:
            best = self._counts(rows, lift).argmin()
            count = min(count, self.incumbent.offer(lift(rows[[best]])[0]))
        if not self._is_trusted:
            self.budget.check()
        return count

    def prove(self, count: float) -> None:
        """Claim a lower bound. The result is ``"exact"`` if an offered direction meets it.

        Parameters
        ----------
        count : float
            No direction has a lower count.
        """
        if self._is_trusted:
            self.incumbent.prove(count)
            return
        if self.incumbent.stage == "search":
            raise InputError(f'{self.incumbent.method} claims a bound. Give it role = "proof".')
        self.claimed = max(self.claimed, float(data(count, "count", ndim=0).value))
        self.incumbent.prove(self.claimed)
        self.budget.check()

    def credit_to(self, description: str, role: str) -> None:
        """Credit a method with whatever is offered and proven next.

        :meta private:
        """
        self.incumbent.stage = role
        self.incumbent.method = description

    @contextmanager
    def trusting(self, is_trusted: bool) -> Iterator[None]:
        """Say, for a ``with`` block, whether the running method is built in.

        A built-in method watches the time itself, and the tests check its bounds. Any other method has its
        input checked, is stopped at the time limit, and has its bounds recorded in `claimed`.

        :meta private:
        """
        before = self._is_trusted
        self._is_trusted = is_trusted
        try:
            yield
        finally:
            self._is_trusted = before

    @property
    def reduced(self) -> Subproblem:
        """The problem to search, without its null directions and in whitened coordinates.

        It leaves out the directions along which a defending slack is known to be unbounded, so it is made
        again whenever the oracle has found another ray of the slack set.

        :meta private:
        """
        if self._reduced is None:
            look_for_rays(self.declared)
        if self._reduced is None or self._reduced.is_outdated:
            start = self.declared
            # Only a shared slack has an oracle. A slack per sample is fixed here at one feasible point.
            if not start.oracle:
                start = with_central_slack(start)
            self._reduced = preconditioned(reduce(start, AvoidRays())[0])
        return self._reduced

    @cached_property
    def view(self) -> Subproblem:
        """The first value of `reduced`. A user's method works in its coordinates, which so never change.

        :meta private:
        """
        return self.reduced

    def _counts(self, rows: Array, lift: Callable[[Array], Array]) -> Array:
        block_size = 1  # Where each direction costs a CVXPY solve, the time is checked after each.
        if self.declared.is_cheap:
            block_size = _MAX_MARGINS_AT_ONCE // len(self.weights)
        counts = []
        for block in block_slices(len(rows), block_size):
            counts.append(self.declared.counts(lift(rows[block])))
            self.budget.check()
        return np.where(rows.any(axis=1), np.concatenate(counts), np.inf)

    def _rows(self, directions: ArrayLike, length: int) -> Array:
        if not self._is_trusted:
            directions = convert(directions, "directions").value
        rows = np.atleast_2d(directions)
        if rows.shape[1:] != (length,) or np.iscomplexobj(rows):
            raise InputError(f"directions has shape {rows.shape}. Pass real rows of length {length}.")
        return rows
