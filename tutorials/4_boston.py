# %% [markdown]
# # 4. Sparse estimators on the Boston data
#
# She, Tang and Liu rank five sparse estimators by Θ#-depth. Each is fitted on half of the tracts with
# `q` nonzero coefficients, and its depth is taken on the other half, in 20 random splits. They find the
# lasso and SCAD shallowest, quantile SCAD and PIQ often deepest, and sparse LTS unstable.
#
# The fits are in `sparse_fits.py`. The lasso is scikit-learn's and SCAD is skglm's. The other three have
# no Python package, and that file says how each differs from its original. To match the paper we use all
# 13 predictors, among them `black`; `help(dm.datasets.boston)` says why nobody should model housing with
# it.

# %%
import os
from functools import partial

import matplotlib.pyplot as plt
import pandas as pd
from sparse_fits import ESTIMATORS

import depthmodel as dm

SPLITS = int(os.environ.get("BOSTON_SPLITS", 20))
table = dm.datasets.boston().values
table = (table - table.mean(axis=0)) / table.std(axis=0)
X, y = table[:, :-1], table[:, -1]


def sparse_depth(fit, X, y, slack):
    beta, intercept = fit
    return dm.catalog.sparse_regression(beta, X, y, intercept=intercept, slack=slack)


comparisons = {}
for q in (7, 8, 9, 10):
    fitters = {name: partial(fit, q=q) for name, fit in ESTIMATORS.items()}
    for slack in ("min", "max"):
        options = {"splits": SPLITS, "slack": slack, "method": "alternating", "progress": False}
        comparisons[slack, q] = dm.compare(fitters, sparse_depth, X, y, **options)

medians = pd.DataFrame({key: comparison.medians for key, comparison in comparisons.items()}).T
print(f"Median count of 253 held-out tracts, in {SPLITS} splits")
print((253 * medians).sort_index(ascending=[False, True]).rename_axis(["slack", "q"]).round(1))

# %% [markdown]
# The wheels of one row share a scale, and the two rows differ about tenfold.

# %%
figure, axes = plt.subplots(2, 4, figsize=(13, 7), layout="constrained", subplot_kw={"projection": "polar"})
figure.get_layout_engine().set(hspace=0.1, wspace=0.1)
for (slack, q), comparison in comparisons.items():
    ax = dm.plot.radar(comparison, title=f'q = {q}, slack = "{slack}"', ax=axes[int(slack == "max"), q - 7])
    ax.set_rlim(0, 1.1 * medians.loc[slack].max(axis=None) or 1)
plt.show()

# %% [markdown]
# ## Does the paper's ranking hold?
#
# These are the findings of all 20 splits. In 14 dimensions every depth is an upper bound.
#
# **Not under the paper's own definition, `slack="min"`.** The median counts are from 0 to 6 of 253, and
# all are 0 at `q = 7`. The estimators differ by a few tracts, in no steady order, and PIQ is never
# ahead. The slack may be as large as the largest gradient off the support, and when it works against the
# fit it outweighs almost every influence.
#
# **It does under `slack="max"`.** The counts are from 55 to 74. At every `q` quantile SCAD and PIQ are
# the deepest, the lasso and SCAD the shallowest, and sparse LTS lies between.
#
# Three of the fits are our own simplified versions, so this tests the ranking and does not replicate it.
