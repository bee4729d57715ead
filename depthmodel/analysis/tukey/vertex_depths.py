"""Find the vertices of a polytope that are *shallow*: whose halfspace count is below that of a region.

A polytope lies within the region of count k if, along every direction, at least k samples are as high as the
polytope's highest vertex. A vertex is the highest along the directions of its normal cone, which the normals
of its facets generate. So each vertex needs to be checked only over that cone, and not over the whole sphere.
A shallow vertex may pass the check over its own cone, but then some other vertex fails.

The check is a branch and bound over simplicial cones. A sample's margin is its height above the vertex, which
is linear in the direction. If it is negative at none of the generators of a cone, the sample counts
throughout the cone. If it has both signs at the generators, the sample is *undecided*. A normal cone is
narrow, so few samples are undecided. A cone is split until each part has k samples that count throughout, or
until a direction with fewer than k is found. Where hundreds of samples are undecided, `direction_grid`
settles most of a cone first.

`cutting_planes` calls `find_shallow_vertices` in each round. The cones of many vertices are processed
together, in arrays.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from depthmodel.analysis.tukey import direction_grid
from depthmodel.analysis.tukey.cuts import row_blocks
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.polytope import Polytope
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows

# A batch of cones with more columns of margins than this is divided, so that its arrays stay in the cache.
_MAX_BATCH_COLUMNS = 50_000
# A cone is bisected only if it has more undecided samples than this for each dimension. With fewer, a split
# at one of those samples is sure to make progress.
_MIN_SAMPLES_TO_BISECT = 2
# The first pass over all samples is mostly one matrix product. It handles this many heights for the price of
# one margin, and its blocks are larger by the same factor.
_HEIGHTS_PER_MARGIN = 4


class RegionTooCostly(Exception):
    """A region would take more than is allowed. The message says of what, as in "more than 10 dimensions"."""


@dataclass
class RegionWorkLimit:
    """The work that regions may still take: a number of margins, and a deadline in terms of ``time.time``."""

    margins: float = math.inf
    deadline: float = math.inf

    def spend(self, margins: float) -> None:
        """Count some work, and raise `RegionTooCostly` if either limit is exceeded."""
        self.margins -= margins
        if time.time() > self.deadline:
            raise RegionTooCostly("more time than the limit")
        if self.margins < 0:
            raise RegionTooCostly("more work than the effort allows")


class _SimplicialCones(NamedTuple):
    """A batch of simplicial cones of directions, with the margins of their undecided samples.

    The first five fields have one entry for each cone. The last two have one *column* for each undecided
    sample of each cone. The columns of one cone are consecutive, and the cones follow each other in order.

    Attributes
    ----------
    vertices : ndarray of shape (cones,)
        The position of the vertex whose normal cone this cone is a part of.
    generators : ndarray of shape (cones, dimension, dimension)
        The rows of each matrix generate the cone.
    missing : ndarray of shape (cones,)
        The weight that the cone still needs, beyond that of the samples which count throughout it.
    sizes : ndarray of shape (cones,)
        The number of its columns.
    parent_sizes : ndarray of shape (cones,)
        That number for the cone that it was split from, or infinity.
    samples : ndarray of shape (columns,)
        The position of each column's sample in the cloud.
    margins : ndarray of shape (dimension, columns)
        The margin of the sample at each generator. A tie is exactly zero.
    """

    vertices: Array
    generators: Array
    missing: Array
    sizes: Array
    parent_sizes: Array
    samples: Array
    margins: Array

    def select(self, is_selected: Array) -> "_SimplicialCones":
        """Return the cones under a boolean mask."""
        is_selected_column = np.repeat(is_selected, self.sizes)
        return _SimplicialCones(
            vertices=self.vertices[is_selected],
            generators=self.generators[is_selected],
            missing=self.missing[is_selected],
            sizes=self.sizes[is_selected],
            parent_sizes=self.parent_sizes[is_selected],
            samples=self.samples[is_selected_column],
            margins=self.margins.compress(is_selected_column, axis=1),
        )

    def divide_batch(self) -> list["_SimplicialCones"]:
        """Return two batches, with the first half of the cones and with the second."""
        middle = len(self.vertices) // 2
        column = self.sizes[:middle].sum()
        return [
            self._slice(slice(middle), slice(column)),
            self._slice(slice(middle, None), slice(column, None)),
        ]

    def _slice(self, cones: slice, columns: slice) -> "_SimplicialCones":
        return _SimplicialCones(
            vertices=self.vertices[cones],
            generators=self.generators[cones],
            missing=self.missing[cones],
            sizes=self.sizes[cones],
            parent_sizes=self.parent_sizes[cones],
            samples=self.samples[columns],
            margins=self.margins[:, columns],
        )


def find_shallow_vertices(
    cloud: PointCloud, polytope: Polytope, positions: Array, count: int, work_limit: RegionWorkLimit
) -> tuple[Array, Array]:
    """Check the vertices at some `positions` in ``polytope.vertex_cones``, each over its cone.

    Return the positions of the vertices for which fewer than `count` samples count along some direction of
    the cone, and such a unit direction for each.
    """
    check = _VertexCheck(cloud, polytope, work_limit)
    for block in row_blocks(len(positions), len(cloud.points) // _HEIGHTS_PER_MARGIN):
        for sector in check.sectors:
            check.branch_and_bound(check.initial_cones(positions[block], sector, count))
    shallow = np.flatnonzero(check.is_shallow)
    return shallow, unit_rows(check.witnesses[shallow])


class _VertexCheck:
    """The branch and bound over the normal cones of one polytope.

    If the polytope is flat, every direction orthogonal to its affine hull belongs to the normal cone of every
    vertex. Those directions are divided into simplicial cones, the *sectors*, and a vertex is checked once
    with each sector. A polytope of full dimension has one sector, without generators.

    Attributes
    ----------
    is_shallow : ndarray of bool
        For each vertex, whether it has been shown to be shallow.
    witnesses : ndarray
        For each shallow vertex, a direction that shows it.
    sectors : list of ndarray
        The generators of each sector, as positions among the normals.
    """

    def __init__(self, cloud: PointCloud, polytope: Polytope, work_limit: RegionWorkLimit) -> None:
        self._cloud = cloud
        self._work_limit = work_limit
        self._tolerances = cloud.tolerances + cloud.tolerances.min()
        vertices, self._inequalities = polytope.vertex_cones
        self.is_shallow = np.zeros(len(vertices), dtype=bool)
        self.witnesses = np.zeros(vertices.shape)

        # A basis and minus its sum surround the origin. Leaving out each of them in turn gives the sectors.
        _, orthogonal = span_and_complement(polytope.basis)
        orthogonal = np.vstack([orthogonal, unit_rows(-orthogonal.sum(axis=0))])
        self._normals = np.vstack([polytope.inequalities.normals, orthogonal])
        self._offsets = np.r_[polytope.inequalities.offsets, orthogonal @ polytope.centre]
        positions = len(polytope.inequalities.offsets) + np.arange(len(orthogonal))
        self.sectors = [np.delete(positions, index) for index in range(len(orthogonal))]

    def initial_cones(self, vertices: Array, sector: Array, count: int) -> _SimplicialCones:
        """Return the whole cones of the vertices at some positions, each extended by one sector."""
        planes = np.c_[self._inequalities[vertices], np.tile(sector, (len(vertices), 1))]
        # A vertex lies on its planes, so a sample's height above such a plane is its margin at that
        # generator. Neighbouring vertices share planes, so the heights above each plane are computed only
        # once.
        distinct, places = np.unique(planes, return_inverse=True)
        places = places.reshape(planes.shape).T
        heights = self._normals[distinct] @ self._cloud.points.T - self._offsets[distinct, None]
        self._work_limit.spend(heights.size / _HEIGHTS_PER_MARGIN)

        has_negative = (heights < -self._tolerances)[places].any(axis=0)
        has_positive = (heights > self._tolerances)[places].any(axis=0)
        cones, samples = np.divmod(np.flatnonzero(has_negative & has_positive), heights.shape[1])
        return _SimplicialCones(
            vertices=vertices,
            generators=self._normals[planes],
            # This is the count less the weight of the samples that have no negative margin.
            missing=count - self._cloud.total + has_negative @ self._cloud.weights,
            sizes=np.bincount(cones, minlength=len(vertices)),
            parent_sizes=np.full(len(vertices), np.inf),
            samples=samples,
            margins=_zero_ties(heights[places[:, cones], samples], self._tolerances[samples]),
        )

    def branch_and_bound(self, cones: _SimplicialCones) -> None:
        """Split the cones, depth first and in batches, until each of their vertices is decided."""
        stack = [cones]
        while stack:
            cones = stack.pop()
            if len(cones.samples) > _MAX_BATCH_COLUMNS and len(cones.vertices) > 1:
                stack += cones.divide_batch()
                continue
            self._work_limit.spend(cones.margins.size)
            # If the last split decided no sample, the samples may be tied, and no grid would separate them.
            has_shrunk = cones.sizes < cones.parent_sizes
            uses_grid = direction_grid.is_faster(cones.sizes, self._cloud.dimension) & has_shrunk
            if uses_grid.any():
                stack.append(self._split_by_grids(cones, uses_grid))
                continue

            # Count along the sum of each cone's generators, which may show that its vertex is shallow.
            weights = self._cloud.weights[cones.samples]
            tolerances = self._tolerances[cones.samples]
            counts_in_middle = cones.margins.sum(axis=0) >= -tolerances
            has_too_few = _sum_by_cone(weights * counts_in_middle, cones.sizes) < cones.missing
            self.is_shallow[cones.vertices[has_too_few]] = True
            self.witnesses[cones.vertices[has_too_few]] = cones.generators[has_too_few].sum(axis=1)
            if self._is_open(cones.vertices, cones.missing).any():
                stack.append(self._split_in_two(cones, weights, tolerances))

    def _is_open(self, vertices: Array, missing: Array) -> Array:
        """Tell which cones still lack samples, and belong to a vertex that is not yet known to be shallow."""
        return (missing > 0) & ~self.is_shallow[vertices]

    def _split_by_grids(self, cones: _SimplicialCones, uses_grid: Array) -> _SimplicialCones:
        """Replace each cone under the mask `uses_grid` by the simplices of a grid that lack samples."""
        batches = [cones.select(~uses_grid)]
        ends = cones.sizes.cumsum()
        for cone in np.flatnonzero(uses_grid):
            vertex = cones.vertices[cone]
            if not self._is_open(vertex, cones.missing[cone]):
                continue
            columns = slice(ends[cone] - cones.sizes[cone], ends[cone])
            samples = cones.samples[columns]
            margins = cones.margins[:, columns]
            grid = direction_grid.DirectionGrid(
                margins, self._tolerances[samples], self._cloud.weights[samples]
            )

            # A node is one direction of the grid, and its weight is that of the undecided samples that count.
            node, weight = grid.lightest_node()
            if weight < cones.missing[cone]:
                self.is_shallow[vertex] = True
                self.witnesses[vertex] = node @ cones.generators[cone]
                continue

            nodes, missing, is_undecided = grid.open_simplices(cones.missing[cone])
            simplex, column = np.divmod(np.flatnonzero(is_undecided), len(samples))
            simplices = _SimplicialCones(
                vertices=np.full(len(nodes), vertex),
                generators=nodes @ cones.generators[cone],
                missing=missing,
                sizes=np.bincount(simplex, minlength=len(nodes)),
                parent_sizes=np.full(len(nodes), len(samples)),
                samples=samples[column],
                margins=np.einsum(
                    "cij,jc->ic", nodes.take(simplex, axis=0), margins.take(column, axis=1), order="C"
                ),
            )
            batches.append(simplices)
        *vector_fields, all_margins = zip(*batches)
        fields = [*map(np.concatenate, vector_fields), np.hstack(all_margins)]
        return self._drop_decided_samples(_SimplicialCones(*fields))

    def _drop_decided_samples(self, cones: _SimplicialCones) -> _SimplicialCones:
        """Keep only the columns of undecided samples, and credit the samples that count throughout a cone."""
        margins = _zero_ties(cones.margins, self._tolerances[cones.samples])
        has_negative = margins.min(axis=0) < 0
        is_undecided = has_negative & (margins.max(axis=0) > 0)
        counted = _sum_by_cone(self._cloud.weights[cones.samples] * ~has_negative, cones.sizes)
        return cones._replace(
            missing=cones.missing - counted,
            sizes=_sum_by_cone(is_undecided, cones.sizes),
            samples=cones.samples[is_undecided],
            margins=margins.compress(is_undecided, axis=1),
        )

    def _split_in_two(self, cones: _SimplicialCones, weights: Array, tolerances: Array) -> _SimplicialCones:
        """Split each cone at a ray on one of its edges, and return the halves that are still open.

        `weights` and `tolerances` have one entry for each column.
        """
        sizes = cones.sizes
        width = len(cones.samples)
        order, shares = _choose_splits(cones)
        generators = cones.generators[np.arange(len(sizes))[:, None], order]
        # Put the rows of each cone's margins in the same order as its generators.
        margins = cones.margins.take(np.repeat(order.T * width, sizes, axis=1) + np.arange(width))

        # The first two generators now span the edge. Each half has one of them, the ray, and all the others.
        # From here on, a leading axis of length 2 stands for the two halves.
        ray = shares[0, :, None] * generators[:, 0] + shares[1, :, None] * generators[:, 1]
        on_ray = _zero_ties((np.repeat(shares, sizes, axis=1) * margins[:2]).sum(axis=0), tolerances)
        is_negative = margins < 0
        is_positive = margins > 0
        has_negative = is_negative[:2] | (is_negative[2:].any(axis=0) | (on_ray < 0))
        has_positive = is_positive[:2] | (is_positive[2:].any(axis=0) | (on_ray > 0))

        # The count is least in the interior of a cone. A sample with a negative margin and no positive one
        # does not count there, so it is dropped.
        missing = cones.missing - _sum_by_cone(weights * ~has_negative, sizes)
        is_open = self._is_open(cones.vertices, missing)
        is_undecided = has_negative & has_positive & np.repeat(is_open, sizes, axis=1)

        halves, parents = np.nonzero(is_open)
        new_generators = generators[parents]
        new_generators[:, 0] = generators[parents, halves]
        new_generators[:, 1] = ray[parents]
        undecided = np.flatnonzero(is_undecided)
        columns = np.where(undecided < width, undecided, undecided - width)
        return _SimplicialCones(
            vertices=cones.vertices[parents],
            generators=new_generators,
            missing=missing[is_open],
            sizes=_sum_by_cone(is_undecided, sizes)[is_open],
            parent_sizes=sizes[parents],
            samples=cones.samples[columns],
            margins=np.vstack(
                [margins[:2].take(undecided), on_ray[columns], margins[2:].take(columns, axis=1)]
            ),
        )


def _choose_splits(cones: _SimplicialCones) -> tuple[Array, Array]:
    """Choose the edge at which each cone is split, and the ray on that edge.

    A cone with many undecided samples is bisected at its longest edge, which keeps it from getting thin. If
    it has few, or its last split decided none, it is split where the margin of its first sample is zero. That
    also decides tied samples, so the splitting ends.

    Return an order of each cone's generators that begins with the two ends of the edge, of shape
    (cones, dimension), and the shares of those two ends in the ray, of shape (2, cones).
    """
    cone_count, dimension = cones.generators.shape[:2]
    edge_starts, edge_ends = np.nonzero(~np.tri(dimension, dtype=bool))
    lengths = row_norms(cones.generators)
    units = cones.generators / lengths[:, :, None]
    longest = np.einsum("ijk,ijk->ij", units[:, edge_starts], units[:, edge_ends]).argmin(axis=1)
    first = edge_starts[longest]
    second = edge_ends[longest]
    every_cone = np.arange(cone_count)
    # With these shares, the ray is the sum of the two unit generators, and so halves their angle.
    shares = np.array([lengths[every_cone, second], lengths[every_cone, first]])

    is_bisected = (cones.sizes > _MIN_SAMPLES_TO_BISECT * dimension) & (cones.sizes < cones.parent_sizes)
    at_sample = np.flatnonzero(~is_bisected & (cones.sizes > 0))
    margins = cones.margins[:, (cones.sizes.cumsum() - cones.sizes)[at_sample]]
    first[at_sample] = margins.argmax(axis=0)
    second[at_sample] = margins.argmin(axis=0)
    shares[0, at_sample] = -margins.min(axis=0)
    shares[1, at_sample] = margins.max(axis=0)

    ranks = np.full((cone_count, dimension), 2)
    ranks[every_cone, first] = 0
    ranks[every_cone, second] = 1
    return ranks.argsort(axis=1), shares / shares.sum(axis=0)


def _zero_ties(margins: Array, tolerances: Array) -> Array:
    """Set the margins that are within their tolerances to zero."""
    return margins * (np.abs(margins) > tolerances)


def _sum_by_cone(values: Array, sizes: Array) -> Array:
    """Sum the last axis of `values` over consecutive runs of columns, whose lengths are `sizes`."""
    sums = np.zeros((*values.shape[:-1], len(sizes)), dtype=np.result_type(values, int))
    nonempty = np.flatnonzero(sizes)
    sums[..., nonempty] = np.add.reduceat(values, (sizes.cumsum() - sizes)[nonempty], axis=-1)
    return sums
