"""Decide whether the vertices of a polytope are deep enough.

A polytope lies in a region if, along every direction, enough samples are level with its highest vertex or
beyond it. So each vertex answers for the cone of its walls' normals alone, and over such a narrow cone few
samples change sides. The cone is split along those, until each piece has enough samples or shows too few.
Where hundreds change sides, a grid of directions decides most of the cone first.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from depthmodel.analysis.tukey import direction_grid as grid
from depthmodel.analysis.tukey.cuts import blocks
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.polytope import Polytope
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows

_COLUMNS_AT_ONCE = 50_000  # A larger batch of cones is divided, so that its arrays stay in the cache.
_FEW = 2  # For each dimension: the samples that are not worth halving a cone for.


class OutOfReach(Exception):
    """A region takes more than it may. The message says more of what."""


@dataclass
class Allowance:
    """The margins that may still be looked at, and a deadline on the clock of ``time.time``."""

    margins: float = math.inf
    deadline: float = math.inf

    def spend(self, margins: float) -> None:
        """Count some work, and raise `OutOfReach` if it is too much."""
        self.margins -= margins
        if time.time() > self.deadline:
            raise OutOfReach("more time than the limit")
        if self.margins < 0:
            raise OutOfReach("more work than the effort allows")


class _Pieces(NamedTuple):
    """Simplicial cones. Each has a run of columns, one for each sample that changes sides within it."""

    vertex: Array  # Whose cone it is a piece of.
    generators: Array
    missing: Array  # The samples that it needs, beyond those that count throughout.
    before: Array  # How many changed sides in its parent.
    sizes: Array  # The length of its run of columns.
    sample: Array  # The sample that each column belongs to.
    margins: Array  # One row per generator, with ties at zero.

    def taken(self, is_kept: Array) -> "_Pieces":
        """Return some of the cones."""
        columns = np.repeat(is_kept, self.sizes)
        margins = self.margins.compress(columns, axis=1)
        return _Pieces(
            vertex=self.vertex[is_kept],
            generators=self.generators[is_kept],
            missing=self.missing[is_kept],
            before=self.before[is_kept],
            sizes=self.sizes[is_kept],
            sample=self.sample[columns],
            margins=margins,
        )

    def divided(self) -> list["_Pieces"]:
        """Return the first half of the cones, and the second."""
        middle = len(self.vertex) // 2
        column = self.sizes[:middle].sum()
        own = (self.vertex, self.generators, self.missing, self.before, self.sizes)
        first = (*(part[:middle] for part in own), self.sample[:column], self.margins[:, :column])
        second = (*(part[middle:] for part in own), self.sample[column:], self.margins[:, column:])
        return [_Pieces(*first), _Pieces(*second)]


def shallow_vertices(
    cloud: Cloud, polytope: Polytope, corners: Array, level: int, allowance: Allowance
) -> tuple[Array, Array]:
    """Return those of some `corners` whose count is below `level`, and a direction that shows it for each."""
    check = _Check(cloud, polytope, allowance)
    for part in blocks(len(corners), len(cloud.points) // 4):
        for sides in check.sides:
            check.search(check.pieces(corners[part], sides, level))
    found = np.flatnonzero(check.is_shallow)
    return found, unit_rows(check.directions[found])


class _Check:
    def __init__(self, cloud: Cloud, polytope: Polytope, allowance: Allowance) -> None:
        self.cloud, self.allowance = cloud, allowance
        vertices, self.walls = polytope.corners
        self.is_shallow, self.directions = np.zeros(len(vertices), dtype=bool), np.zeros(vertices.shape)
        self.tolerances = cloud.tolerances + cloud.tolerances.min()
        # Every direction across a flat polytope is normal to it. A simplex of them divides those into cones.
        across = span_and_complement(polytope.basis)[1]
        across = np.vstack([across, unit_rows(-across.sum(axis=0))])
        self.normals = np.vstack([polytope.walls.normals, across])
        self.offsets = np.r_[polytope.walls.offsets, across @ polytope.centre]
        places = len(polytope.walls.offsets) + np.arange(len(across))
        self.sides = [np.delete(places, index) for index in range(len(across))]

    def pieces(self, corners: Array, sides: Array, level: int) -> _Pieces:
        """Return the whole cone of each corner, on one side of the polytope's span."""
        planes = np.c_[self.walls[corners], np.tile(sides, (len(corners), 1))]
        used, places = np.unique(planes, return_inverse=True)
        places = places.reshape(planes.shape).T
        heights = self.normals[used] @ self.cloud.points.T - self.offsets[used, None]
        self.allowance.spend(heights.size / 4)
        has_less = (heights < -self.tolerances)[places].any(axis=0)
        has_more = (heights > self.tolerances)[places].any(axis=0)
        missing = level - self.cloud.total + has_less @ self.cloud.weights
        changes_sides = has_less & has_more
        piece, sample = np.divmod(np.flatnonzero(changes_sides), heights.shape[1])
        margins = _tied(heights[places[:, piece], sample], self.tolerances[sample])
        sizes = np.bincount(piece, minlength=len(corners))
        before = np.full(len(corners), np.inf)
        return _Pieces(corners, self.normals[planes], missing, before, sizes, sample, margins)

    def search(self, pieces: _Pieces) -> None:
        """Split the cones, depth first in batches, until each vertex is decided."""
        waiting = [pieces]
        while waiting:
            pieces = waiting.pop()
            if len(pieces.sample) > _COLUMNS_AT_ONCE and len(pieces.vertex) > 1:
                waiting += pieces.divided()
                continue
            self.allowance.spend(pieces.margins.size)
            takes_grid = grid.is_faster(pieces.sizes, self.cloud.dimension) & (pieces.sizes < pieces.before)
            if takes_grid.any():
                waiting.append(self._gridded(pieces, takes_grid))
                continue
            weights = self.cloud.weights[pieces.sample]
            tolerances = self.tolerances[pieces.sample]
            counts_in_middle = pieces.margins.sum(axis=0) >= -tolerances
            is_short = _run_sums(weights * counts_in_middle, pieces.sizes) < pieces.missing
            self.is_shallow[pieces.vertex[is_short]] = True
            self.directions[pieces.vertex[is_short]] = pieces.generators[is_short].sum(axis=1)
            if self._is_open(pieces.vertex, pieces.missing).any():
                waiting.append(self._halves(pieces, weights, tolerances))

    def _is_open(self, vertex: Array, missing: Array) -> Array:
        """Tell which cones still lack samples, and belong to a vertex that may yet be deep enough."""
        return (missing > 0) & ~self.is_shallow[vertex]

    def _gridded(self, pieces: _Pieces, takes_grid: Array) -> _Pieces:
        """Replace some of the cones by the cells of a grid that it leaves undecided."""
        parts = [pieces.taken(~takes_grid)]
        ends = pieces.sizes.cumsum()
        for cone in np.flatnonzero(takes_grid):
            vertex = pieces.vertex[cone]
            if not self._is_open(vertex, pieces.missing[cone]):
                continue
            columns = slice(ends[cone] - pieces.sizes[cone], ends[cone])
            sample = pieces.sample[columns]
            margins = pieces.margins[:, columns]
            sides = grid.Grid(margins, self.tolerances[sample], self.cloud.weights[sample])

            node, count = sides.least_node()
            if count < pieces.missing[cone]:
                self.is_shallow[vertex] = True
                self.directions[vertex] = node @ pieces.generators[cone]
                continue

            nodes, missing, is_undecided = sides.open_cells(pieces.missing[cone])
            cell, column = np.divmod(np.flatnonzero(is_undecided), len(sample))
            cells = _Pieces(
                vertex=np.full(len(nodes), vertex),
                generators=nodes @ pieces.generators[cone],
                missing=missing,
                before=np.full(len(nodes), len(sample)),
                sizes=np.bincount(cell, minlength=len(nodes)),
                sample=sample[column],
                margins=np.einsum(
                    "cij,jc->ic", nodes.take(cell, axis=0), margins.take(column, axis=1), order="C"
                ),
            )
            parts.append(cells)
        *fields, all_margins = zip(*parts)
        joined = [*map(np.concatenate, fields), np.hstack(all_margins)]
        return self._settled(_Pieces(*joined))

    def _settled(self, pieces: _Pieces) -> _Pieces:
        """Read the ties, count the samples that count throughout, and keep those that change sides."""
        margins = _tied(pieces.margins, self.tolerances[pieces.sample])
        has_less = margins.min(axis=0) < 0
        changes_sides = has_less & (margins.max(axis=0) > 0)
        return pieces._replace(
            missing=pieces.missing - _run_sums(self.cloud.weights[pieces.sample] * ~has_less, pieces.sizes),
            sizes=_run_sums(changes_sides, pieces.sizes),
            sample=pieces.sample[changes_sides],
            margins=margins.compress(changes_sides, axis=1),
        )

    def _halves(self, pieces: _Pieces, weights: Array, tolerances: Array) -> _Pieces:
        """Split each cone in two, and keep the open halves, with the samples that still change sides."""
        sizes = pieces.sizes
        width = len(pieces.sample)
        order, shares = _edges(pieces)
        generators = pieces.generators[np.arange(len(sizes))[:, None], order]
        margins = pieces.margins.take(np.repeat(order.T * width, sizes, axis=1) + np.arange(width))

        # The first two generators span the edge. Each half has one of them, a ray between, and the others.
        ray = shares[0, :, None] * generators[:, 0] + shares[1, :, None] * generators[:, 1]
        on_ray = _tied((np.repeat(shares, sizes, axis=1) * margins[:2]).sum(axis=0), tolerances)
        is_negative = margins < 0
        is_positive = margins > 0
        has_less = is_negative[:2] | (is_negative[2:].any(axis=0) | (on_ray < 0))
        has_more = is_positive[:2] | (is_positive[2:].any(axis=0) | (on_ray > 0))

        # A count is least inside a cone, where a sample with no positive margin and a negative one is out.
        missing = pieces.missing - _run_sums(weights * ~has_less, sizes)
        is_open = self._is_open(pieces.vertex, missing)
        is_kept = has_less & has_more & np.repeat(is_open, sizes, axis=1)

        ends, parents = np.nonzero(is_open)
        kept = np.flatnonzero(is_kept)
        columns = np.where(kept < width, kept, kept - width)
        new_generators = generators[parents]
        new_generators[:, 0] = generators[parents, ends]
        new_generators[:, 1] = ray[parents]
        new_margins = np.vstack([margins[:2].take(kept), on_ray[columns], margins[2:].take(columns, axis=1)])
        return _Pieces(
            vertex=pieces.vertex[parents],
            generators=new_generators,
            missing=missing[is_open],
            before=sizes[parents],
            sizes=_run_sums(is_kept, sizes)[is_open],
            sample=pieces.sample[columns],
            margins=new_margins,
        )


