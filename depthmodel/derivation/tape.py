"""Record CVXPY expressions as a tape, in the sense of automatic differentiation.

The tape works on one long vector, the *state*. The state starts with the free entries of the variables. Each
atom that is not affine becomes a *step*, which applies the atom to an affine function of the state so far,
and appends its outputs. All affine atoms are multiplied out into sparse matrices, so that every recorded
expression is an affine function of the final state. For example, ``cp.sum(cp.abs(X @ beta - y))`` has the
state ``(beta, abs(X @ beta - y))`` and one step.

`model` builds the tapes. A tape holds no point: `chain_rule` evaluates it at one.
"""

from functools import cached_property
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import apply, atom_matrix, fixed_arguments, is_affine_atom, is_input
from depthmodel.compiler.expression_trees import evaluate
from depthmodel.compiler.linear_maps import probed_matrix
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.derivation.atoms import Atom
from depthmodel.derivation.sparse_arrays import selection_matrix, stack_rows, used_columns
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.utilities.array_types import Array

# Each atom is tested along this many random perturbations. A single one can run along a kink and miss it.
_N_PERTURBATIONS = 3
# A Jacobian with up to this many entries is held as a dense array, even if the tape is sparse.
_MAX_DENSE_JACOBIAN = 10**5

DenseOrSparse: TypeAlias = Array | csr_array


class AffineInState:
    """An expression, flattened, as the function ``matrix @ state + constant`` of a tape's state."""

    def __init__(self, matrix: csr_array, constant: Array) -> None:
        # SciPy would otherwise sort the entries in place at some later use, and so change the rounding.
        matrix.sum_duplicates()
        self.matrix = matrix
        self.constant = constant

    @cached_property
    def abs_matrix(self) -> csr_array:
        """The absolute values of the matrix's entries, which propagate error bounds."""
        return abs(self.matrix)


class TapeStep:
    """One application of an atom that is not affine.

    Attributes
    ----------
    atom : Atom
    inputs : AffineInState
        The atom's inputs.
    outputs : slice
        The place of the atom's outputs in the state.
    on_unknowns : csr_array
        The columns of ``inputs.matrix`` that act on the free entries of the variables.
    is_nested : bool
        Whether the inputs depend on the outputs of an earlier step.
    """

    def __init__(self, atom: Atom, inputs: AffineInState, outputs: slice, n_unknowns: int) -> None:
        self.atom = atom
        self.inputs = inputs
        self.outputs = outputs
        self.on_unknowns = inputs.matrix[:, :n_unknowns]
        self.is_nested = bool(used_columns(inputs.matrix)[n_unknowns:].any())


class Tape:
    """The steps that compute some expressions, the `roots`, from the `unknowns`.

    Attributes
    ----------
    steps : list of TapeStep
        In an order in which they can be evaluated.
    size : int
        The length of the state.
    n_coefficients : int
        The number of stored entries in all the recorded matrices.
    random_perturbations : ndarray of shape (_N_PERTURBATIONS, size)
        Fixed random changes of the state, with entries of about 1 in size, for finite differences.
    random_signs : ndarray
        A fixed random sign for each input of the step that has the most inputs.
    """

    def __init__(self, roots: list[cp.Expression], unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.steps: list[TapeStep] = []
        self.size = unknowns.size + sum(atom.size for atom in nonlinear_atoms(roots))
        # Nodes are looked up by their Python ids, which are unique only while the nodes are alive.
        self._roots = roots
        self._recorded: dict[int, AffineInState] = {}
        for root in roots:
            self._record(root)
        self.n_coefficients = sum(affine.matrix.nnz for affine in self._recorded.values())

        rng = np.random.default_rng(0)
        shape = (_N_PERTURBATIONS, self.size)
        self.random_perturbations = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
        most_inputs = max((step.atom.n_inputs for step in self.steps), default=0)
        self.random_signs = rng.choice([-1, 1], most_inputs)

    def initial_jacobian(self) -> DenseOrSparse:
        """Return the Jacobian of the state before any step has run, dense or sparse as is faster.

        It has a row for each entry of the state, and a column for each entry of the variables, whether it is
        free or not. The rows of the steps' outputs are zero.
        """
        # This matrix takes all entries to the free ones, by averaging those that must be equal.
        averaging = self.unknowns.averaging
        n_entries = averaging.shape[1]
        most_rows = max([self.size, *(step.atom.n_inputs for step in self.steps)])
        if most_rows * n_entries > max(_MAX_DENSE_JACOBIAN, self.n_coefficients):
            return stack_rows([averaging, csr_array((self.size - self.unknowns.size, 0))], n_entries)
        jacobian = np.zeros((self.size, n_entries))
        jacobian[: self.unknowns.size] = averaging.toarray()
        return jacobian

    def affine_form(self, expressions: list[cp.Expression]) -> AffineInState:
        """Return some of the roots or of their subexpressions, flattened and joined end to end."""
        parts = [self._record(expression) for expression in expressions]
        if len(parts) == 1:
            return parts[0]
        constant = np.concatenate([np.zeros(0), *(part.constant for part in parts)])
        return AffineInState(stack_rows([part.matrix for part in parts], self.size), constant)

    def _record(self, node: cp.Expression) -> AffineInState:
        """Return a node's affine form. A node that occurs several times is recorded only once."""
        if id(node) not in self._recorded:
            self._recorded[id(node)] = self._record_new(node)
        return self._recorded[id(node)]

    def _record_new(self, node: cp.Expression) -> AffineInState:
        """Record a node's arguments and then the node, which adds a step unless it is affine."""
        if isinstance(node, cp.Variable):
            entries = self.unknowns.expansion[self.unknowns.layout.slices[node.id]]
            return AffineInState(stack_rows([entries], self.size), np.zeros(node.size))
        # A node is an input if it holds a variable. Any other node is a constant.
        if not is_input(node):
            return AffineInState(csr_array((node.size, self.size)), evaluate(node).ravel().astype(float))
        inputs = self.affine_form([arg for arg in node.args if is_input(arg)])
        fixed = fixed_arguments(node)
        if is_affine_atom(node):
            matrix = _linear_part(node, fixed)
            return AffineInState(matrix @ inputs.matrix, apply(node, fixed, inputs.constant))
        start = self.unknowns.size
        if self.steps:
            start = self.steps[-1].outputs.stop
        stop = start + node.size
        self.steps.append(TapeStep(Atom(node, fixed), inputs, slice(start, stop), self.unknowns.size))
        return AffineInState(selection_matrix(np.arange(start, stop), self.size), np.zeros(node.size))


def _linear_part(atom: cp.Expression, fixed: list) -> csr_array:
    """Return the matrix of an affine atom. For an unfamiliar atom, it is found from a copy's values."""
    matrix = atom_matrix(atom, fixed)
    if matrix is not None:
        return matrix
    arguments = [cp.Variable(arg.shape) if is_input(arg) else arg for arg in atom.args]
    return probed_matrix(atom.copy(arguments), VariableLayout(list(filter(is_input, arguments))))


def nonlinear_atoms(roots: list[cp.Expression]) -> list[cp.Expression]:
    """List, once each, the atoms in some trees that depend on a variable and are not affine."""
    seen = {}
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if id(node) not in seen and is_input(node):
            seen[id(node)] = node
            waiting += node.args
    return [node for node in seen.values() if node.args and not is_affine_atom(node)]
