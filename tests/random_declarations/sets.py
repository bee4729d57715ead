"""Slack sets. A builder takes a `Kit`, and returns an expression in the kit's unit with its constraints."""

import cvxpy as cp
import numpy as np

FAR = 1e6


class Kit:
    """Draws numbers and makes variables, in a user's units or, for the twin, in units of 1.

    With `spread`, each entry of a variable has a unit of its own, and the builders get it divided by that.
    So has a vector that is as long as `scales`, the units of the data's coordinates.
    """

    def __init__(self, seed, twin, tied, d, unit=1.0, spread=0, scales=()):
        self.rng, self.twin, self.tied = np.random.default_rng(seed), twin, tied
        self.spread, self.scales = spread, scales
        self.u = 1.0 if twin else unit
        self.m = d if self.rng.random() < 0.7 else int(self.rng.integers(2, 5))
        self.variables, self.distant, self.undivided = [], [], {}

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def positive(self, *shape):
        """Pure numbers of at most 1."""
        draws = self.rng.uniform(0.15, 1, shape)
        return (np.ceil(2 * draws) / 2 if self.tied else draws)[()]

    def signed(self, *shape):
        """Pure numbers of about 1, none of them zero."""
        return 2 * self.positive(*shape) * self.rng.choice([-1, 1], shape)

    def length(self, *shape):
        return self.u * self.positive(*shape)

    def centre(self, *shape):
        return self.u * self.signed(*shape) / 4

    def far(self):
        return self.u * self.pick(1e7, 1e9, 1e9, 1e13, 1e20)

    def parameter(self, value, **attributes):
        return value if self.twin else cp.Parameter(np.shape(value), value=value, **attributes)

    def variable(self, *shape, bounds=None, **attributes):
        shape = shape or (self.m,)
        units = 10.0 ** self.rng.integers(-self.spread, self.spread + 1, shape)
        if len(shape) == 2 and shape[0] == shape[1]:
            units = np.sqrt(np.outer(units[0], units[0]))
        like_data = shape == (len(self.scales),)
        units = self.scales if like_data else units
        divided = (self.spread or like_data) and not self.twin
        if bounds is not None:
            attributes["bounds"] = [bound * units if divided else bound for bound in bounds]
        variable = cp.Variable(shape, **attributes)
        self.variables.append((variable, self.u * units if divided else self.u))
        if not divided:
            return variable
        expression = cp.multiply(1 / units, variable)
        self.undivided[id(expression)] = expression, variable, units
        return expression

    def as_declared(self, s):
        """The variable behind an expression that `variable` returned, with its units. Else the expression."""
        return self.undivided.get(id(s), (s, s, 1.0))[1:]

    def between(self, s, lower, upper):
        """Bounds on a vector, or None. The twin keeps the far ones aside, which only enlarges its set."""
        s, units = self.as_declared(s)
        rules = []
        for bound, rule in [(lower, lambda x, b: x >= b), (upper, lambda x, b: x <= b)]:
            if bound is not None and not self.twin:
                rules.append(rule(s, bound * units))
            elif bound is not None:
                for j, entry in enumerate(np.broadcast_to(bound, s.shape)):
                    if np.isfinite(entry):
                        (rules if abs(entry) < FAR else self.distant).append(rule(s[j], entry))
        return rules

    def with_one(self, value):
        """Upper bounds, of which one is the given value."""
        return np.where(np.arange(self.m) == self.rng.integers(self.m), value, self.length(self.m))


def on(rules, *shape, **attributes):
    """A builder for one variable."""

    def build(k):
        s = k.variable(*shape, **attributes)
        return s, rules(k, s)

    return build


def intersection(k):
    s = k.variable()
    first, second = k.pick(*AROUND_ZERO.values()), k.pick(*AROUND_ZERO.values())
    return s, first(k, s) + second(k, s)


def epigraph(k):
    s, t = k.variable(), k.variable()
    return s, [s <= t, -t <= s, k.positive(k.m) @ t <= k.length()]


