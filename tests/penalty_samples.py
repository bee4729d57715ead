"""Penalties and constraints from all over CVXPY, points on their kinks, and an oracle for their slopes."""

import cvxpy as cp
import numpy as np

D = np.diff(np.eye(6), axis=0)
FORM = np.eye(6) + 0.3
WEIGHTS = np.array([3.0, 2.5, 1.0, 1.0, 0.5, 0.0])

# Each takes a vector of 6. The points have zeros, ties, and ties in absolute value.
PENALTIES = {
    "norm1": lambda b: 2 * cp.norm1(b),
    "weighted abs": lambda b: WEIGHTS @ cp.abs(b),
    "norm2": lambda b: cp.norm(b),
    "norm_inf": lambda b: cp.norm_inf(b),
    "pnorm 1.5": lambda b: cp.pnorm(b, 1.5),
    "pnorm 3": lambda b: cp.pnorm(b, 3),
    "groups": lambda b: cp.norm(b[:2]) + 2 * cp.norm(b[2:4]) + cp.norm(b[4:]),
    "overlapping groups": lambda b: cp.norm(b[:3]) + cp.norm(b[2:5]) + cp.norm(b[4:]),
    "groups by axis": lambda b: cp.sum(cp.norm(cp.reshape(b, (3, 2), order="C"), 2, axis=1)),
    "mixed_norm": lambda b: cp.mixed_norm(cp.reshape(b, (2, 3), order="F"), 2, 1),
    "largest group": lambda b: cp.max(cp.norm(cp.reshape(b, (2, 3), order="F"), 2, axis=0)),
    "row maxima": lambda b: cp.sum(cp.max(cp.reshape(b, (3, 2), order="C"), axis=1, keepdims=True)),
    "squares by axis": lambda b: cp.max(cp.sum(cp.square(cp.reshape(b, (3, 2), order="C")), axis=1)),
    "tv": lambda b: cp.tv(b),
    "tv of an image": lambda b: cp.tv(cp.reshape(b, (2, 3), order="C")),
    "trend": lambda b: cp.norm1(cp.diff(b, 2)),
    "cumsum": lambda b: cp.norm1(cp.cumsum(b)),
    "cummax": lambda b: cp.sum(cp.cummax(b)),
    "sum_largest": lambda b: cp.sum_largest(cp.abs(b), 3),
    "sum_smallest": lambda b: -cp.sum_smallest(b, 2),
    "dotsort": lambda b: cp.dotsort(cp.abs(b), WEIGHTS),
    "max and min": lambda b: cp.max(b) - cp.min(b),
    "maximum of three": lambda b: cp.sum(cp.maximum(b[:3], b[3:], 0)),
    "maximum with a scalar": lambda b: cp.sum(cp.maximum(b[1:], b[0])),
    "minimum": lambda b: -cp.sum(cp.minimum(b, 1)),
    "pos and neg": lambda b: cp.sum(cp.pos(b) + 3 * cp.neg(b)),
    "scalene": lambda b: cp.sum(cp.scalene(D @ b, 2, 0.5)),
    "huber": lambda b: cp.sum(cp.huber(b, 1)),
    "elastic net": lambda b: cp.norm1(b) + cp.sum_squares(b) / 2,
    "squared norm1": lambda b: cp.square(cp.norm1(b)),
    "squared hinge": lambda b: cp.sum_squares(cp.pos(b)),
    "bridge": lambda b: cp.sum(cp.power(cp.abs(b), 1.5)),
    "fourth power": lambda b: cp.sum(cp.power(b, 4)),
    "quad_form": lambda b: cp.quad_form(b, FORM),
    "quad_over_lin": lambda b: cp.quad_over_lin(b[1:], 5 + b[0]),
    "log_sum_exp": lambda b: cp.log_sum_exp(cp.abs(b)),
    "log_sum_exp by axis": lambda b: cp.sum(cp.log_sum_exp(cp.reshape(b, (2, 3), order="C"), axis=0)),
    "logistic and exp": lambda b: cp.sum(cp.logistic(b) + cp.exp(cp.abs(b))),
    "entr": lambda b: -cp.sum(cp.entr(b + 4)),
    "kl_div": lambda b: cp.sum(cp.kl_div(b[:3] + 4, b[3:] + 4) + cp.rel_entr(b[:3] + 4, 2)),
    "barriers": lambda b: cp.sum(cp.inv_pos(b + 4) - cp.log(4 - cp.abs(b)) - cp.sqrt(b + 4)),
    "means": lambda b: -cp.geo_mean(b + 4) - cp.harmonic_mean(b + 4),
    "std": lambda b: cp.std(b) + cp.ptp(b),
    "convolution": lambda b: cp.norm1(cp.convolve([1.0, -1.0], b)),
    "kron": lambda b: cp.norm_inf(cp.vec(cp.kron(np.array([[1.0, -1.0]]), b[:, None]), order="C")),
    "xexp": lambda b: cp.sum(cp.xexp(cp.abs(b) / 2)),
    "first power": lambda b: cp.sum(cp.power(b, 1)),
    "a tiny quad_form": lambda b: 1e12 * cp.quad_form(b, 1e-12 * FORM),
    "linear": lambda b: WEIGHTS @ b + 1,
}

