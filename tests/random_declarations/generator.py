"""One seed gives one declaration, and its twin in units of 1 and the clean dimension.

To debug a seed, with `tests` on the path::

    case = Case(seed)
    problem = case.declare().problem
    problem.solve(**case.options)
    print(case, case.twin().oracle.interval())
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from pymanopt.manifolds import Sphere
from scipy.linalg import null_space

import depthmodel as dm

from .maps import chain, fit, flat
from .oracle import Oracle, asking_cvxpy, quietly
from .sets import SETS, Kit

# Each layout has its frequency, the shapes of its directions, and the number of equalities on them.
LAYOUTS = {
    "2": (40, [(2,)], 0),
    "3": (16, [(3,)], 0),
    "(2,1)": (5, [(2, 1)], 0),
    "(1,2)": (5, [(1, 2)], 0),
    "(1,3)": (3, [(1, 3)], 0),
    "3 cut to 2": (4, [(3,)], 1),
    "(2,2) cut to 2": (7, [(2, 2)], 2),
    "(2,2) cut to 3": (4, [(2, 2)], 1),
    "(2,3) cut to 2": (3, [(2, 3)], 4),
    "1 and 1": (3, [(1,), (1,)], 0),
    "2 and 1": (3, [(2,), (1,)], 0),
    "sphere": (7, [(3,)], 1),
}
UNITS = {"none": 46, "whole": 20, "coordinates": 12, "slack": 8, "entries": 14}


def centred(rng, rows, unit, kind):
    """Add a column, and take out each row's mean."""
    d, wide = rows.shape[1], np.c_[unit * rows, np.zeros(len(rows))].astype(kind)
    return rows, (np.eye(d + 1) - 1 / (d + 1))[:, :d], wide - wide.mean(axis=1, keepdims=True)


def softmax(rng, rows, unit, kind):
    """Gradients for one feature. They sum to zero up to the rounding of the probabilities, not their own."""
    n, d = rows.shape
    logits, feature = np.c_[rows, np.zeros(n)].astype(kind) / 2, (8 * rng.normal(size=(n, 1))).astype(kind)
    labels = np.eye(d + 1)[np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)]

    def gradients(kind):
        odds = np.exp(logits.astype(kind))
        return feature * (odds / odds.sum(axis=1, keepdims=True) - labels.astype(kind))

    return gradients("f8")[:, :d], np.r_[np.eye(d), -np.ones((1, d))], float(unit) * gradients(kind)


def turned(rng, rows, unit, kind):
    lens = np.linalg.qr(rng.normal(size=(rows.shape[1] + 1, rows.shape[1])))[0]
    return rows, lens, (unit * rows @ lens.T).astype(kind)


def squashed(rng, rows, unit, factor):
    """Make one oblique direction's influence tiny, but real."""
    d = rows.shape[1]
    lens = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.r_[np.ones(d - 1), factor]
    return rows, lens, unit * rows @ lens.T


# Each embedding has its builder, the builder's argument, and the error that it may leave in a margin.
# A builder returns the clean rows, the matrix that embeds them, and the influences as a user would have them.
EMBEDDINGS = {
    "softmax in float64": (softmax, "f8", 1e-5),
    "softmax in float32": (softmax, "f4", 3e-5),
    "centred in float64": (centred, "f8", 1e-5),
    "centred in float32": (centred, "f4", 3e-5),
    "turned in float64": (turned, "f8", 1e-5),
    "turned in float32": (turned, "f4", 3e-5),
    "squashed by 1e-5": (squashed, 1e-5, 1e-5),
    "squashed by 1e-8": (squashed, 1e-8, 1e-3),
}

# The margin of one direction, given its influences and its shift.
ENTRIES = {
    "T + s": lambda v, T, s: dm.inner(v, T + s),
    "s + T": lambda v, T, s: dm.inner(v, s + T),
    "T + s[None]": lambda v, T, s: dm.inner(v, T + s[None]),
    "own term": lambda v, T, s: dm.inner(v, T) + dm.inner(v, s),
    "term first": lambda v, T, s: dm.inner(v, s) + dm.inner(v, T),
    "scaled term": lambda v, T, s: dm.inner(v, T) - 2 * dm.inner(v, -s / 2),
    "halves": lambda v, T, s: dm.inner(v, T + s / 2) + dm.inner(v, s) / 2,
}
APART = ["own term", "term first", "scaled term"]
TOGETHER = ["T + s", "T + s", "s + T", "halves"]


