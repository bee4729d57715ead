# %% [markdown]
# # 9. Depths from other papers
#
# Three well-known depths, each in a few lines. The first two are proven.
#
# ## Scatter depth
#
# Chen, Gao and Ren (2018) compare each squared projection `(u'x)²` with `u'Σu`, and count the smaller
# side. That is linear in `V = ±uu'`, a symmetric direction of rank one.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import chi2

import depthmodel as dm


def scatter_depth(Sigma, X):
    V = dm.Direction(Sigma.shape, rank=1, symmetric=True)
    return dm.Problem(dm.Depth(dm.inner(V, dm.outer(X, X)) - dm.inner(V, Sigma)))


# %% [markdown]
# A tenth of our sample lies far out, across the main axis. Since the depth compares with medians, a normal
# covariance must first be multiplied by the median of a squared standard normal.

# %%
rng = np.random.default_rng(0)
truth = np.array([[1, 0.8], [0.8, 1]])
X = np.r_[rng.multivariate_normal([0, 0], truth, 180), rng.normal([4, -4], 0.5, (20, 2))]
covariances = {"truth": truth, "sample covariance": X.T @ X / 200}

circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
_, ax = plt.subplots(layout="constrained")
ax.scatter(*X.T, s=8, color="grey")
for name, covariance in covariances.items():
    problem = scatter_depth(chi2.median(1) * covariance, X)
    print(f"{name:18} depth {problem.solve():.3f}, {problem.status}")
    ellipse = 2 * np.linalg.cholesky(covariance) @ [circle.real, circle.imag]
    ax.plot(*ellipse, label=f"{name}: depth {problem.result.depth:.2f}")
ax.set(aspect="equal", title="Ellipses at two standard deviations")
ax.legend(loc="lower left")
plt.show()

# %% [markdown]
# ## A halfspace depth that survives moving the data
#
# How deep is a point if an opponent may move the samples, by `radius` on average? Those samples lie within
# that 1-Wasserstein distance of ours. The moves are a slack per sample, and the distance is one constraint.


# %%
def robust_halfspace(point, X, radius):
    v, moves = dm.Direction(X.shape[1]), cp.Variable(X.shape)
    budget = cp.mean(cp.norm(moves, 2, axis=1)) <= radius
    return dm.Problem(dm.Depth(dm.inner(v, X - point + moves)), [budget])


# %% [markdown]
# The two points below are about equally deep. The data are thin across their main axis, so it takes less to
# push them past the point that lies off that axis.

# %%
clean, radii = X[:180], np.linspace(0.001, 0.1, 12)
points = {"along the axis": np.array([0.75, 0.75]), "across the axis": np.array([0.21, -0.21])}
robust, (_, ax) = {}, plt.subplots(layout="constrained")
for name, point in points.items():
    problems = [robust_halfspace(point, clean, radius) for radius in radii]
    robust[name] = [problem.solve() for problem in problems]
    print(f"{name:16} from {robust[name][0]:.3f} to {robust[name][-1]:.3f},", *{p.status for p in problems})
    ax.plot(radii, robust[name], marker="o", label=name)
ax.set(xlabel="average distance that the samples may move", ylabel="depth")
ax.legend()
plt.show()

# %% [markdown]
# ## Telling a right support from a wrong one
#
# Three of 50 coefficients are not zero. We compare the truth with a fit that has missed one of them.
# Θ#-depth cannot tell them apart. It gives both 0 under `"min"`. Under `"max"` its slack grows with the
# missed variable's gradient, and so defends the wrong fit as well as the right one.
#
# Gao (2020) limits the direction instead. With six nonzeros it can lead from any three variables to any other
# three, and no further.

# %%
A, beta = rng.normal(size=(200, 50)), np.r_[2, -2, 2, np.zeros(47)]
y = A @ beta + rng.normal(size=200)
fits = {"right support": beta, "one missed": np.r_[beta[:2], np.zeros(48)]}


def sparse_direction(beta, A, y):
    v = dm.Direction(len(beta), nonzeros=6)
    return dm.Problem(dm.Depth(dm.inner(v, dm.outer(A, A @ beta - y))))


for name, fit in fits.items():
    problem = sparse_direction(fit, A, y)
    sharp = [dm.catalog.sparse_regression(fit, A, y, slack=slack).solve() for slack in ("min", "max")]
    print(f'{name:14} six nonzeros {problem.solve():.3f}   Θ# "min" {sharp[0]:.3f}   Θ# "max" {sharp[1]:.3f}')

# %% [markdown]
# These depths are searched, and so are upper bounds. The witness of the wrong fit names the variable that
# it has missed.

# %%
missed = np.abs(problem.directions[0].value).argmax()
print("the witness is largest at variable", missed)

# %% [markdown]
# `dm.catalog.scatter` and `dm.catalog.regression(..., nonzeros=6)` are the first and the last of these, with
# their inputs checked.
