# %% [markdown]
# # 1. A first declaration
#
# At a good estimate the samples pull in all directions. Each sample's pull is its *influence*: the
# gradient of its loss. The depth is the smallest share of the influences that lie on one side of a
# plane.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import depthmodel as dm

stars = dm.datasets.stars().values
v = dm.Direction(2, name="v")
problem = dm.Problem(dm.Depth(dm.inner(v, stars - stars.mean(axis=0))))
problem.solve()
print(problem.result)

# %% [markdown]
# A line through the mean cuts off just 9 of the 47 stars, and the status says that no line cuts off
# fewer. The left panel marks those stars. In the right one the deepest points lie in the main sequence,
# away from the mean, which the four giants have dragged to the left.

# %%
names = ("log temperature", "log light")
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
dm.plot.witness(problem, stars, labels=names, ax=left).plot(*stars.mean(axis=0), "k+", markersize=12)
dm.plot.contours(
    dm.catalog.halfspace, stars, xlim=(3.4, 4.7), ylim=(3.8, 6.4), resolution=100, labels=names, ax=right
)
right.plot(*stars.T, "w.", *stars.mean(axis=0), "r+", markersize=6)
plt.show()

# %% [markdown]
# ## A slack
#
# The lasso has no gradient where a coefficient is zero. Its optimality condition holds for *some*
# subgradient `s`, so `s` becomes a CVXPY variable, with the constraints of that condition.

# %%
table = dm.datasets.boston()[["rm", "lstat", "ptratio", "age", "medv"]]
table = (table - table.mean(axis=0)) / table.std(axis=0)
X, y, n = table[:, :4], table[:, 4], len(table)
beta, lam = np.array([0.34, -0.43, -0.21, 0.0]), cp.Parameter(nonneg=True, name="lam", value=10.0)

v, s = dm.Direction(4, name="v"), cp.Variable(4, name="s")
influences = X * (X @ beta - y)[:, None]
lasso = dm.Problem(
    dm.Depth(dm.inner(v, influences + (lam * np.sign(beta) + s) / n)),
    [cp.multiply(s, beta) == 0, cp.norm_inf(s) <= lam],
)
print(lasso.compile())

# %% [markdown]
# The compiler saw that `s` ranges over a box, for which the best slack has a formula. That steered the
# search, and CVXPY solved the step at the witness. For any other convex set CVXPY takes every step, as it
# does here if we switch the shortcut off. Both steps are ordinary objects.

# %%
compiled = lasso.compile(shortcuts=False)
print(compiled)
print(type(compiled.slack_problem), compiled.slack_problem.is_dpp())
print(type(compiled.direction_problem), compiled.direction_problem.manifold)

# %% [markdown]
# A parameter changes without a new declaration. A larger penalty gives the slack more room against the
# fit, and the depth falls.

# %%
for lam.value in (40.0, 20.0, 10.0):
    print(
        f"lam = {lam.value:.0f}: depth {lasso.solve():.3f}, {lasso.status}, verified: {lasso.result.verify()}"
    )

# %% [markdown]
# In a notebook, problems and results display as tables.

# %%
lasso.result

# %% [markdown]
# The search finds the witness within milliseconds. The rest of the time goes to the proof, whose lower
# bound rises until it meets the witness.

# %%
dm.plot.convergence(lasso)
plt.show()