def hull(k):
    mix = k.variable(4, nonneg=True)
    return k.signed(k.m, 4) @ mix, [cp.sum(mix) == k.u / 2]


def lifted(k):
    s, z = k.variable(), k.variable(3)
    return s, [s == k.signed(k.m, 3) @ z, cp.norm(z, k.pick(1, 2, "inf")) <= k.length() / 2]


def shared_radius(k):
    s, t = k.variable(), k.variable(1)
    return s, [cp.SOC(t[0], s), t + s[0] / 2 <= k.length()]


def exponential_cone(k):
    s, t = k.variable(), k.variable()
    return s, [cp.ExpCone(s, np.full(k.m, k.u), t), cp.sum(t) <= (k.m + 0.5) * k.u, s >= -k.length()]


def matrix_inequality(k):
    s, (a, b) = k.variable(2), k.length(2)
    return s, [cp.bmat([[a + s[0], s[1]], [s[1], b - s[0]]]) >> 0]


def complex_set(rules, *shape, **attributes):
    def build(k):
        z = k.variable(*shape, **attributes)
        return k.pick(cp.hstack([cp.real(z), cp.imag(z)]), cp.real((1 + 1j) * z), cp.imag(z)), rules(k, z)

    return build


def norms_along_an_axis(k, S):
    axis, keepdims = k.pick(0, 1), k.pick(False, True)
    norms = cp.norm(S, k.pick(1, 2, "inf"), axis=axis, keepdims=keepdims)
    return [norms <= k.pick(k.length(*norms.shape), k.length())]


def extremes_along_an_axis(k, S):
    top = cp.max(S, axis=k.pick(0, 1), keepdims=k.pick(False, True))
    total = cp.sum(S, axis=k.pick(0, 1), keepdims=k.pick(False, True))
    return [top <= k.length(*top.shape), total >= -k.length(*total.shape)]


def ellipsoid(k, s):
    root = k.signed(k.m, k.m)
    return [cp.quad_form(s, root @ root.T + np.eye(k.m)) <= k.length() ** 2]


