"""CVXPY trees as a chain of atoms, each of which acts on an affine function of what came before."""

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
from depthmodel.derivation.sparse_arrays import picking, stacked, used_columns
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.utilities.array_types import Array

_RANDOM_STEPS = 3  # One random step can run along a kink; all of these will not.
_MAX_SMALL = 10**5  # Gradients with up to this many entries are held densely, even if the tape is sparse.

Rows: TypeAlias = Array | csr_array  # A matrix in whichever form is faster.


class Affine:
    """The flat array ``matrix @ state + constant``."""

    def __init__(self, matrix: csr_array, constant: Array) -> None:
        # SciPy would otherwise sort the entries in place at some later use, and so change the rounding.
        matrix.sum_duplicates()
        self.matrix = matrix
        self.constant = constant

    @cached_property
    def absolute(self) -> csr_array:
        """The absolute entries of the matrix."""
        return abs(self.matrix)


class Step:
    """An atom that is not affine, with its inputs and the place of its outputs in the state.

    Attributes
    ----------
    on_unknowns : csr_array
        The columns of the inputs' matrix that act on the free entries of the variables.
    is_nested : bool
        Whether it also acts on the output of another step.
    """

    def __init__(self, atom: Atom, inputs: Affine, outputs: slice, free_entries: int) -> None:
        self.atom = atom
        self.inputs = inputs
        self.outputs = outputs
        self.on_unknowns = inputs.matrix[:, :free_entries]
        self.is_nested = bool(used_columns(inputs.matrix)[free_entries:].any())


class Tape:
    """The state holds the free entries of the variables, and then the outputs of each step.

    Attributes
    ----------
    coefficients : int
        The number of those in all its matrices.
    random_steps, random_signs : ndarray
        A few changes of the state, and a sign for each input of a step, with which the atoms are probed.
    """

    def __init__(self, roots: list[cp.Expression], unknowns: Unknowns) -> None:
        self.unknowns, self.steps = unknowns, list[Step]()
        self._roots = roots  # Objects are known by their ids, which hold only while they live.
        self.size = unknowns.size + sum(atom.size for atom in nonlinear_atoms(roots))
        self._known: dict[int, Affine] = {}
        for root in roots:
            self._record(root)
        self.coefficients = sum(affine.matrix.nnz for affine in self._known.values())
        rng = np.random.default_rng(0)
        shape = (_RANDOM_STEPS, self.size)
        self.random_steps = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
        self.random_signs = rng.choice([-1, 1], max((step.atom.width for step in self.steps), default=0))

    def own_gradients(self) -> Rows:
        """Return the gradient of each free entry over all entries, and zeros for the rest of the state."""
        average = self.unknowns.average
        height = max([self.size, *(step.atom.width for step in self.steps)])
        if height * average.shape[1] > max(_MAX_SMALL, self.coefficients):
            return stacked([average, csr_array((self.size - self.unknowns.size, 0))], average.shape[1])
        rows = np.zeros((self.size, average.shape[1]))
        rows[: self.unknowns.size] = average.toarray()
        return rows

    def joined(self, expressions: list[cp.Expression]) -> Affine:
        """Return some of the roots, or of their parts, end to end."""
        parts = [self._record(expression) for expression in expressions]
        if len(parts) == 1:
            return parts[0]
        constant = np.concatenate([np.zeros(0), *(part.constant for part in parts)])
        return Affine(stacked([part.matrix for part in parts], self.size), constant)

    def _record(self, node: cp.Expression) -> Affine:
        if id(node) not in self._known:
            self._known[id(node)] = self._read(node)
        return self._known[id(node)]

    def _read(self, node: cp.Expression) -> Affine:
        if isinstance(node, cp.Variable):
            entries = self.unknowns.expansion[self.unknowns.layout.slices[node.id]]
            return Affine(stacked([entries], self.size), np.zeros(node.size))
        if not is_input(node):
            return Affine(csr_array((node.size, self.size)), evaluate(node).ravel().astype(float))
        inputs = self.joined([arg for arg in node.args if is_input(arg)])
        fixed = fixed_arguments(node)
        if is_affine_atom(node):
            matrix = _linear_part(node, fixed)
            return Affine(matrix @ inputs.matrix, apply(node, fixed, inputs.constant))
        start = self.steps[-1].outputs.stop if self.steps else self.unknowns.size
        outputs = slice(start, start + node.size)
        self.steps.append(Step(Atom(node, fixed), inputs, outputs, self.unknowns.size))
        return Affine(picking(np.arange(start, start + node.size), self.size), np.zeros(node.size))


def _linear_part(atom: cp.Expression, fixed: list) -> csr_array:
    """Read the matrix of an affine atom, or else probe a copy of it on plain variables."""
    matrix = atom_matrix(atom, fixed)
    if matrix is not None:
        return matrix
    arguments = [cp.Variable(arg.shape) if is_input(arg) else arg for arg in atom.args]
    return probed_matrix(atom.copy(arguments), VariableLayout(list(filter(is_input, arguments))))


def nonlinear_atoms(roots: list[cp.Expression]) -> list[cp.Expression]:
    """Return each node that is not affine in arguments with variables, once."""
    seen, waiting = {}, list(roots)
    while waiting:
        if id(node := waiting.pop()) not in seen and is_input(node):
            seen[id(node)] = node
            waiting += node.args
    return [node for node in seen.values() if node.args and not is_affine_atom(node)]