def _edges(pieces: _Pieces) -> tuple[Array, Array]:
    """Return an order of each cone's generators that begins with the edge to split, and its ends' shares.

    A cone with many samples is halved, which keeps it round. With few, or where halving decides none, it
    is split where its first sample changes sides. So ties are decided too, and the splitting ends.
    """
    count, dimension = pieces.generators.shape[:2]
    first, second = np.nonzero(~np.tri(dimension, dtype=bool))  # The ends of all edges.
    lengths = row_norms(pieces.generators)
    units = pieces.generators / lengths[:, :, None]
    longest = np.einsum("ijk,ijk->ij", units[:, first], units[:, second]).argmin(axis=1)
    high = first[longest]
    low = second[longest]
    cones = np.arange(count)
    shares = np.array([lengths[cones, low], lengths[cones, high]])

    is_halved = (pieces.sizes > _FEW * dimension) & (pieces.sizes < pieces.before)
    others = np.flatnonzero(~is_halved & (pieces.sizes > 0))
    margins = pieces.margins[:, (pieces.sizes.cumsum() - pieces.sizes)[others]]
    high[others] = margins.argmax(axis=0)
    low[others] = margins.argmin(axis=0)
    shares[0, others] = -margins.min(axis=0)
    shares[1, others] = margins.max(axis=0)

    ranks = np.full((count, dimension), 2)
    ranks[cones, high] = 0
    ranks[cones, low] = 1
    return ranks.argsort(axis=1), shares / shares.sum(axis=0)


def _tied(margins: Array, tolerances: Array) -> Array:
    """Set the margins that are within their tolerances to zero."""
    return margins * (np.abs(margins) > tolerances)


def _run_sums(values: Array, sizes: Array) -> Array:
    """Return the sums of consecutive runs of columns, whose lengths are `sizes`."""
    sums = np.zeros((*values.shape[:-1], len(sizes)), dtype=np.result_type(values, int))
    filled = np.flatnonzero(sizes)
    sums[..., filled] = np.add.reduceat(values, (sizes.cumsum() - sizes)[filled], axis=-1)
    return sums
