"""Change the support of a sparse candidate, or the row and column spaces of a low-rank one.

This move applies when the direction is limited in the same way as the candidate. A witness is then sparse or
of low rank too, and it shows which entries, or which rows and columns, the fit is missing. One *exchange* has
four steps, like an iteration of a greedy pursuit for sparse recovery.

1. Join the support of the witness to that of the candidate, or join their row and column spaces.
2. Fit robustly within that larger linear space.
3. Keep the largest part of the fit that the candidate's space allows.
4. Refit there.

So an exchange can replace many entries at once, whereas `Space.jump` swaps one.
"""

from dataclasses import replace

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.deepest import proposals, weighted_refits
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.linearisation import Linearisation, is_large
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.analysis.deepest.refits import refit_briefly
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

# The move ends after this many exchanges in a row that gain nothing, by effort. Each takes a slow solve.
_MAX_FAILURES = {"fast": 2, "normal": 4, "thorough": 12}
# If the weights move with the candidate, the fit on the joint support takes at most this many refits.
_MAX_WEIGHTED_REFITS = 12


class _SpanOfArrays(spaces.Space[Array]):
    """The linear space of arrays that is spanned by the rows of `basis`, which are orthonormal and flat."""

    def __init__(self, basis: Array) -> None:
        self._basis = basis

    def chart(self, candidate: Array) -> spaces.Chart[Array]:
        """Move along the rows of the basis."""

        def move(step: Array) -> Array:
            return candidate + (step @ self._basis).reshape(candidate.shape)

        return spaces.Chart(len(self._basis), move, is_flat=True)


def applies(declared: DeclaredCandidate) -> bool:
    """Tell whether the candidate and the direction are both sparse, or both of low rank.

    The problem's first direction must also have as many entries as the candidate.
    """
    space_type = type(declared.context.space)
    features = declared.compiled.features
    is_sparse = space_type in (spaces.Sparse, spaces.Nonnegative) and "sparse direction" in features
    is_low_rank = space_type is spaces.FixedRank and "low-rank direction" in features
    return (is_sparse or is_low_rank) and declared.problem.directions[0].size == declared.candidate.size


def exchange(search: LocalSearch) -> None:
    """Make exchanges until they stop helping.

    The move goes on from a new candidate even if it is less deep, because that candidate has a new witness.
    """
    current = search.best
    failures = 0
    while failures < _MAX_FAILURES[search.settings.effort]:
        search.check_time()
        count_before = search.best_count
        witness = search.find_new_witness(current)
        trial = _join_fit_and_prune(search, current.candidate, witness[: current.candidate.size])
        if trial is None:
            return
        current = refit_briefly(search, trial)
        search.try_candidate(current, count_before)
        if search.best_count > count_before:
            failures = 0
        else:
            failures += 1


def _join_fit_and_prune(search: LocalSearch, candidate: Array, witness: Array) -> DeclaredCandidate | None:
    """Take the first three steps of an exchange. Return None if a candidate is refused on the way."""
    space = search.context.space
    if isinstance(space, spaces.FixedRank):
        basis = _joint_subspace_basis(candidate, witness)
    else:
        support = np.union1d(np.flatnonzero(candidate), np.flatnonzero(witness))
        basis = (support[:, None] == np.arange(candidate.size)).astype(float)
    base = replace(search.context, space=_SpanOfArrays(basis)).try_declare(candidate)
    if base is None:
        return None
    wide_fit, sensitivities = _fit_robustly(search, base)
    if wide_fit is None:
        return None

    fit = np.array(wide_fit.candidate)
    if isinstance(space, spaces.Sparse):
        # Entries are ranked by their effect on the influences, which does not depend on the columns' units.
        # An entry's sensitivity is the relative change of the influences per unit of that entry.
        effects = np.abs(space.admit(fit).flat[support]) * sensitivities
        weakest = effects.argsort()[::-1][np.count_nonzero(candidate) :]
        fit.flat[support[weakest]] = 0
    # Declaring the fit projects it onto the space, which also truncates a matrix to its rank.
    return search.best.declare_other(fit)


def _joint_subspace_basis(candidate: Array, witness: Array) -> Array:
    """Return a flat orthonormal basis of the matrices in the joint row and column spaces of the two."""
    matrices = [unit_rows(flat).reshape(candidate.shape) for flat in (candidate.ravel(), witness)]
    column_space, _ = span_and_complement(np.hstack(matrices).T, NEGLIGIBLE)
    row_space, _ = span_and_complement(np.vstack(matrices), NEGLIGIBLE)
    # Each row is the outer product of a basis vector of the columns and one of the rows, flattened.
    return np.kron(column_space, row_space)


def _fit_robustly(search: LocalSearch, base: DeclaredCandidate) -> tuple[DeclaredCandidate | None, Array]:
    """Return a robust fit in the space of `base`, and how much each coordinate changes the influences."""
    if search.context.needs_secants:
        return weighted_refits.robust_fit(base, _MAX_WEIGHTED_REFITS)
    if is_large(base):
        equation = search.new_equation(base)
        fit, _ = search.robust_fit(equation)
        return fit, equation.sensitivities
    linearisation = Linearisation(base)
    if not linearisation.dimension:
        return None, linearisation.sensitivities
    return linearisation.declare_step(proposals.robust_fit_step(linearisation)), linearisation.sensitivities
