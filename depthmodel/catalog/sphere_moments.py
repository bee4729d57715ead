"""Moments of the Fisher-Bingham distribution, which are the gradient of its log normaliser."""

import numpy as np
import scipy.optimize


def moments(linear: np.ndarray, quadratic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``E[z]`` and ``E[z z^T]`` under the density ``exp(linear @ z + z @ quadratic @ z)``.

    The distribution is a normal one conditioned on ``z @ z == 1``. The Laplace transform of the
    density of ``z @ z`` is known, and is inverted along a hyperbola through its saddle point, where
    the trapezoidal rule converges geometrically.
    """
    values, axes = np.linalg.eigh(quadratic)
    poles, b = values.max() - values, axes.T @ linear
    saddle = scipy.optimize.brentq(
        lambda s: (0.5 / (s + poles) + (b / (2 * (s + poles))) ** 2).sum() - 1,
        0.25,
        len(b) + np.linalg.norm(b),
    )
    width = (0.5 / (saddle + poles) ** 2 + b**2 / (2 * (saddle + poles) ** 3)).sum() ** -0.5
    t = np.arange(-800, 801) / 100
    path = saddle + width * (1j * np.sinh(t) - (np.cosh(t) - 1) / 2)
    shifted = path[:, None] + poles
    logs = path + (b**2 / (4 * shifted) - np.log(shifted) / 2).sum(axis=1)
    weights = np.exp(logs - logs.real.max()) * (1j * np.cosh(t) - np.sinh(t) / 2)
    weights /= weights.sum()
    means = b / (2 * shifted)
    second = (means.T * weights) @ means + np.diag(weights @ (0.5 / shifted))
    return axes @ (weights @ means).real, axes @ second.real @ axes.T
