"""What the compiler makes of a declaration: the two steps, the methods that apply, and the margins."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property

import cvxpy as cp
import numpy as np
import pymanopt

from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.errors import InputError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.settings import Settings, without_batching
from depthmodel.solvers.batching.flips import flipped_depths
from depthmodel.solvers.method import Method, refusal_of
from depthmodel.solvers.methods import METHODS, summed
from depthmodel.solvers.reductions.fixed_slack import slack_free_problem
from depthmodel.solvers.search.surrogate_choice import in_search_coordinates, surrogate_of
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.cvxpy_objects import assign
from depthmodel.utilities.display import Facts, brief

_STARTS = 8


class Compiled(Facts):
    """The result of `Problem.compile`. Printing it gives an account of the steps and the methods.

    It also evaluates directions without a solve. Those are flat, as `Result.direction` is: the entries
    of the problem's directions end to end, in C order, with real parts before imaginary ones. Several
    are stacked as rows. A witness of one candidate so bounds the depth of another. A row with nothing
    admissible in it gets a count that bounds nothing.

    Attributes
    ----------
    size : int
        The length of a flat direction.
    free_dimension : int
        The dimension that the manifolds and the equalities leave.
    total : float
        What a count is divided by to give the depth.
    features : frozenset of str
        As for `Task`.
    uses_cvxpy : bool
        Whether each direction that is evaluated costs a solve.

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> compiled = dm.catalog.halfspace([4.4, 5.0], stars).compile()
    >>> compiled.counts(np.eye(2)), (stars >= [4.4, 5.0]).sum(axis=0)
    (array([24., 26.]), array([24, 26]))
    >>> compiled.refusals["LinearCones"]
    'it has 2 dimensions, and cones serve 3 to 12'
    """

    def __init__(self, task: Task, declaration: Declaration, details: Mapping[str, object]) -> None:
        layout = DirectionLayout(declaration.directions)
        self._declaration = declaration
        self._parameters = declaration.parameter_values()
        self._details = details
        self._factors: Array | float = 1.0
        self._task, self._layout, self._form = task, layout, task.declared.form
        self.size, self.free_dimension, self.total = layout.size, self._form.space.dimension, self._form.total
        self.features, self.uses_cvxpy = task.features, not task.declared.is_cheap

    @property
    def dimension(self) -> int:
        """The dimension that is left to search."""
        return self._task.reduced.coordinates.dimension

    @cached_property
    def refusals(self) -> dict[str, str]:
        """The reason of each built-in method that does not apply, by its name."""
        return {method.name: reason for method in METHODS if (reason := refusal_of(method, self._task))}

    @property
    def methods(self) -> dict[str, Method]:
        """The built-in methods that apply, by names that may change. Each value can go to ``method=``."""
        return {method.name: method for method in METHODS if method.name not in self.refusals}

    @cached_property
    def slack_problem(self) -> cp.Problem | None:
        """The slack step, or None without a slack.

        For a shared slack it is stated on your own variables and constraints. Its parameter ``cost`` is
        what each of their entries adds to the margins along the current direction. Solving it
        overwrites their values; `Result.value_of` keeps the witness.
        """
        step, slack = self._task.declared.step, self._form.slack
        if isinstance(step, PerSampleStep):
            return step.problem
        if slack is None:
            return None
        cost = cp.Parameter(slack.layout.size, name="cost", value=np.zeros(slack.layout.size))
        return cp.Problem(cp.Minimize(cost @ slack.layout.flat), slack.constraints)

    @cached_property
    def direction_problem(self) -> pymanopt.Problem | None:
        """The direction step for eight starts, one per column; None if no dimension is left."""
        return (
            surrogate_of(in_search_coordinates(self._task.view)).problem(_STARTS)
            if self._task.dimension
            else None
        )

    def lift(self, point: Array) -> Array:
        """Map the columns of a `point` of `direction_problem` to flat directions."""
        return in_search_coordinates(self._task.view).lift(point.T)

    @property
    def influences(self) -> Array:
        """The influences without the slack, one flat row per sample."""
        check_size((len(self._form.weights), self.size), "The array of influences")
        return (self._form.influences.dense().T * self._factors).T

    def rescaled(self, factors: Array) -> Compiled:
        """Return a view in which each sample's influence and margins have a positive factor.

        A 0-1 count does not change by that.

        :meta private:
        """
        view = copy.copy(self)
        view._factors = factors
        return view

    def axes(self, limit: int) -> Array:
        """Return flat directions that span those which matter and no slack acts on: `limit` at most."""
        problem = slack_free_problem(self._task.declared)
        problem = problem if problem and problem.coordinates.size else self._task.reduced
        size = problem.coordinates.size
        if not size:
            return self._form.space.any_direction()[None]
        mixtures = np.eye(size) if size <= limit else np.random.default_rng(0).normal(size=(limit, size))
        return problem.lift(mixtures)

    def fixed_margins(self, directions: ArrayLike) -> Array:
        """Return the margins of `directions` without the slack. They are linear, and ignore any cone."""
        return self._form.influences.margins(self._form.space.project(self._rows(directions))) * self._factors

    def sums(self, weights: ArrayLike) -> Array:
        """Return a weighted sum of the influences for each row of `weights`: `fixed_margins`, transposed."""
        rows = np.atleast_2d(np.asarray(weights, dtype=float))
        if rows.shape[1:] != self._form.weights.shape:
            raise InputError(f"weights has shape {rows.shape}. Pass rows with one number for each sample.")
        space = self._form.space
        sums = self._form.influences.adjoint(rows * self._factors)
        return sums if space.is_whole else space.project_scaled(sums * space.scale) / space.scale

    def margins(self, directions: ArrayLike) -> Array:
        """Return the margins of `directions`, made admissible, under the best slack and with ties at zero."""
        return self._task.declared.margins(self._form.admit(self._rows(directions))) * self._factors

    def weights(self, directions: ArrayLike | None = None) -> Array:
        """Return the samples' weights, or a row for each of `directions` that has order 2's curvatures."""
        if directions is None:
            return self._form.weights.copy()
        admitted = self._form.admit(self._rows(directions))
        weights = self._form.objective.weights_along(admitted)
        return np.broadcast_to(weights, (len(admitted), weights.shape[-1]))

    def counts(self, directions: ArrayLike, margins: Array | None = None) -> Array:
        """Return the count along each of `directions`: at its own margins, or at the rows of `margins`."""
        if margins is None:
            return self._task.declared.counts(self._rows(directions))
        if np.shape(margins)[-1:] != self._form.weights.shape:
            raise InputError(f"margins has shape {np.shape(margins)}. Pass one column per sample.")
        admitted = self._form.admit(self._rows(directions)) if "order 2" in self.features else None
        return self._form.objective.value(margins, admitted)

    def flipped_depths(self, signs: ArrayLike, **options: object) -> Array:
        """Solve the problem with the signs of its influences changed, in many ways, without compiling again.

        Each depth is attained by a verified witness. A count in up to three dimensions is proven for all rows
        at once, in three for up to 2,000 samples. Otherwise ``method="joint"`` searches all at once.

        Parameters
        ----------
        signs : array_like of shape (k, n)
            Each is 1 or -1.
        **options
            As for `Problem.solve`.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> compiled = dm.catalog.halfspace(0, [1, 2, 3, 4]).compile()
        >>> compiled.flipped_depths([[1, 1, 1, 1], [1, 1, -1, 1], [-1, 1, -1, 1]]).tolist()
        [0.0, 0.25, 0.5]
        """
        if self._form.slack or "order 2" in self.features:
            raise InputError(
                "A slack or a curvature does not follow the signs. Declare each problem instead."
            )
        rows, count = np.atleast_2d(signs), len(self._form.weights)
        if not len(rows) or rows.shape[1:] != (count,) or not ((rows == 1) | (rows == -1)).all():
            raise InputError(
                f"signs is not understood. Pass one or more rows of {count} numbers, each 1 or -1."
            )
        together, settings = without_batching(options)
        return flipped_depths(
            self._declaration, self._parameters, self._task, rows, Settings(**settings), together is not None
        )

    def assign(self, direction: ArrayLike) -> None:
        """Put a flat `direction` into the problem's own variables, as for a warm start."""
        values = self._layout.split(self._rows(np.ravel(np.asarray(direction)))[0])
        assign((variable, values[variable.id]) for variable in self._layout.directions)

    def _rows(self, directions: object) -> Array:
        rows = np.atleast_2d(np.asarray(directions, dtype=float))
        if rows.shape[1:] != (self.size,):
            raise InputError(f"directions has shape {rows.shape}. Pass rows of {self.size} numbers.")
        if not np.isfinite(rows).all():
            raise InputError("directions has NaN or an infinite value. Remove that row.")
        return rows

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        form, step, reduced = self._form, self._task.declared.step, self._task.reduced
        space, coordinates = form.space, reduced.coordinates
        removed = {
            "normal to the manifold": space.size - space.tangent_dimension,
            "fixed by equalities": space.tangent_dimension - space.dimension,
            "barred by the unbounded slack": space.dimension - reduced.form.space.dimension,
            "without influence": reduced.form.space.dimension - coordinates.dimension,
        }
        facts = [
            ("samples", str(form.influences.count)),
            *((name, brief(value)) for name, value in self._details.items()),
            ("dimensions", f"{space.size} declared, {coordinates.dimension} searched"),
            ("removed", ", ".join(f"{count} {why}" for why, count in removed.items() if count) or "nothing"),
        ]
        facts += [("limit", str(limit)) for _, limit in space.limits]
        if inequalities := len(reduced.form.space.cone):
            facts.append(("cone", f"{inequalities} inequalities"))
        facts.append(("slack step", f"{form.sense}imise {step}" if step else "none"))
        if isinstance(oracle := reduced.oracle, ClosedFormOracle):
            check = "CVXPY will solve it at the witness, on your constraints"
            facts.append(("", "too large for CVXPY to check" if oracle.is_too_large_for_cvxpy() else check))
        moved = in_search_coordinates(reduced).coordinates
        search = f"annealed starts on pymanopt's Oblique({moved.size}, k), {moved}"
        facts.append(("direction step", search if coordinates.size > 1 else "none: two directions at most"))
        facts.append(("methods", ", ".join(f"{name} ({one.role})" for name, one in self.methods.items())))
        facts += [("not used", reason) for reason in summed(self.refusals)]
        facts += [("note", note) for note in form.notes + form.warnings]
        order = " of order 2" if "order 2" in self.features else ""
        return f"Compiled depth{order} with {form.objective.name}", facts
