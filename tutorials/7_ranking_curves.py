# %% [markdown]
# # 7. A constraint on the direction, to rank curves
#
# Which years were unusual in the Pacific off Peru, where El Niño appears? Each year from 1950 to 2010 is a
# curve of twelve monthly temperatures of the sea. We will invent a depth to rank those curves.
#
# The data are from the National Weather Service of the United States (NOAA), as distributed in statsmodels.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import depthmodel as dm

table = dm.datasets.el_nino()
months = list(table.columns[1:])
curves, years = table[months], table["year"].astype(int)

plain = dm.evaluate(dm.catalog.halfspace, curves, curves, method="joint", progress=False)
print("counts under halfspace depth:", np.unique((61 * plain).round()))

# %% [markdown]
# ## Halfspace depth ranks nothing here
#
# Every year has the count 1, which is the year itself. A direction is a set of weights for the twelve
# months. With so much freedom, some weights put any one year above all the others.
#
# ## Allow only smooth weights
#
# Weights that jump from month to month mean little to a climatologist. So we bound the norm of their
# differences, which takes one line of CVXPY. The direction still has norm 1.


# %%
def smooth_depth(curve, curves, roughness):
    v = dm.Direction(len(curve))
    depth = dm.Depth(dm.inner(v, curves - curve))
    return dm.Problem(depth, [cp.norm(cp.diff(v)) <= roughness])


curve = curves[years == 1990][0]
_, ax = plt.subplots(layout="constrained")
for roughness in (2, 0.6, 0.2):
    problem = smooth_depth(curve, curves, roughness)
    problem.solve()
    weights = problem.result.direction
    recount = np.sum((curves - curve) @ weights >= 0)
    print(f"roughness {roughness}: count {problem.result.count:.0f}, recount {recount}, {problem.status}")
    ax.plot(months, weights, "o-", label=f"roughness {roughness}: count {recount}")
ax.set(title="The weights under which 1990 looks most extreme", ylabel="weight of the month")
ax.legend()
plt.show()

# %% [markdown]
# The bound 2 excludes nothing, and its weights zigzag. As the bound falls, the weights become smooth and
# 1990 becomes deep. The loop also counts along each witness in plain NumPy, which is a check worth making on
# any new declaration. Beyond two dimensions a depth with such a constraint is seldom proven, so it is an
# upper bound.
#
# ## Rank all years
#
# `smooth_depth` is a notion like any in the catalogue, so `dm.evaluate` takes it. We compare it with the
# integrated depth, which averages the depths of the twelve months.

# %%
smooth = dm.evaluate(smooth_depth, curves, curves, roughness=0.2, effort="fast", progress=False)
integrated = dm.evaluate(dm.catalog.integrated, curves, curves, progress=False)
counts = 61 * pd.DataFrame({"smooth": smooth, "integrated": integrated}, index=years)
print(counts.sort_values(["smooth", "integrated"]).head(10).round(1))

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(months, curves.T, color="lightgrey", linewidth=0.8)
for row in np.flatnonzero(smooth == smooth.min()):
    left.plot(months, curves[row], label=years[row])
left.plot(months, curves[years == 1982][0], "--", label=1982)
left.plot(months, curves[smooth.argmax()], color="black", label=f"{years[smooth.argmax()]}, deepest")
left.set(title="The shallowest years, 1982, and a deepest year", ylabel="temperature, °C")
left.legend()
dm.plot.depth_depth(integrated, smooth, labels=("integrated depth", "smooth depth"), ax=right)
right.annotate("1982", counts.loc[1982, ["integrated", "smooth"]] / 61, (5, -3), textcoords="offset points")
plt.show()

# %% [markdown]
# The shallowest years are the warm 1983 and 1997, and the cold 1954. The two depths agree on those. They
# disagree about 1982, which was ordinary until the middle of the year and then became very warm. An average
# over the months dilutes that, while smooth weights can lean on the end of the year.
#
# The bound on the roughness is ours to choose, like a bandwidth. At 0 the weights are constant, and the years
# are ranked by their mean temperature. So report the bound, and check that your conclusions hold near it.
