"""CVXPY trees as a chain of atoms, each of which acts on an affine function of what came before."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import apply, atom_matrix, fixed_arguments, is_affine_atom, is_input
from depthmodel.compiler.linear_maps import probed_matrix
from depthmodel.compiler.trees import evaluate
from depthmodel.compiler.variables import VariableLayout
from depthmodel.derivation.atoms import Atom
from depthmodel.derivation.sparse import picking, stacked
from depthmodel.derivation.unknowns import Unknowns
from depthmodel.typing import Array


class Affine(NamedTuple):
    """The flat array ``matrix @ state + constant``."""

    matrix: csr_array
    constant: Array


@dataclass(frozen=True, eq=False)
class Step:
    """An atom that is not affine, with its inputs and the place of its outputs in the state."""

    atom: Atom
    inputs: Affine
    outputs: slice


class Tape:
    """The state holds the free entries of the variables, and then the outputs of each step."""

    def __init__(self, roots: list[cp.Expression], unknowns: Unknowns) -> None:
        self.unknowns, self.steps = unknowns, list[Step]()
        self._roots = roots  # Objects are known by their ids, which hold only while they live.
        self.size = unknowns.size + sum(atom.size for atom in nonlinear_atoms(roots))
        self._known: dict[int, Affine] = {}
        for root in roots:
            self._record(root)

    def joined(self, expressions: list[cp.Expression]) -> Affine:
        """Return some of the roots, or of their parts, end to end."""
        parts = [self._record(expression) for expression in expressions]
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
        self.steps.append(Step(Atom(node, fixed), inputs, slice(start, start + node.size)))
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