def weighted(rng, frequencies):
    shares = np.array(list(frequencies.values()))
    return list(frequencies)[rng.choice(len(shares), p=shares / shares.sum())]


class Case:
    """All that a seed decides.

    `lens` takes the twin's influences to the user's, and `basis` spans the directions that the twin allows.
    """

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.layout = weighted(rng, {name: layout[0] for name, layout in LAYOUTS.items()})
        embedded = self.layout in ("2", "3") and rng.random() < 0.26
        self.embedding = str(rng.choice(list(EMBEDDINGS))) if embedded else None
        self.tied = not embedded and rng.random() < 0.35
        self.draw_directions(rng)
        self.draw_samples(rng)
        self.draw_units(rng)
        self.draw_slack(rng)
        self.options = {
            "method": weighted(rng, {"auto": 5, "exact": 4, "alternating": 1}),
            "effort": weighted(rng, {"fast": 9, "normal": 1}),
            "shortcuts": bool(rng.random() < 0.7),
        }

    def draw_directions(self, rng):
        _, self.shapes, cuts = LAYOUTS[self.layout]
        self.entries = sum(int(np.prod(shape)) for shape in self.shapes)
        equalities = np.c_[np.eye(cuts), rng.integers(-2, 3, (cuts, self.entries - cuts))]
        self.equalities = equalities[:, rng.permutation(self.entries)]
        self.basis = null_space(self.equalities) if cuts else np.eye(self.entries)
        walls = rng.integers(-2, 3, (rng.choice(3, p=[0.82, 0.11, 0.07]), self.entries)).astype(float)
        self.walls = walls[np.abs(walls @ self.basis).max(axis=1) > 1e-9]

    def draw_samples(self, rng):
        shape = (int(rng.integers(6, 26)), self.entries)
        self.rows = rng.integers(-3, 4, shape).astype(float) if self.tied else 2.5 * rng.normal(size=shape)
        weights = {"none": None, "whole": rng.integers(0, 4, shape[0]), "real": rng.uniform(0.1, 2, shape[0])}
        self.weights = weights[weighted(rng, {"none": 8, "whole": 1, "real": 1})]
        if self.weights is not None:
            self.weights[0] = 1

    def draw_units(self, rng):
        self.units = weighted(rng, UNITS)
        if self.units == "coordinates" and (self.embedding or self.layout == "sphere"):
            self.units = "whole"
        self.power = int(rng.choice([2, 3, 4, 6, 9]))
        self.unit = 10.0 ** (self.power * rng.choice([-1, 1])) if self.units in ("whole", "slack") else 1.0
        self.scales = np.full(self.entries, self.unit if self.units == "whole" else 1.0)
        if self.units == "coordinates":
            self.scales = 10.0 ** rng.integers(-self.power, self.power + 1, self.entries)
        self.lens, self.influences, self.blur = np.diag(self.scales), self.rows * self.scales, 1e-5
        if self.embedding:
            build, argument, self.blur = EMBEDDINGS[self.embedding]
            self.rows, self.oblique, self.influences = build(rng, self.rows, self.scales[0], argument)
            self.lens = self.oblique @ self.lens

    def draw_slack(self, rng):
        self.sense = str(rng.choice(["min", "max"]))
        none = 0.35 if self.embedding else 0.06
        number = rng.choice(3, p=[none, 0.9 - none, 0.1])
        self.sets = [str(name) for name in rng.choice(list(SETS), number)]
        self.lengths = rng.choice(4, number, p=[0.35, 0.3, 0.2, 0.15])
        # CVXPY would turn float32 into float64, and the package could not know the rounding.
        self.entry = str(rng.choice(APART if self.influences.dtype == "f4" else APART + TOGETHER))
        if self.entry == "T + s" and len(self.shapes[0]) == 1 and rng.random() < 0.2:
            self.entry = "T + s[None]"
        self.steps = []

    def __str__(self):
        scale = f"{self.unit:g}" if self.unit != 1 else f"up to 1e{self.power}"
        parts = [
            f"direction {self.layout}" + f" with {len(self.walls)} walls" * bool(len(self.walls)),
            f"{len(self.rows)} {'tied' if self.tied else 'normal'}"
            + " weighted" * (self.weights is not None),
            self.embedding,
            self.units != "none" and f"units: {self.units} {scale}",
            self.sets and f"{self.sense} over {' + '.join(self.sets)}".replace("'", ""),
            self.steps and "via " + ", ".join(self.steps),
            self.entry if self.sets else "no slack",
            "{method}, {effort}".format(**self.options) + ", no shortcuts" * (not self.options["shortcuts"]),
        ]
        return "; ".join(part for part in parts if part)

    def slack(self, twin):
        """The shift, in the kit's unit and the direction's shape (flat for two), its rules and the kit."""
        spread = self.power * (self.units == "entries")
        scales = self.scales if self.units == "coordinates" else ()
        kit = Kit([self.seed, 1], twin, self.tied, min(self.entries, 3), self.unit, spread, scales)
        shape = self.shapes[0] if len(self.shapes) == 1 else (self.entries,)
        shift, rules, self.steps = None, [], []
        for name, length in zip(self.sets, self.lengths):
            x, constraints = SETS[name](kit)
            x, steps = chain(kit, x, length)
            x = fit(kit, x, shape)
            # Long chains magnify, and a large slack leaves nothing to find.
            x = x / 2 if length + len(self.sets) > 2 else x
            shift = x if shift is None else shift + x
            rules += constraints
            self.steps += steps
        return shift, rules, kit

    def twin(self):
        """The oracle, with the rules and the kit of the slack that it sees."""
        with quietly(), asking_cvxpy():
            shift, rules, kit = self.slack(twin=True)
            shift = None if shift is None else self.basis.T @ flat(shift)
        weights = np.ones(len(self.rows)) if self.weights is None else self.weights.astype(float)
        rows, walls = self.rows @ self.basis, self.walls @ self.basis
        oracle = Oracle(rows, weights, walls, self.sense, shift, rules, self.tied, self.blur)
        return SimpleNamespace(oracle=oracle, rules=rules, kit=kit)

    def in_data_units(self, shift, kit):
        if self.units == "slack":
            shift = shift / self.unit
        if self.units == "coordinates":
            variable, units = kit.as_declared(shift)
            shift = variable if units is self.scales else cp.multiply(self.scales.reshape(shift.shape), shift)
        return self.oblique @ shift if self.embedding else shift

    def directions(self):
        if self.layout == "sphere":
            return [dm.Direction(Sphere(3), at=self.equalities[0] / np.linalg.norm(self.equalities))]
        return [dm.Direction(shape) for shape in ([len(self.lens)] if self.embedding else self.shapes)]

    def declare(self):
        """What a user would write: the problem, with its directions, its shift and the kit of its slack."""
        directions = self.directions()
        with quietly():
            shift, rules, kit = self.slack(twin=False)
            shift = None if shift is None else self.in_data_units(shift, kit)
            margin, start = None, 0
            for v in directions:
                T = self.influences[:, start : start + v.size].reshape(-1, *v.shape)
                if shift is None:
                    term = dm.inner(v, T)
                else:
                    term = ENTRIES[self.entry](
                        v, T, shift[start : start + v.size] if directions[1:] else shift
                    )
                margin, start = term if margin is None else margin + term, start + v.size
        whole = cp.hstack(directions) if directions[1:] else directions[0]
        whole = whole if whole.ndim == 1 else flat(whole)
        if len(self.equalities) and self.layout != "sphere":
            rules.append(self.equalities @ self.lens.T @ whole == 0)
        if len(self.walls):
            rules.append(self.walls @ self.lens.T @ whole >= 0)
        problem = dm.Problem(dm.Depth(margin, weights=self.weights, slack=self.sense), rules)
        return SimpleNamespace(problem=problem, directions=directions, shift=shift, kit=kit)