# Each of these holds the origin, so any two of them meet.
AROUND_ZERO = {
    "box": lambda k, s: k.between(s, -k.length(k.m), k.length(k.m)),
    "cube": lambda k, s: k.between(s, -k.length(), k.length()),
    "abs": lambda k, s: [cp.abs(s) <= k.length(k.m)],
    "loose bound": lambda k, s: [*k.between(s, -k.length(), k.with_one(k.far())), cp.sum(s) <= k.length()],
    "loose box on a ball": lambda k, s: [*k.between(s, -k.far(), k.far()), cp.norm(s) <= k.length()],
    "far vertex": lambda k, s: k.between(s, -k.length(), k.with_one(k.far())),
    "infinite bound": lambda k, s: k.between(s, -k.length(k.m), k.with_one(np.inf)),
    "one-sided": lambda k, s: k.between(s, None, k.length(k.m)),
    "corner": lambda k, s: [s >= 0, cp.sum(s) <= k.length()],
    "ordering": lambda k, s: [cp.diff(s) >= 0, s[0] >= -k.length(), s[-1] <= k.length()],
    "zero sum": lambda k, s: [cp.sum(s) == 0, cp.norm_inf(s) <= k.length()],
    "pinned entry": lambda k, s: [s[0] == 0, cp.abs(s[1:]) <= k.length()],
    "halfspaces": lambda k, s: [k.signed(5, k.m) @ s <= k.length(5)],
    "1-norm": lambda k, s: [cp.norm1(s) <= k.length()],
    "2-norm": lambda k, s: [cp.norm(s) <= k.length()],
    "max norm": lambda k, s: [cp.norm_inf(s) <= k.length()],
    "p-norm": lambda k, s: [cp.pnorm(s, k.pick(1.5, 3, 4)) <= k.length()],
    "scaled norm": lambda k, s: [4 * cp.norm(s / 2, k.pick(1, 2)) - k.length() <= k.length()],
    "parameter radius": lambda k, s: [cp.norm(s, k.pick(1, 2)) <= k.parameter(k.length(), nonneg=True)],
    "weighted ball": lambda k, s: [cp.norm(cp.multiply(k.signed(k.m), s), k.pick(1, 2, "inf")) <= k.length()],
    "split balls": lambda k, s: [cp.norm(s[1:]) <= k.length(), cp.abs(s[0]) <= k.length()],
    "elastic net": lambda k, s: [cp.norm1(s) + cp.sum_squares(s) / k.u <= k.length()],
    "total variation": lambda k, s: [cp.tv(s) + cp.abs(s[0]) <= k.length()],
    "sum_squares": lambda k, s: [cp.sum_squares(s) <= k.length() ** 2],
    "square": lambda k, s: [cp.square(s) <= k.length(k.m) ** 2],
    "quad_form": ellipsoid,
    "quad_over_lin": lambda k, s: [cp.quad_over_lin(s[1:], k.length() + s[0]) <= k.length() - s[0]],
    "huber": lambda k, s: [cp.sum(cp.huber(s, k.length() / 4)) <= k.length() ** 2 / 2],
    "max and min": lambda k, s: [cp.max(s) <= k.length(), cp.min(s) >= -k.length()],
    "maximum": lambda k, s: [cp.sum(cp.maximum(s, -2 * s, k.u / 16)) <= k.length() + k.u / 4],
    "sum_largest": lambda k, s: [
        cp.sum_largest(s, k.m - 1) <= k.length(),
        cp.sum_smallest(s, 1) >= -k.length(),
    ],
    "pos": lambda k, s: [cp.sum(cp.pos(s)) <= k.length(), cp.neg(s) <= k.length()],
    "power": lambda k, s: [cp.sum(cp.power(cp.abs(s), p := k.pick(1.5, 3, 4))) <= k.length() ** p],
    "exp": lambda k, s: [cp.sum(cp.exp(s / k.u)) <= k.m + 0.5, s >= -k.length()],
    "log": lambda k, s: [cp.sum(cp.log(k.u + s)) >= k.m * np.log(k.u) - 0.5, cp.sum(s) <= k.length()],
    "entr": lambda k, s: [cp.sum(cp.entr(1 + s / k.u) + s / k.u) >= -k.positive() / 4],
    "log_sum_exp": lambda k, s: [cp.log_sum_exp(cp.hstack([s, -s]) / k.u) <= np.log(2 * k.m) + 0.1],
    "logistic": lambda k, s: [cp.sum(cp.logistic(s / k.u) + cp.logistic(-s / k.u)) <= 1.45 * k.m],
    "geo_mean": lambda k, s: [cp.geo_mean(k.u + s) >= 0.75 * k.u, cp.sum(s) <= k.length()],
    "inv_pos": lambda k, s: [cp.sum(cp.inv_pos(k.u + s)) <= (k.m + 1) / k.u, s <= k.length()],
    "sqrt": lambda k, s: [cp.sum(cp.sqrt(k.u + s)) >= (k.m - 0.25) * k.u**0.5, s <= k.length()],
    "infinite radius": lambda k, s: [s[0] >= -k.length()] + [cp.norm(s) <= np.inf] * (not k.twin),
    "orthant": lambda k, s: [s >= 0],
    "line": lambda k, s: [s[1:] == 0],
    "slab": lambda k, s: [cp.abs(k.signed(k.m) @ s) <= k.length()],
    "ordered cone": lambda k, s: [s[:-1] <= s[1:], s[0] >= 0],
    "ice cream cone": lambda k, s: [cp.norm(s[1:]) <= k.positive() * s[0]],
    "parabola": lambda k, s: [cp.sum_squares(s[1:]) <= k.length() * s[0]],
}

