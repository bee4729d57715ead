# %% [markdown]
# # 7. Prototyping constraints
#
# Three depths that are in no paper. Each takes the estimator's optimality condition, and writes its
# multipliers or subgradients as a slack.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import depthmodel as dm

rng = np.random.default_rng(5)
X = rng.normal(size=(150, 4))
y, n = X @ [0, 1, 1, 2] + rng.standard_t(3, 150), 150
D = np.diff(np.eye(4), axis=0)
candidates = {"truth": [0, 1, 1, 2], "wrong tie": [0.5, 0.5, 1.5, 1.5], "flat": [1, 1, 1, 1]}


def influences(beta, X, y):
    return dm.outer(X, dm.data(X) @ beta - y)


# %% [markdown]
# ## Monotone regression
#
# The coefficients must increase: `D @ beta >= 0`. Each tight constraint has a nonnegative multiplier.
# Those are unbounded, so they have to defend the candidate: `slack="max"`. That is the same as allowing
# only the directions in which the estimate could move, and the two columns agree.


# %%
def monotone_by_slack(beta, X, y):
    v, s = dm.Direction(4), cp.Variable(3, nonneg=True)
    margin = dm.inner(v, influences(beta, X, y) - D.T @ s / n)
    return dm.Problem(dm.Depth(margin, slack="max"), [cp.multiply(s, D @ beta) == 0])


def monotone_by_cone(beta, X, y):
    v = dm.Direction(4)
    return dm.Problem(dm.Depth(dm.inner(v, influences(beta, X, y))), [D[D @ beta == 0] @ v >= 0])


for name, beta in candidates.items():
    by_slack, by_cone = monotone_by_slack(beta, X, y).solve(), monotone_by_cone(beta, X, y).solve()
    print(f"{name:10} by slack {by_slack:.3f}   by cone {by_cone:.3f}")

# %% [markdown]
# ## The fused lasso
#
# The penalty is `lam * |D @ beta|₁`. Its subgradient is `D.T @ s`, where `s` is fixed at each jump and
# free within `lam` at each tie. The truth is deepest in either sense of the slack.


# %%
def fused(beta, X, y, lam, slack):
    v, s, jumps = dm.Direction(4), cp.Variable(3), np.sign(D @ beta)
    margin = dm.inner(v, influences(beta, X, y) + D.T @ (lam * jumps + s) / n)
    return dm.Problem(dm.Depth(margin, slack=slack), [cp.multiply(s, jumps) == 0, cp.abs(s) <= lam])


for slack in ("min", "max"):
    depths = dm.evaluate(fused, candidates, X, y, lam=3, slack=slack)
    print(slack, {name: round(float(depth), 3) for name, depth in depths.items()})

# %% [markdown]
# ## A budget of perturbations
#
# How much must the stars move before their median stops being deep? Each sample gets its own slack, and
# the distances share a budget. No proof covers this, so the values are upper bounds. The first few stars
# are cheap to move across a line, and each further one costs more.

# %%
stars = dm.datasets.stars().values
v, moves, budget = dm.Direction(2), cp.Variable(stars.shape), cp.Parameter(nonneg=True)
margin = dm.inner(v, stars - np.median(stars, axis=0) + moves)
problem = dm.Problem(dm.Depth(margin), [cp.sum(cp.norm(moves, 2, axis=1)) <= budget])
budgets, depths = [0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.2], []
for budget.value in budgets:
    depths.append(problem.solve())

_, ax = plt.subplots(layout="constrained")
ax.plot(budgets, depths, "o-")
ax.set(xlabel="total distance that the stars may move", ylabel="depth of the median")
plt.show()
