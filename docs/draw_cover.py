"""Draw depths.png, the picture of the README."""

from pathlib import Path

import matplotlib.pyplot as plt

import depthmodel as dm

stars, poles = dm.datasets.stars().values, dm.datasets.polar()[["x", "y", "z"]]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
view = {"xlim": (3.4, 4.7), "ylim": (3.8, 6.4), "labels": ("log temperature", "log light")}
dm.plot.contours(dm.catalog.halfspace, stars, resolution=150, ax=left, **view)
left.scatter(*stars.T, s=14, color="white", edgecolor="black", linewidth=0.6)
left.set_title("Halfspace depth of 47 stars")
dm.plot.sphere(dm.catalog.watson, poles, order=2, resolution=40, ax=right).set_title("Watson depth, order 2")
figure.savefig(Path(__file__).with_name("depths.png"), dpi=100)
