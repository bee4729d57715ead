# %% [markdown]
# # 6. A depth of your own
#
# Two instruments have measured the same landmarks, and we want the rotation between them. The loss is
# `|R x - y|² / 2`, on the group of rotations, which the catalogue never uses. A notion is a function
# from a candidate and data to a problem, and this is all of it:

# %%
import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import SpecialOrthogonalGroup
from scipy.spatial.transform import Rotation

import depthmodel as dm


def rotation_depth(R, X, Y):
    V = dm.Direction(SpecialOrthogonalGroup(3), at=R)
    return dm.Problem(dm.Depth(dm.inner(V, dm.outer(X @ V.point.T - Y, X))))


# %% [markdown]
# Of our 80 landmarks, 12 were recorded in a frame that was turned by a further quarter turn.

# %%
rng = np.random.default_rng(1)
truth, X = Rotation.from_rotvec([0.3, -0.5, 0.8]), rng.normal(size=(80, 3))
clean = truth.apply(X) + 0.1 * rng.normal(size=(80, 3))
Y = np.r_[Rotation.from_rotvec([0, 0, np.pi / 2]).apply(clean[:12]), clean[12:]]
least_squares = Rotation.align_vectors(Y, X)[0].as_matrix()

# %% [markdown]
# ## Evaluate and maximise
#
# `deepest` sees that the direction was declared at the candidate, and so stays among the rotations. It
# comes much nearer to the truth than least squares does.

# %%
deepest = dm.deepest(rotation_depth, least_squares, X, Y, progress=False).estimate
candidates = {"truth": truth.as_matrix(), "least squares": least_squares, "deepest": deepest}
for name, depth in dm.evaluate(rotation_depth, candidates, X, Y).items():
    error = np.degrees((Rotation.from_matrix(candidates[name]) * truth.inv()).magnitude())
    print(f"{name:14} depth {depth:.3f}, off by {error:.1f} degrees")


# %%
def turned(about_x, about_z):
    return (Rotation.from_rotvec([about_x, 0, about_z], degrees=True) * truth).as_matrix()


labels = ("degrees about x from the truth", "degrees about z from the truth")
dm.plot.contours(
    rotation_depth,
    X,
    Y,
    candidate=turned,
    xlim=(-10, 10),
    ylim=(-8, 12),
    resolution=21,
    labels=labels,
    progress=False,
)
plt.show()

# %% [markdown]
# ## Test
#
# With symmetric noise, each influence at the true rotation is as likely as its negative, so flipping
# signs gives an exact test. The outliers break that symmetry, so we test on the clean measurements. The
# true rotation passes, and one that is three degrees off does not.

# %%
for name, R in (("truth", turned(0, 0)), ("three degrees off", turned(0, 3))):
    print(f"{name}: p = {dm.depth_test(rotation_depth, R, X, clean, progress=False).p_value:.3f}")