# Each takes a matrix of 3 x 2. The points have every rank, and equal singular values.
MATRIX_PENALTIES = {
    "normNuc": lambda B: 1.5 * cp.normNuc(B),
    "sigma_max": lambda B: cp.sigma_max(B),
    "fro": lambda B: cp.norm(B, "fro"),
    "low rank and sparse": lambda B: cp.normNuc(B) + cp.sum(cp.abs(B)),
    "normNuc of a product": lambda B: cp.normNuc(FORM[:3, :3] @ B @ np.array([[1.0, 2.0], [0.0, 1.0]])),
    "operator 1-norm": lambda B: cp.norm(B, 1),
}

# Each takes a symmetric matrix of 3 x 3. The points are positive definite, with equal eigenvalues.
SYMMETRIC_PENALTIES = {
    "lambda_max": lambda S: cp.lambda_max(S) - cp.lambda_min(S),
    "lambda_sum_largest": lambda S: cp.lambda_sum_largest(S, 2),
    "graphical lasso": lambda S: -cp.log_det(S) + cp.sum(cp.abs(S)),
    "matrix_frac": lambda S: cp.matrix_frac(WEIGHTS[:3], S) + cp.trace(S),
    "von_neumann_entr": lambda S: -cp.von_neumann_entr(S),
    "tr_inv": lambda S: cp.tr_inv(S),
}


def vector(rng):
    kind = rng.integers(6)
    levels = [[0], [0, 1], [-1, 0, 1], [0, 0, *rng.normal(size=2)], [0, 1, -1, 0.5, 2], rng.normal(size=9)]
    return rng.choice(np.clip(levels[kind], -3, 3), 6).astype(float)


def frame(rng, rows, columns):
    return (
        np.linalg.qr(rng.normal(size=(rows, rows)))[0][:, :columns]
        if rng.random() < 0.7
        else np.eye(rows, columns)
    )


def matrix(rng):
    return frame(rng, 3, 2) * rng.choice([0, 1, 1, 2.5], 2) @ frame(rng, 2, 2)


def symmetric(rng, levels=(1, 1, 2, 3.5)):
    axes = frame(rng, 3, 3)
    point = axes * rng.choice(levels, 3) @ axes.T
    return (point + point.T) / 2


def penalty_case(name, rng):
    """Return a variable, a penalty, no constraints, and a point."""
    if name in PENALTIES:
        return (b := cp.Variable(6)), PENALTIES[name](b), [], vector(rng)
    if name in MATRIX_PENALTIES:
        return (B := cp.Variable((3, 2))), MATRIX_PENALTIES[name](B), [], matrix(rng)
    return (S := cp.Variable((3, 3), symmetric=True)), SYMMETRIC_PENALTIES[name](S), [], symmetric(rng)


def _tight(name):
    """Bound a penalty by its value at the point, unless that is its minimum, where no multiplier exists."""

    def case(rng):
        while True:
            b, penalty, _, point = penalty_case(name, rng)
            b.value = point
            bound, b.value = penalty.value, None
            if bound > 1e-9:
                return b, 0.5 * cp.sum(b), [penalty <= bound], point

    return case


def _on_vector(build, **attributes):
    def case(rng):
        point = vector(rng)
        point = np.abs(point) if attributes.get("nonneg") else point.clip(*attributes.get("bounds", (-9, 9)))
        return (b := cp.Variable(6, **attributes)), *build(b, point), point

    return case


def _semidefinite(rng):
    point = symmetric(rng, (0, 0, 1, 2))
    return (S := cp.Variable((3, 3), PSD=True)), cp.sum(cp.abs(S)), [], point


