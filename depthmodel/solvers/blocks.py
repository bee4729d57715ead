"""Split a count into blocks that share no coordinate of the direction.

Under score weights, each row of a fit with several responses or classes acts on one column of the direction.
More generally, the coordinates may fall into *blocks* such that no row acts on two of them. Only signs
matter, so each block's part of the direction can then be chosen on its own, and the least count is the sum
of the blocks' least counts. A block has fewer dimensions, so its search is tighter and its proof far cheaper.

`Schedule` solves each block as a task of its own, and `Blocks.report` adds up their findings.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.declaration import check
from depthmodel.compiler.lowering import lower
from depthmodel.inputs.data import Data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner
from depthmodel.language.objective import Depth
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows

# In up to this many dimensions a sweep proves the whole count, and a split would save nothing.
_MAX_SWEPT_DIMENSIONS = 3
# The influences are written out to find the blocks, if they have at most this many entries (80 MB).
_MAX_ENTRIES = 10**7


class Blocks:
    """The blocks of a task, given a label for the block of each row and of each coordinate.

    A row of zeros has the label -1.

    Attributes
    ----------
    tasks : list of Task
        One for each block. They share the budget of the whole task.
    """

    def __init__(self, task: Task, row_blocks: Array, column_blocks: Array) -> None:
        self._task = task
        form = task.declared.form
        has_weight = form.weights > 0
        is_certain = ~np.isin(np.arange(len(row_blocks)), form.uncertain_rows)
        self._tied_count = form.objective.tie * form.weights[(row_blocks < 0) & is_certain].sum()
        self._columns = []
        self.tasks = []
        for block in np.unique(row_blocks[has_weight & (row_blocks >= 0)]):
            rows = np.flatnonzero(has_weight & (row_blocks == block))
            columns = np.flatnonzero(column_blocks == block)
            part = replace(
                _form_of(form, rows, columns), uncertain_rows=np.flatnonzero(~is_certain[rows]).tolist()
            )
            self._columns.append(columns)
            self.tasks.append(
                Task(Subproblem(part, None, task.budget), replace(task.settings, verbose=False))
            )

    def start_from_best(self) -> None:
        """Give each block its part of the best direction of the whole task, if there is one."""
        best = self._task.incumbent.best
        if best is not None:
            for part, columns in zip(self.tasks, self._columns):
                part.incumbent.offer(best.direction[columns])

    def report(self) -> None:
        """Offer the blocks' best directions together to the whole task, and prove the sum of their bounds."""
        task = self._task
        scale = task.declared.form.space.scale
        direction = np.zeros(len(scale))
        for part, columns in zip(self.tasks, self._columns):
            if part.incumbent.best is not None:
                # Each part gets the same length in the data's units, so that none is lost in rounding.
                direction[columns] = scale[columns] * unit_rows(
                    part.incumbent.best.direction / scale[columns]
                )
        task.offer(direction, flat=True)
        task.prove(self._tied_count + sum(part.incumbent.lower for part in self.tasks))
        task.has_annealed |= any(part.has_annealed for part in self.tasks)


def blocks_of(task: Task) -> Blocks | None:
    """Return the blocks of a plain count over all directions, or None unless there are several."""
    form = task.declared.form
    influences = form.influences
    is_plain = task.features <= {"half-weight ties"} and form.space.is_whole
    if not is_plain or influences.size <= _MAX_SWEPT_DIMENSIONS:
        return None
    # One row without zeros joins all coordinates, which settles the usual case at once.
    if influences.count * influences.size > _MAX_ENTRIES or influences.dense(slice(1)).all():
        return None
    acts_on = scipy.sparse.csr_array(influences.dense() != 0)
    n_blocks, column_blocks = scipy.sparse.csgraph.connected_components(acts_on.T @ acts_on, directed=False)
    if n_blocks == 1:
        return None
    row_blocks = np.full(influences.count, -1)
    rows, columns = acts_on.nonzero()
    row_blocks[rows] = column_blocks[columns]
    if len(np.unique(row_blocks[(row_blocks >= 0) & (form.weights > 0)])) < 2:
        return None
    return Blocks(task, row_blocks, column_blocks)


def _form_of(form: CanonicalForm, rows: Array, columns: Array) -> CanonicalForm:
    """Return the count of some rows over some coordinates. It makes no new guess about rounding."""
    values = form.influences.dense(rows)[:, columns]
    influences = Data(
        values, 0.0, form.influences.entry_errors(rows, columns), (None, None), "the influences"
    )
    depth = Depth(inner(Direction(len(columns)), influences), form.objective.phi, weights=form.weights[rows])
    return lower(check(depth, []), as_stored=True)
