"""The search over sparse and low-rank directions."""

from dataclasses import replace

import numpy as np

from depthmodel.geometry.limits import LowRank, Sparse
from depthmodel.geometry.subspaces import Span, Support
from depthmodel.geometry.tangent import TangentSpace
from depthmodel.solvers.method import Method, refusal_of
from depthmodel.solvers.parts import hand_up, limited_spaces, part_of
from depthmodel.solvers.search.annealer import EFFORTS
from depthmodel.solvers.search.annealing import anneal
from depthmodel.solvers.search.choice import searched
from depthmodel.solvers.task import Task
from depthmodel.typing import Array

# Of the best directions, so many get a search of their own.
_REFINED = {"fast": 1, "normal": 4, "thorough": 4}
_LONGER_STEP = 2  # The spheres share a step, and a new entry must outgrow an old one to stay.
# A support or a span settles slowly, so a fast search takes more steps than on the whole sphere.
_FAST = replace(EFFORTS["fast"], stages=5, steps=5, step_size=0.6, momentum=0.55)
_MAX_SPAN_ENTRIES = 10**6  # A larger subspace would cost more than the search before it.


class LimitedAnnealing(Method):
    """Anneals over the whole set, and then has the `inner` methods search the subspaces of the best.

    Such a subspace keeps a support, or one side of a matrix. It can be whitened, and cut by any cone.
    """

    def __init__(self, inner: list[Method]) -> None:
        self._inner = inner

    def refusal(self, task: Task) -> str | None:
        """Require a limit."""
        return None if task.declared.form.space.limits else "its direction has no limit"

    def run(self, task: Task) -> None:
        """Anneal, and refine."""
        effort = _FAST if task.effort == "fast" else EFFORTS[task.effort]
        effort = replace(effort, step_size=_LONGER_STEP * effort.step_size)
        elite, seen = anneal(task, searched(task.reduced), effort), set()
        for direction in elite[: _REFINED[task.effort]]:
            for side in (0, 1):
                subspaces = _subspaces(task, direction, side)
                key = tuple(map(_fingerprint, subspaces))
                if key and key not in seen and not task.is_solved:
                    seen.add(key)
                    direction = self._refine(task, subspaces, direction)

    def _refine(self, task: Task, subspaces: list[TangentSpace], start: Array) -> Array:
        part = part_of(task, subspaces)
        if part.declared.form.space.dimension == 1 and not part.declared.step:
            return start  # The annealing has tried both signs.
        part.effort = "normal" if task.effort == "thorough" else "fast"
        try:
            part.offer(start, flat=True)
            for method in self._inner:
                if not part.is_solved and refusal_of(method, part) is None:
                    method.run(part)
        finally:
            hand_up(part, task)
        return start if part.incumbent.best is None else part.incumbent.best.direction


def _subspaces(task: Task, direction: Array, side: int) -> list[TangentSpace]:
    """Return for each limit a subspace that holds the direction, or none if that would be large."""
    scaled, subspaces = direction / task.declared.form.space.scale, list[TangentSpace]()
    for where, tangent in limited_spaces(task):
        limit = tangent.limit
        if isinstance(limit, Sparse):
            subspaces.append(Support(tangent, limit.support(scaled[None, where])[0]))
        elif isinstance(limit, LowRank):
            (left,), _, (right,) = limit.factors(scaled[where])
            if not limit.is_symmetric:
                left, right = (left, np.eye(limit.shape[1])) if side else (np.eye(limit.shape[0]), right)
            if len(left) * len(right) * tangent.layout.size > _MAX_SPAN_ENTRIES:
                return []
            subspaces.append(Span(tangent, tangent.project(np.kron(left, right))))
    return subspaces


def _fingerprint(subspace: TangentSpace) -> bytes:
    return subspace.project(np.arange(1.0, subspace.layout.size + 1)[None]).tobytes()
