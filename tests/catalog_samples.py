"""Small samples and estimates for the tests of the catalogue."""

import numpy as np

RNG = np.random.default_rng(11)
X = RNG.normal(size=(60, 3))
BETA, B = np.array([1.0, 0.4, 0.7]), RNG.normal(size=(3, 2))
y, Y = X @ BETA + RNG.normal(size=60), X @ B + RNG.normal(size=(60, 2))
Z = (X + [2, 0, 0]) / np.linalg.norm(X + [2, 0, 0], axis=1, keepdims=True)
FRAME = np.linalg.qr(np.eye(3) + 0.2 * RNG.normal(size=(3, 3))).Q * -1
MU, A = FRAME[:, 0], np.array([[1, 0.5, 0], [0.5, -1, 0.2], [0, 0.2, 0.3]])


U2, SPARSE_A, W = FRAME[:, :2], np.array([[1.0], [0.5], [2.0]]), np.array([[0.6], [0.8]])
