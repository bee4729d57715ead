"""`Compiled`, a view of a problem between the compiler and the solvers.

It serves two readers. A user prints it to see what the compiler has made of a declaration: the slack step,
the direction step, and the methods that will run. The analyses use it to count along many directions without
a solve, since a witness of one candidate bounds the depth of the next.

The view reads a `Task`, which holds the problem in three forms. ``declared`` is the problem as it was
compiled. ``reduced`` is in the solver's coordinates, without the directions that have no influence or along
which a defending slack is unbounded, and is made anew when the oracle finds a further ray. ``view`` is the
first value of ``reduced``, so its coordinates never change.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pymanopt

from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.errors import InputError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.labels import take_labels
from depthmodel.inputs.settings import Settings, without_batching
from depthmodel.problem.summary import PrintedRows, declaration_rows, readable_rows
from depthmodel.solvers.batching.flips import flipped_depths
from depthmodel.solvers.method import Method, description_of, refusal_of
from depthmodel.solvers.methods import METHODS
from depthmodel.solvers.reductions.fixed_slack import slack_free_problem
from depthmodel.solvers.search.surrogate_choice import in_search_coordinates, surrogate_of
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.task import Task
from depthmodel.solvers.unproven import why_no_proof_applies
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.cvxpy_objects import assign
from depthmodel.utilities.display import Facts, brief

_EXAMPLE_STARTS = 8  # `direction_problem` moves this many starts, as its docstring promises.


class Compiled(Facts):
    """The result of `Problem.compile`. It prints the declaration, the two steps, and the methods that apply.

    It also evaluates directions without a solve. Those are flat, as `Result.direction` is: the entries
    of the problem's directions end to end, in C order, with real parts before imaginary ones. Several
    are stacked as rows. A witness of one candidate so bounds the depth of another. The count of a row
    that has no admissible part is not a bound. If the margin has an offset, a flat direction ends with
    one more entry, which is 1 and may be left out.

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
    >>> "2 dimensions" in compiled.refusals["LinearCones"]
    True
    """

    def __init__(self, task: Task, declaration: Declaration, details: Mapping[str, object]) -> None:
        self._task = task
        self._form = task.declared.form
        self._declaration = declaration
        self._layout = DirectionLayout(declaration.directions, declaration.has_offset)
        self._parameters = declaration.parameter_values()
        self._details = details
        self._factors: Array | float = 1.0  # Only `rescaled` changes these.
        self._count_factor = 1.0  # Only `with_total` changes this.
        self.size = self._layout.size
        self.free_dimension = self._form.space.dimension
        self.total = self._form.total
        self.features = task.features
        self.uses_cvxpy = not task.declared.is_cheap

    @property
    def dimension(self) -> int:
        """The dimension that is left to search."""
        return self._task.reduced.coordinates.dimension

    @property
    def entry_labels(self) -> list[list[Any] | None]:
        """For each direction, the labels of each of its axes, or None if it has none.

        :meta private:
        """
        return [self._form.entry_labels.get(direction.id) for direction in self._declaration.directions]

    @property
    def row_samples(self) -> Array:
        """The sample of each row. Under score weights a sample can have several rows.

        :meta private:
        """
        scores = self._declaration.objective.scores
        if scores is None:
            return np.arange(len(self._form.weights))
        return scores.samples

    @property
    def n_samples(self) -> int:
        """The number of samples.

        :meta private:
        """
        return int(self.row_samples.max()) + 1

    @property
    def sample_labels(self) -> Any:
        """The labels of the samples, or None.

        :meta private:
        """
        return take_labels(self._form.labels, np.unique(self.row_samples, return_index=True)[1])

    @cached_property
    def refusals(self) -> dict[str, str]:
        """The reason of each built-in method that does not apply, by the method's name."""
        reasons = {method.name: refusal_of(method, self._task) for method in METHODS}
        return {name: reason for name, reason in reasons.items() if reason}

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
        step = self._task.declared.step
        slack = self._form.slack or self._form.own_slack
        if isinstance(step, PerSampleStep):
            return step.problem
        if slack is None:
            return None
        cost = cp.Parameter(slack.layout.size, name="cost", value=np.zeros(slack.layout.size))
        return cp.Problem(cp.Minimize(cost @ slack.layout.flat), slack.constraints)

    @cached_property
    def direction_problem(self) -> pymanopt.Problem | None:
        """The direction step for eight starts, one per column, or None if no dimension is left."""
        if not self._task.dimension:
            return None
        return surrogate_of(in_search_coordinates(self._task.view)).problem(_EXAMPLE_STARTS)

    def lift(self, point: Array) -> Array:
        """Map the columns of a `point` of `direction_problem` to flat directions."""
        return in_search_coordinates(self._task.view).lift(point.T)

    @property
    def influences(self) -> Array:
        """The influences without the slack, one flat row per sample."""
        check_size((len(self._form.weights), self.size), "The array of influences")
        return (self._form.influences.dense().T * self._factors).T

    def rescaled(self, factors: Array) -> Compiled:
        """Return a view in which each sample's influence and margins are multiplied by a positive factor.

        That leaves every 0-1 count as it is.

        :meta private:
        """
        view = copy.copy(self)
        view._factors = factors
        return view

    def with_total(self, total: float) -> Compiled:
        """Return a view whose `counts` are parts of this total, to compare them with another problem's.

        :meta private:
        """
        view = copy.copy(self)
        view.total = total
        view._count_factor = total / self._form.total
        return view

    def axes(self, limit: int) -> Array:
        """Return at most `limit` flat directions, from the span of those on which only the influences act.

        They are a basis of that span if it has no more than `limit` dimensions, and otherwise random
        combinations. If the slack acts on every direction, they come from all that have an influence.
        """
        problem = slack_free_problem(self._task.declared)
        if not problem or not problem.coordinates.size:
            problem = self._task.reduced
        size = problem.coordinates.size
        if not size:
            return self._form.space.any_direction()[None]
        if size <= limit:
            return problem.lift(np.eye(size))
        return problem.lift(np.random.default_rng(0).normal(size=(limit, size)))

    def admitted(self, directions: ArrayLike) -> Array:
        """Return an admissible direction near each of `directions`.

        :meta private:
        """
        return self._form.admit(self._rows(directions))

    def fixed_margins(self, directions: ArrayLike) -> Array:
        """Return the margins of `directions` without the slack. They are linear, and ignore any cone."""
        return self._form.influences.margins(self._form.space.project(self._rows(directions))) * self._factors

    def sums(self, weights: ArrayLike) -> Array:
        """Return the weighted sum of the influences for each row of `weights`."""
        rows = np.atleast_2d(np.asarray(weights, dtype=float))
        if rows.shape[1:] != self._form.weights.shape:
            raise InputError(f"weights has shape {rows.shape}. Pass rows with one number for each sample.")
        space = self._form.space
        sums = self._form.influences.adjoint(rows * self._factors)
        if space.is_whole:
            return sums
        return space.project_scaled(sums * space.scale) / space.scale

    def margins(self, directions: ArrayLike) -> Array:
        """Return the margins of `directions`, made admissible, under the best slack and with ties at zero."""
        return self._task.declared.margins(self.admitted(directions)) * self._factors

    def weights(self, directions: ArrayLike | None = None) -> Array:
        """Return the samples' weights, or one row of them for each of `directions`.

        The rows differ only at order 2, where the signs of the curvatures along a direction enter them.
        """
        if directions is None:
            return self._form.weights.copy()
        admitted = self.admitted(directions)
        weights = self._form.objective.weights_along(admitted)
        return np.broadcast_to(weights, (len(admitted), weights.shape[-1]))

    def counts(self, directions: ArrayLike, margins: Array | None = None) -> Array:
        """Return the count along each of `directions`: at its own margins, or at the rows of `margins`."""
        if margins is None:
            return self._count_factor * self._task.declared.counts(self._rows(directions))
        if np.shape(margins)[-1:] != self._form.weights.shape:
            raise InputError(f"margins has shape {np.shape(margins)}. Pass one column per sample.")
        admitted = self.admitted(directions) if "order 2" in self.features else None
        return self._count_factor * self._form.objective.value(margins, admitted)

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
        if self._declaration.slacks or "order 2" in self.features:
            raise InputError(
                "A slack or a curvature does not follow the signs. Declare each problem instead."
            )
        if self._declaration.has_offset:
            raise InputError("An offset does not follow the signs. Declare each problem instead.")
        rows = np.atleast_2d(signs)
        count = len(self._form.weights)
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
        if self._layout.length is not None and rows.shape[1:] == (self.size - 1,):
            rows = np.column_stack([rows, np.ones(len(rows))])
        if rows.shape[1:] != (self.size,):
            raise InputError(f"directions has shape {rows.shape}. Pass rows of {self.size} numbers.")
        if not np.isfinite(rows).all():
            raise InputError("directions has NaN or an infinite value. Remove that row.")
        return rows

    def _facts(self) -> tuple[str, PrintedRows]:
        form = self._form
        rows = [("samples", str(form.influences.count)), *declaration_rows(self._declaration)]
        rows += [(name, brief(value)) for name, value in self._details.items()]
        rows += self._dimension_rows() + self._step_rows() + self._method_rows()
        rows += [("note", note) for note in form.notes + form.warnings]
        title = "Compiled depth problem"
        if "order 2" in self.features:
            title += " of order 2"
        return title, readable_rows(self._declaration, rows)

    def _dimension_rows(self) -> PrintedRows:
        """Say how many dimensions are left to search, why the others are gone, and what else limits them."""
        space = self._form.space
        reduced = self._task.reduced
        searched = reduced.coordinates.dimension
        normal = "fixed by symmetry"
        if any(direction.manifold is not None for direction in self._declaration.directions):
            normal = "normal to the manifold"
        removed = {
            normal: space.size - space.tangent_dimension,
            "fixed by equalities": space.tangent_dimension - space.dimension,
            "barred by the unbounded slack": space.dimension - reduced.form.space.dimension,
            "without influence": reduced.form.space.dimension - searched,
        }
        text = f"{space.size} declared, {searched} searched"
        if self._declaration.has_offset:
            text = f"{space.size - 1} declared, {searched - 1} searched"
        reasons = [f"{count} {reason}" for reason, count in removed.items() if count]
        if reasons:
            text += f" ({', '.join(reasons)})"
        rows = [("dimensions", text)]
        rows += [("limit", str(limit)) for _, limit in space.limits]
        n_inequalities = len(reduced.form.space.cone)
        if n_inequalities:
            rows.append(("cone", "1 inequality" if n_inequalities == 1 else f"{n_inequalities} inequalities"))
        return rows

    def _step_rows(self) -> PrintedRows:
        """Describe the slack step and the direction step."""
        step = self._task.declared.step
        reduced = self._task.reduced
        defence = self._task.declared.defence
        rows = []
        if step:
            rows.append(("slack step", f"{self._form.sense}imise {step}"))
        if defence:
            rows.append(("step of the samples' slacks", f"maximise {defence}"))
        if not rows:
            rows.append(("slack step", "none, since there is no slack"))
        if isinstance(reduced.oracle, ClosedFormOracle):
            if reduced.oracle.is_too_large_for_cvxpy():
                rows.append(("", "too large for CVXPY to check"))
            else:
                rows.append(("", "CVXPY will solve it again at the witness, on your constraints"))
        if reduced.coordinates.size <= 1:
            return [*rows, ("direction step", "none, since there are two directions at most")]
        coordinates = in_search_coordinates(reduced).coordinates
        descent = f"descent on the unit sphere in {coordinates.size} dimensions by pymanopt, {coordinates}"
        return [*rows, ("direction step", descent)]

    def _method_rows(self) -> PrintedRows:
        """List the methods that apply by their role, and say why there is no proof if none applies."""
        headings = {
            "structure": "special cases",
            "search": "search",
            "proof": "proof",
            "bound": "lower bounds",
        }
        rows = []
        for role, heading in headings.items():
            descriptions = [description_of(method) for method in self.methods.values() if method.role == role]
            if descriptions:
                rows.append((heading, ", or ".join(descriptions)))
            elif role == "proof" and self.dimension > 1:  # A line of directions is a special case.
                rows.append((heading, f"none, since {why_no_proof_applies(self._task)}"))
        return rows