def _correlation(rng):
    rows = rng.normal(size=(3, rng.integers(1, 4)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return (S := cp.Variable((3, 3), symmetric=True)), 0, [S >> 0, cp.diag(S) == 1], rows @ rows.T


def _cones(rng):
    b, (x, y, u, w) = cp.Variable(6), rng.uniform(0.5, 2, 4)
    first = [[x - 1, y, y * np.exp((x - 1) / y)], [-x, 0, y], [-x, 0, 0], [0, 0, 0], [0, 1, 2]]
    second = [[u, w, -(u**0.3) * w**0.7], [0, w, 0], [u, 0, 0], [0, 0, 0], [1, 1, 0.5]]
    point = np.array(first[rng.integers(5)] + second[rng.integers(5)], dtype=float)
    return b, 0, [cp.ExpCone(b[0], b[1], b[2]), cp.PowCone3D(b[3], b[4], b[5], 0.3)], point


def _with_auxiliary(build):
    return _on_vector(lambda b, point: build(b, cp.Variable(6), point))


CONSTRAINED = {
    "nonneg": _on_vector(lambda b, p: (cp.norm1(b), []), nonneg=True),
    "bounds": _on_vector(lambda b, p: (cp.sum_squares(b), []), bounds=[-0.5, 1]),
    "simplex": _on_vector(lambda b, p: (cp.max(b), [cp.sum(b) == p.sum()]), nonneg=True),
    "order": _on_vector(lambda b, p: (0, [cp.diff(b[np.argsort(p)]) >= 0])),
    "one by one": _on_vector(lambda b, p: (0, [b[i] <= max(p[i], 0) for i in range(6)] + [b >= -np.inf])),
    "slack constraints": _on_vector(lambda b, p: (cp.tv(b), [cp.norm1(b) <= 40, cp.norm(b) <= 30])),
    "a domain": _on_vector(lambda b, p: (cp.sum(cp.power(b + np.where(p < 0, 4, 0), 3)) / 30, [])),
    "SOC": _on_vector(lambda b, p: (0, [cp.SOC(b[0] - p[0] + np.linalg.norm(p[1:3]), b[1:3])])),
    "semidefinite": _semidefinite,
    "correlation": _correlation,
    "exponential and power cones": _cones,
    "epigraph": _with_auxiliary(lambda b, t, p: (WEIGHTS @ t + cp.sum(t), [b <= t, -t <= b])),
    "auxiliary budget": _with_auxiliary(lambda b, t, p: (0, [cp.abs(b) <= t, cp.sum(t) <= np.abs(p).sum()])),
    "envelope": _with_auxiliary(lambda b, t, p: (cp.sum_squares(b - t) + 0.7 * cp.norm1(t) + cp.norm(b), [])),
    "sparse plus flat": _with_auxiliary(lambda b, t, p: (cp.norm1(b - t) + 0.7 * cp.tv(t), [])),
    "latent groups": _with_auxiliary(
        lambda b, t, p: (
            cp.norm(t[:3]) + cp.norm(t[3:]),
            [b[:2] == t[:2], b[2] == t[2] + t[3], b[3:5] == t[4:]],
        )
    ),
    "value at risk": _with_auxiliary(lambda b, t, p: (t[0] + cp.sum(cp.pos(b - t[0])) / 2.5, [])),
    **{
        f"bounded {name}": _tight(name)
        for name in ["norm1", "norm2", "norm_inf", "groups", "sum_largest", "elastic net", "tv", "quad_form"]
        + ["normNuc", "sigma_max", "lambda_max"]
    },
}


def random_direction(variable, rng):
    direction = rng.normal(size=variable.shape)
    return (direction + direction.T) / 2 if variable.ndim == 2 and variable.is_symmetric() else direction


def support(s, constraints, direction, cap=None):
    """The largest ``<s, direction>``, among the slacks of norm `cap` at most."""
    limits = [] if cap is None else [cp.norm(cp.vec(s, order="C")) <= cap]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(direction, s))), constraints + limits).solve(cp.CLARABEL)


def one_sided_slope(variable, penalty, point, direction, step=1e-8):
    values = []
    for length in (0, step):
        variable.value = point + length * direction
        values.append(penalty.value)
    return (values[1] - values[0]) / step


def capped_slope(variable, penalty, constraints, point, direction, cap, step=1e-4):
    """The slope of the penalty under the constraints, where leaving them costs `cap` per unit of distance."""
    values = []
    for length in (0, step):
        distance = cp.norm(cp.vec(variable - point - length * direction, order="C"))
        problem = cp.Problem(cp.Minimize(penalty + cap * distance), constraints)
        values.append(problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10))
    return (values[1] - values[0]) / step
