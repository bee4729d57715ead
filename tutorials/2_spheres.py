# %% [markdown]
# # 2. Spheres
#
# Fifty measured positions of the magnetic south pole, as unit vectors. A mean direction can only move
# along the sphere, so the direction of its depth lies in a tangent plane.

# %%
import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import Sphere

import depthmodel as dm

Z = dm.datasets.polar()[["x", "y", "z"]]
mean = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
v = dm.Direction(Sphere(3), at=mean)
print("by hand:", dm.Problem(dm.Depth(dm.inner(v, Z))).solve())
print("catalogue:", dm.catalog.von_mises_fisher(mean, Z).solve())

# %% [markdown]
# The maps show the whole sphere, with the mean in the middle and its antipode as the rim. The
# von Mises-Fisher depth is high at both. The Watson depth is high at every principal axis, also on the
# dashed equator. Only the angular depth has one peak.

# %%
notions = {
    "von Mises-Fisher": dm.catalog.von_mises_fisher,
    "Watson": dm.catalog.watson,
    "angular": dm.catalog.angular,
}
_, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, (name, notion) in zip(axes, notions.items()):
    dm.plot.sphere(notion, Z, ax=ax, progress=False).set_title(name)
plt.show()

# %% [markdown]
# ## What order 2 adds
#
# Order 1 asks whether the gradient vanishes, which it also does at a maximum or a saddle. Order 2
# multiplies by the share of samples whose loss curves upwards. The antipode and the minor axis are as
# deep as the best estimate at order 1, and collapse at order 2.

# %%
minor, _, major = np.linalg.eigh(Z.T @ Z).eigenvectors.T
for name, notion, candidate in (
    ("vMF, mean", dm.catalog.von_mises_fisher, mean),
    ("vMF, antipode", dm.catalog.von_mises_fisher, -mean),
    ("Watson, major axis", dm.catalog.watson, major),
    ("Watson, minor axis", dm.catalog.watson, minor),
):
    first, second = (notion(candidate, Z, order).solve() for order in (1, 2))
    print(f"{name:20} order 1: {first:.3f}   order 2: {second:.3f}")

# %% [markdown]
# On the maps, the false peaks have gone. The Watson depth keeps its rim, since an axis has two ends.

# %%
_, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, (name, notion) in zip(axes, notions.items()):
    dm.plot.sphere(notion, Z, order=2, ax=ax, progress=False).set_title(f"{name}, order 2")
plt.show()
