"""`Explanation`: why a depth is what it is, entry by entry.

A witness alone says little, since its entries are in the units of the data and are seldom unique. So the
problem is solved again, twice for each entry of its directions. In one solve every other entry is held at
zero, and in the other only this one is. These are ordinary linear constraints, so manifolds, cones and slacks
need no treatment of their own, and each depth is verified like any other.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influence_space import EMPTY_SPACE
from depthmodel.errors import DeclarationError
from depthmodel.estimates import spread
from depthmodel.inputs.options import optional_module
from depthmodel.inputs.settings import Settings
from depthmodel.phi import counts_signs
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.driver import solve_and_verify
from depthmodel.problem.result import Result
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.display import Columns, Facts, names_of_entries
from depthmodel.utilities.tolerances import NEGLIGIBLE

if TYPE_CHECKING:
    import pandas

_MAX_LISTED_SAMPLES = 10  # Only this many of the objecting samples are named in print.
_UNDEFINED = "undefined"
_LIMIT_NOTE = "the depths without an entry are not computed, since a direction has a limited rank or nonzeros"


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Facts):
    """The outcome of `Problem.explain`. It prints a table with one row for each entry of the direction.

    The arrays over entries have the shape of the direction, or are flat if there are several directions.

    Attributes
    ----------
    direction : ndarray
        The witness, with each entry multiplied by the spread of its influences, and then of unit length.
    alone : ndarray
        The depth if only this entry of the direction may differ from zero. A low value shows that this entry
        of the candidate is off by itself. It is NaN if no admissible direction remains, as on most manifolds.
    without : ndarray
        The depth if this entry of the direction is zero, or NaN. A high value shows that the objection needs
        this entry.
    alone_status, without_status : ndarray of str
        ``"exact"``, ``"upper_bound"``, or ``"undefined"`` for NaN.
    objecting : ndarray of bool
        Whether each sample does not count along the witness. Under a smooth discrepancy or a statistic, these
        are the samples with a negative margin.
    names : list
        The name of each entry, in C order.
    labels : sequence or None
        The labels of the samples, in the order of `objecting`.
    result : Result
        The solve of the whole problem.
    notes : list of str
    """

    direction: Array
    alone: Array
    without: Array
    alone_status: Array
    without_status: Array
    objecting: Array
    names: list[Hashable]
    labels: Sequence[Hashable] | None
    result: Result
    notes: list[str]

    @property
    def depth(self) -> float:
        """The depth that is explained."""
        return self.result.depth

    @property
    def status(self) -> str:
        """Whether that depth is ``"exact"`` or an ``"upper_bound"``."""
        return self.result.status

    def to_frame(self) -> pandas.DataFrame:
        """Return a pandas DataFrame with a row for each entry, and a column for each array over entries."""
        headings = ["direction", "alone", "without", "alone_status", "without_status"]
        columns = {heading: getattr(self, heading).ravel() for heading in headings}
        return optional_module("pandas", "tutorials").DataFrame(columns, index=self.names)

    def _columns(self) -> Columns:
        texts = {
            "direction": [f"{entry + 0:.3f}" for entry in self.direction.ravel()],
            "alone": list(map(_depth_text, self.alone.ravel(), self.alone_status.ravel())),
            "without": list(map(_depth_text, self.without.ravel(), self.without_status.ravel())),
        }
        return Columns(self.names, texts)

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        positions = np.flatnonzero(self.objecting)
        listed = [
            str(at if self.labels is None else self.labels[at]) for at in positions[:_MAX_LISTED_SAMPLES]
        ]
        if len(positions) > _MAX_LISTED_SAMPLES:
            listed.append("...")
        objecting = f"{len(positions)} of {len(self.objecting)} samples"
        if listed:
            objecting += f": {', '.join(listed)}"
        facts = [("objecting", objecting)]
        statuses = {*self.alone_status.ravel(), *self.without_status.ravel()}
        if "upper_bound" in statuses:
            facts.append(("<=", "not proven: the depth may be lower"))
        if _UNDEFINED in statuses and _LIMIT_NOTE not in self.notes:
            facts.append(("-", "no admissible direction remains"))
        facts += [("note", note) for note in self.notes]
        return f"Explanation of the depth {self.depth:.6g} ({self.status})", facts


def _depth_text(depth: float, status: str) -> str:
    if status == _UNDEFINED:
        return "-"
    if status == "exact":
        return f"{depth:.4f}"
    return f"<= {depth:.4f}"


def explain(
    compiled: Compiled, observed: Compiled, declaration: Declaration, result: Result, settings: Settings
) -> Explanation:
    """Explain the `result` of a declaration. `observed` is its problem without any simulated rows."""
    layout = DirectionLayout(declaration.directions)
    mirrors = _mirror_entries(layout)
    is_limited = any(direction.limit for direction in declaration.directions)
    alone: list[_RestrictedDepth] = []
    without: list[_RestrictedDepth] = []
    for entry, mirror in enumerate(mirrors):
        if mirror < entry:
            alone.append(alone[mirror])
            without.append(without[mirror])
            continue
        is_chosen = np.isin(np.arange(len(mirrors)), [entry, mirror])
        if is_limited:
            alone.append(_depth_on_axis(compiled, is_chosen, result))
            without.append(_NO_DEPTH)
        else:
            alone.append(_depth_with_zeros(declaration, ~is_chosen, settings))
            without.append(_depth_with_zeros(declaration, is_chosen, settings))

    # A search can miss a witness that a smaller problem finds, and that witness is one of the whole problem.
    least = min(alone + without, key=lambda part: np.nan_to_num(part.depth, nan=np.inf))
    if least.depth < result.depth - NEGLIGIBLE:
        result = solve_and_verify(declaration, settings, least.witness, result.details)

    shape: tuple[int, ...] = (len(mirrors),)
    if len(declaration.directions) == 1:
        shape = declaration.directions[0].shape
    notes = list(result.notes)
    if is_limited:
        notes.insert(0, _LIMIT_NOTE)
    return Explanation(
        direction=_in_comparable_units(result.direction, observed, layout).reshape(shape),
        alone=np.reshape([part.depth for part in alone], shape),
        without=np.reshape([part.depth for part in without], shape),
        alone_status=np.reshape([part.status for part in alone], shape),
        without_status=np.reshape([part.status for part in without], shape),
        objecting=_objecting_samples(result, observed, declaration),
        names=_entry_names(compiled, declaration),
        labels=observed.sample_labels,
        result=result,
        notes=notes,
    )


@dataclass(frozen=True)
class _RestrictedDepth:
    """The depth over some of the directions, with its status and a flat witness."""

    depth: float
    status: str
    witness: Array | None


_NO_DEPTH = _RestrictedDepth(np.nan, _UNDEFINED, None)


def _entries_of(flat: Array, layout: DirectionLayout) -> Array:
    """Turn a flat real direction into the vector of its entries, which may be complex."""
    return np.concatenate([np.ravel(value) for value in layout.split(flat).values()])


def _mirror_entries(layout: DirectionLayout) -> Array:
    """Return for each entry the position of its mirror image in a symmetric matrix, and otherwise its own.

    The two can only move together. The same holds in a skew-symmetric or a Hermitian matrix.
    """
    mirrors: list[int] = []
    for _, tangent in layout.blocks:
        shape = tangent.layout.shape
        positions = len(mirrors) + np.arange(int(np.prod(shape))).reshape(shape)
        if len(shape) >= 2 and shape[-1] == shape[-2]:
            random = np.random.default_rng(0).normal(size=(1, tangent.layout.size))
            sizes = np.abs(tangent.layout.restore(tangent.project(random))[0])
            if np.allclose(sizes, sizes.mT):
                positions = positions.mT
        mirrors += positions.ravel().tolist()
    return np.array(mirrors)


def _depth_with_zeros(declaration: Declaration, is_zero: Array, settings: Settings) -> _RestrictedDepth:
    """Solve a declaration with some entries of its directions held at zero."""
    if is_zero.all():
        return _NO_DEPTH
    constraints = list(declaration.direction_constraints)
    first = 0
    for direction in declaration.directions:
        positions = np.flatnonzero(is_zero[first : first + direction.size])
        first += direction.size
        if len(positions):
            constraints.append(cp.vec(direction, order="C")[positions] == 0)
    # The check of a replaced candidate would solve the problem without these constraints.
    restricted = replace(declaration, direction_constraints=constraints, replacement=None)
    try:
        result = solve_and_verify(restricted, settings, None, {})
    except DeclarationError as error:
        if str(error).startswith(EMPTY_SPACE):
            return _NO_DEPTH
        raise
    if result.stopped == "interrupted":
        raise KeyboardInterrupt
    return _RestrictedDepth(result.depth, result.status, result.direction)


def _depth_on_axis(compiled: Compiled, is_chosen: Array, whole: Result) -> _RestrictedDepth:
    """Return the depth along one entry, for directions that have a limit and so take no constraint."""
    if compiled.size != len(is_chosen) or is_chosen.sum() > 1:
        return _NO_DEPTH
    ends = np.outer([1.0, -1.0], is_chosen)
    counts = compiled.counts(ends)
    return _RestrictedDepth(counts.min() / whole.total, "exact", ends[counts.argmin()])


def _in_comparable_units(witness: Array, observed: Compiled, layout: DirectionLayout) -> Array:
    """Multiply each entry of a flat witness by the spread of its influences, and scale it to unit length."""
    spreads = np.abs(_entries_of(spread(observed.influences), layout))
    entries = _entries_of(witness, layout) * spreads
    return entries / (np.linalg.norm(entries) or 1)


def _objecting_samples(result: Result, observed: Compiled, declaration: Declaration) -> Array:
    """Mark the samples that do not count. A sample of several rows objects if most of its weight does."""
    weights = observed.weights()
    objective = declaration.objective
    if objective.statistic is None and counts_signs(objective.phi):
        objects = ~np.isin(np.arange(len(weights)), result.counted)
    else:
        objects = result.margins[: len(weights)] < 0
    return np.bincount(observed.row_samples, np.where(objects, weights, -weights)) > 0


def _entry_names(compiled: Compiled, declaration: Declaration) -> list[Any]:
    """Name each entry by its labels or its position, and by its direction or factor if there are several."""
    names = []
    for direction, labels in zip(declaration.directions, compiled.entry_labels):
        prefixes = []
        if len(declaration.directions) > 1:
            prefixes.append(declaration.readable(direction.name()))
        for index, tangent in enumerate(direction.tangent_spaces):
            prefix = prefixes + [f"part {index}"] * direction.is_product
            entries = names_of_entries(tangent.layout.shape, None if direction.is_product else labels)
            if not prefix:
                names += entries
            elif not tangent.layout.shape:
                names.append(", ".join(prefix))
            else:
                names += [f"{', '.join(prefix)}: {entry}" for entry in entries]
    return names
