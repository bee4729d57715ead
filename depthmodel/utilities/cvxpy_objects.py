"""Use a user's CVXPY objects without leaving a trace on them, in any thread or process.

CVXPY keeps values in the variables themselves, so evaluating or solving with a user's variables overwrites
what the user had there. The package therefore does both inside `borrowed` or `solving_with`, which take a
lock and put the values back.

CVXPY also tells variables apart by ids, which it counts from the start in each process. A worker process that
unpickles a user's variables could give the same ids to new ones. `TakenIds` and `skip_cvxpy_ids` prevent
that.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.utilities.cvxpy_internals import forget_compiled_forms, store_value
from depthmodel.utilities.global_state import LOCK, no_warnings

# If more ids than this would have to be skipped, none is. So large an id is taken to be the user's choice.
_MAX_SKIPPED_IDS = 10**7


def dense(value: Any) -> np.ndarray:
    """Return the value of a CVXPY expression as a dense array."""
    if scipy.sparse.issparse(value):
        return value.toarray()
    return np.asarray(value)


def current_values(leaves: Iterable[Any]) -> list[np.ndarray]:
    """Return a copy of the value of each variable or parameter."""
    # CVXPY warns each time that the value of a sparse variable is read.
    with no_warnings():
        return [np.array(dense(leaf.value)) for leaf in leaves]


def solve_quietly(problem: cp.Problem, **options: Any) -> str:
    """Solve without warnings. Return CVXPY's status, or a short description if the solver failed."""
    with no_warnings():
        try:
            problem.solve(**options)
        except BaseException as error:
            # A panic in a solver written in Rust is no `Exception`, and its class cannot be imported.
            is_panic = type(error).__name__ == "PanicException"
            if not is_panic and not isinstance(error, cp.SolverError | ValueError | ArithmeticError):
                raise
            return f"an error ({error!s:.80})"
    return problem.status


def skip_cvxpy_ids(below: int) -> None:
    """Keep CVXPY from handing out ids under `below`, which objects from another process may have."""
    # CVXPY's counter is no part of its interface, so the ids are used up one by one.
    missing = below - _new_id() - 1
    if missing <= _MAX_SKIPPED_IDS:
        for _ in range(missing):
            _new_id()


def _new_id() -> int:
    return cp.Parameter().id


class TakenIds:
    """Records that this process has used the CVXPY ids under `below`. A process that unpickles it skips them.

    Ids start afresh in each process, and CVXPY treats two variables with the same id as the same variable.
    """

    def __init__(self) -> None:
        self.below = _new_id() + 1

    def __setstate__(self, state: dict[str, int]) -> None:
        self.below = state["below"]
        skip_cvxpy_ids(self.below)


def assign(pairs: Iterable[tuple[Any, Any]]) -> None:
    """Give CVXPY variables or parameters their values, as a solver does: without validating them."""
    with LOCK:
        for leaf, value in pairs:
            store_value(leaf, value)


@contextmanager
def borrowed(leaves: Iterable[Any]) -> Iterator[None]:
    """Have sole use of a user's CVXPY variables or parameters, and put their values back afterwards."""
    # `no_warnings` also takes the lock.
    with no_warnings(), np.errstate(all="ignore"):
        before = [(leaf, leaf.value) for leaf in leaves]
        try:
            yield
        finally:
            assign(before)


@contextmanager
def solving_with(variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint]) -> Iterator[None]:
    """Let CVXPY compile and solve with a user's objects, and leave their values and duals as they were."""
    roots = [*variables, *constraints]
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    with borrowed([*variables, *duals]):
        # Some atoms fail to compile while their variables have values.
        assign((variable, None) for variable in variables)
        forget_compiled_forms(roots)
        try:
            yield
        finally:
            forget_compiled_forms(roots)
