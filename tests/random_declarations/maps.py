"""Linear maps, written with CVXPY's affine atoms. A step takes a `Kit` and an expression."""

import cvxpy as cp
import numpy as np


def flat(x):
    return cp.vec(x, order="C")


def widened(k, x):
    """Broadcast against a constant in the kit's unit."""
    return x + k.centre(2, x.size) / 2


ANY = {
    "negate": lambda k, x: -x,
    "scale": lambda k, x: k.signed() * x,
    "offset": lambda k, x: x + k.centre(*x.shape) / 2,
    "multiply": lambda k, x: cp.multiply(k.signed(*x.shape), x),
    "divide": lambda k, x: x / k.signed(*x.shape),
    "scalar Parameter": lambda k, x: k.parameter(k.signed()) * x,
    "Parameter factors": lambda k, x: cp.multiply(k.parameter(k.signed(*x.shape)), x),
    "Parameter offset": lambda k, x: x - k.parameter(k.centre(*x.shape) / 2),
    "twice": lambda k, x: x + x[::-1] / 2,
    "reverse": lambda k, x: x[::-1],
    "list index": lambda k, x: x[k.rng.integers(x.shape[0], size=3).tolist()],
    "mask": lambda k, x: x[np.arange(x.size).reshape(x.shape) != 2],
    "cumsum": lambda k, x: cp.cumsum(x, axis=k.pick(*range(x.ndim))),
    "hstack": lambda k, x: cp.hstack([x, -x[::-1] / 2]),
    "vstack": lambda k, x: cp.vstack([x, k.signed() * x]),
    "column": lambda k, x: cp.reshape(x, (x.size, 1), order=k.pick("C", "F")),
    "left matmul": lambda k, x: k.signed(k.pick(2, 3), x.shape[0]) @ x,
    "right matmul": lambda k, x: x @ k.signed(x.shape[-1], k.pick(2, 3)),
    "Parameter matmul": lambda k, x: k.parameter(k.signed(2, x.shape[0])) @ x,
    "promote": lambda k, x: x + cp.sum(x) / 2,
    "real": lambda k, x: cp.real((1 + 2j) * x),
    "imag": lambda k, x: cp.imag(cp.multiply(1 + 1j * k.signed(*x.shape), x)),
}
VECTOR = {
    "row axis": lambda k, x: x[None],
    "column axis": lambda k, x: x[:, None],
    "broadcast sum": widened,
    "broadcast product": lambda k, x: cp.multiply(k.signed(2, x.size), x),
    "outer sum": lambda k, x: x[:, None] - x[None, :2] / 2,
    "slices": lambda k, x: cp.hstack([x[1::2], x[::2]]),
    "entries": lambda k, x: cp.hstack([x[-1], x[0], x[0] - x[-1]]),
    "diff": lambda k, x: cp.diff(cp.hstack([np.zeros(1), x])),
    "diag": lambda k, x: cp.diag(x[:3]),
    "convolve": lambda k, x: cp.convolve(k.signed(2), x),
    "outer": lambda k, x: cp.outer(x, k.signed(2)),
    "bmat": lambda k, x: cp.bmat([[x[0], x[-1]], [-x[-1], x[0] / 2]]),
}
MATRIX = {
    "transpose": lambda k, x: x.T,
    "vec": lambda k, x: cp.vec(x, order=k.pick("C", "F")),
    "reshape": lambda k, x: cp.reshape(x, x.shape[::-1], order=k.pick("C", "F")),
    "sum": lambda k, x: cp.sum(x, axis=int(np.argmin(x.shape)), keepdims=k.pick(False, True)),
    "mean": lambda k, x: x - cp.mean(x, axis=int(np.argmax(x.shape)), keepdims=True) / 2,
    "last row": lambda k, x: x[-1] if x.shape[1] > 1 else x[:, -1],
    "pairs": lambda k, x: x[k.rng.integers(x.shape[0], size=3), k.rng.integers(x.shape[1], size=3)],
    "broadcast rows": lambda k, x: cp.multiply(k.signed(x.shape[0], 1), x),
    "broadcast first row": lambda k, x: x + x[0] / 2,
    "kron": lambda k, x: cp.kron(k.signed(1, 2), x),
    "right kron": lambda k, x: cp.kron(x, k.signed(2, 1)),
}
SQUARE = {
    "trace": lambda k, x: cp.hstack([cp.trace(x), x[0, 1], x[1, 0] - x[0, 0]]),
    "diagonal": lambda k, x: cp.diag(x),
    "upper_tri": lambda k, x: cp.hstack([flat(cp.upper_tri(x)), x[:, 0]]),
    "symmetrise": lambda k, x: (x + x.T) / 2,
}


def chain(k, x, length):
    """Apply random steps, and return the outcome with their names."""
    names = []
    for _ in range(length):
        special = VECTOR if x.ndim == 1 else MATRIX
        steps = k.pick(ANY, special, SQUARE if x.ndim == 2 and x.shape[0] == x.shape[1] > 1 else special)
        names.append(k.pick(*steps))
        x = steps[names[-1]](k, x)
    return x, names


def fit(k, x, shape):
    """Bring an expression to a direction's shape, by the plainest means that its own shape allows."""
    entries = int(np.prod(shape))
    if x.shape == shape:
        return x
    if len(shape) == 2 and x.shape in [shape[1:], (1, shape[1]), (shape[0], 1)] and x.size < entries:
        return k.centre(*shape) / 2 + x
    if x.size > entries and k.pick(False, True):
        x = flat(x)[k.rng.permutation(x.size)[:entries]]
    if x.size != entries:
        x = k.signed(entries, x.size) / 2 @ flat(x)
    return x if x.shape == shape else cp.reshape(x, shape, order=k.pick("C", "F"))
