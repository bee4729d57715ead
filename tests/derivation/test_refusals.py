"""Each refusal of a derivation names its cause."""

import cvxpy as cp
import numpy as np
import pytest

import depthmodel as dm

X, y = np.random.default_rng(0).normal(size=(12, 2)), np.arange(12.0)
b, c, t = cp.Variable(2, name="b"), cp.Variable(name="c"), cp.Variable(2, name="t")
LOSSES = cp.square(X @ b - y)


def on(variable):
    return cp.square(X[:, 0] * cp.sum(variable) - y)


DECLARATIONS = {
    "no axis of samples": (cp.sum_squares(X @ b - y),),
    "Pass a CVXPY expression": (y,),
    "losses is None": (None,),
    "Negate a log-likelihood": (-LOSSES,),
    "scalar CVXPY expression": (LOSSES, cp.abs(b)),
    "then the constraints": (LOSSES, [b >= 0]),
    "penalty .* is not convex": (LOSSES, -cp.norm1(b)),
    "nonneg=True": (LOSSES, cp.Parameter(value=1.0) * cp.norm1(b)),
    "lam has no value": (LOSSES, cp.Parameter(nonneg=True, name="lam") * cp.norm1(b)),
    "constraint .* is not convex": (LOSSES, 0, [cp.norm(b) == 1]),
    "not a CVXPY constraint": (LOSSES, 0, [True]),
    "is integer": (on(cp.Variable(2, integer=True)),),
    "is complex": (cp.abs(X @ b - 1j * y),),
    "is a direction": (on(dm.Direction(2)),),
    "meets .* <= 0.0 strictly": (LOSSES, 0, [cp.square(b[1]) <= 0]),
    "meets .* and .* strictly": (LOSSES, 0, [cp.norm(b) <= 1, cp.norm(b - [2, 0]) <= 1]),
}


@pytest.mark.parametrize("message", DECLARATIONS)
def test_an_invalid_estimator_is_refused_with_its_cause(message):
    with pytest.raises(dm.DeclarationError, match=message):
        dm.derive(*DECLARATIONS[message], at=[1, 0])


INPUTS = {
    "b has no value": ((LOSSES,), None),
    r"has shape \(3,\)": ((LOSSES,), [1, 2, 3]),
    "NaN": ((LOSSES,), [1, np.nan]),
    r"loss holds NaN .* at \[3\]": ((cp.square(X @ b - np.where(y == 3, np.inf, y)),), [1, 0]),
    r"at must be a dict. Pass at=\{b: ..., c: ...\}": ((cp.square(X @ b + c - y),), ([1, 0], 0)),
    "keys must be the cp.Variable": ((LOSSES,), {"b": [1, 0]}),
    "names c, which is not in": ((LOSSES,), {b: [1, 0], c: 0}),
    r"breaks b <= 0.5, by": ((LOSSES, 0, [b >= -1, b <= 0.5]), [1, 0]),
    r"breaks Sum\(b.* == 2": ((LOSSES, 0, [cp.sum(b) == 2]), [1, 0]),
    r"breaks .*orm.* <= 0.999": ((LOSSES, 0, [cp.norm(b) <= 0.999]), [1, 0]),
    r"breaks .*pos >= 0|breaks 0.0 <= pos": ((on(cp.Variable(2, nonneg=True, name="pos")),), [1, -0.1]),
    "breaks S.* >> 0": ((on(cp.Variable((2, 2), PSD=True, name="S")),), [[1, 2], [2, 1]]),
    "not symmetric": ((on(cp.Variable((2, 2), symmetric=True)),), [[1, 2], [0, 1]]),
    r"breaks Sum\(t.*auxiliary": ((LOSSES, 0, [cp.abs(b) <= t, cp.sum(t) <= 0.5, t <= 3]), [1, 0]),
    "no least value": ((LOSSES, cp.sum(t), [t <= b]), [1, 0]),
    r"entr\(b\) has no subgradient": ((LOSSES, -cp.sum(cp.entr(b))), [1, 0]),
    r"log\(b\) has no subgradient": ((LOSSES, -cp.sum(cp.log(b))), [1, -1]),
}


@pytest.mark.parametrize("message", INPUTS)
def test_invalid_data_or_an_invalid_candidate_is_refused_with_its_cause(message):
    model, at = INPUTS[message]
    with pytest.raises(dm.InputError, match=message):
        dm.derive(*model, at=at)
    assert b.value is None and t.value is None


def test_a_semidefinite_constraint_without_an_interior_is_refused():
    S = cp.Variable((2, 2), PSD=True)
    with pytest.raises(dm.DeclarationError, match="strictly"):
        dm.derive(on(S), 0, [S[1, 1] == 0], at=np.diag([1.0, 0]))


@pytest.mark.parametrize("options", [{"tolerance": -1}, {"slack": "most"}, {"weights": [1, 2]}])
def test_an_invalid_option_is_refused_by_name(options):
    with pytest.raises(dm.InputError, match=next(iter(options))):
        dm.derive(LOSSES, at=[1, 0], **options)