SETS = {name: on(rules) for name, rules in AROUND_ZERO.items()} | {
    "simplex": on(lambda k, s: [s >= 0, cp.sum(s) == k.length()]),
    "point": on(lambda k, s: [s == k.centre(k.m)]),
    "shifted ball": on(lambda k, s: [cp.norm(s - k.centre(k.m), k.pick(1, 2, "inf")) <= k.length()]),
    "shifted box": on(lambda k, s: k.between(s, lower := k.centre(k.m), lower + k.length(k.m))),
    "parameter centre": on(lambda k, s: [cp.norm(s - k.parameter(k.centre(k.m))) <= k.length()]),
    "hyperbola": on(lambda k, s: [cp.inv_pos(s[0] + k.u) <= (s[1] + k.u) / k.u**2], 2),
    "axis norms": on(norms_along_an_axis, 2, 3),
    "axis norms of a square": on(norms_along_an_axis, 2, 2),
    "axis norms of a column": on(norms_along_an_axis, 2, 1),
    "axis extremes": on(extremes_along_an_axis, 2, 2),
    "broadcast bounds": on(lambda k, S: [cp.abs(S) <= k.length(*k.pick((2, 1), (1, 2)))], 2, 2),
    "matrix norm": on(lambda k, S: [cp.norm(S, k.pick(1, 2, "inf", "fro", "nuc")) <= k.length()], 2, 2),
    "mixed_norm": on(lambda k, S: [cp.mixed_norm(S, 2, 1) <= k.length()], 2, 2),
    "sigma_max": on(lambda k, S: [cp.sigma_max(S) <= k.length()], 2, 3),
    "normNuc": on(lambda k, S: [cp.normNuc(S) <= k.length()], 3, 2),
    "lambda_max": on(
        lambda k, S: [cp.lambda_max(S) <= k.length(), cp.trace(S) >= -k.length()], 2, 2, symmetric=True
    ),
    "PSD constraint": on(lambda k, S: [S >> 0, cp.trace(S) <= k.length()], 2, 2, symmetric=True),
    "matrix inequality": matrix_inequality,
    "SOC": shared_radius,
    "ExpCone": exponential_cone,
    "epigraph": epigraph,
    "hull": hull,
    "lifted": lifted,
    "nonneg": on(lambda k, s: [], nonneg=True),
    "nonneg ball": on(lambda k, s: [cp.norm(s, k.pick(1, 2, "inf")) <= k.length()], nonneg=True),
    "nonpos": on(lambda k, s: [s >= -k.length(k.m)], nonpos=True),
    "bounds": lambda k: (k.variable(bounds=[-k.length(k.m), k.length(k.m)]), []),
    "scalar bounds": lambda k: (k.variable(bounds=[-k.length(), k.length()]), []),
    "infinite bounds": lambda k: (k.variable(bounds=[-k.length(k.m), k.with_one(np.inf)]), []),
    "bounds on a ball": lambda k: (
        s := k.variable(bounds=[-k.length() / 2, k.u]),
        [cp.norm(s) <= k.length()],
    ),
    "symmetric": on(lambda k, S: [cp.norm(S, k.pick("fro", "nuc", 2)) <= k.length()], 2, 2, symmetric=True),
    "symmetric box": on(lambda k, S: [cp.abs(S) <= k.length(2, 2)], 2, 2, symmetric=True),
    "PSD": on(lambda k, S: [cp.trace(S) <= k.length()], 2, 2, PSD=True),
    "PSD cone": on(lambda k, S: [], 2, 2, PSD=True),
    "NSD": on(lambda k, S: [cp.norm(S, "fro") <= k.length()], 2, 2, NSD=True),
    "diag": on(lambda k, S: [cp.abs(S) <= k.length()], 2, 2, diag=True),
    "sparsity": on(lambda k, S: [cp.norm(S, "fro") <= k.length()], 2, 2, sparsity=([0, 0, 1], [0, 1, 1])),
    "complex discs": complex_set(lambda k, z: [cp.abs(z) <= k.length(2)], 2, complex=True),
    "complex ball": complex_set(lambda k, z: [cp.norm(z, k.pick(1, 2)) <= k.length()], 2, complex=True),
    "hermitian": complex_set(lambda k, Z: [cp.abs(Z) <= k.length()], 2, 2, hermitian=True),
    **{"intersection" + "'" * copy: intersection for copy in range(8)},
}
