"""Halfspace depth and regression depth."""

from typing import Any

from depthmodel import spaces
from depthmodel.batching import batched
from depthmodel.catalog.arguments import Fit
from depthmodel.inputs.data import Data, data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner
from depthmodel.language.objective import Depth
from depthmodel.problem import Problem


def _differences(points: Data, X: Data) -> Data:
    X = data(X, "X", ndim=2)
    return X.T - points.match(1, X, 1)[:, :, None]


@batched(_differences)
def halfspace(point: Any, X: Any, **options: Any) -> Problem:
    r"""Declare Tukey's halfspace depth of a point.

    .. math:: \min_{\|v\| = 1} \frac1n \sum_i 1(\langle v, x_i - \mu \rangle \ge 0)

    Parameters
    ----------
    point : array_like of shape (d,)
    X : array_like of shape (n, d)
    **options
        For `Depth`.

    Returns
    -------
    Problem
    """
    X = data(X, "X", ndim=2)
    point = data(point, "point", ndim=1).match(0, X, 1)
    v = Direction(point.shape, name="v")
    return Problem(Depth(inner(v, X - point), **options), candidate=point.value, space=spaces.Euclidean())


def regression(
    beta: Any, X: Any, y: Any, loss: Any = None, *, intercept: Any = None, **options: Any
) -> Problem:
    r"""Declare the regression depth of a fit, with one response or many.

    .. math:: \min_{\|V\| = 1} \frac1n \sum_i 1(\langle V, x_i r_i^T \rangle \ge 0),
        \qquad r_i = \ell'(\beta^T x_i; y_i)

    Parameters
    ----------
    beta : array_like of shape (p,) or (p, m)
    X : array_like of shape (n, p)
    y : array_like of shape (n,) or (n, m)
    loss : Loss, str or callable, optional
        From `depthmodel.losses`. The default is the squared loss.
    intercept : float or array_like of shape (m,), optional
        The fitted intercept. It gets a direction of its own.
    **options
        For `Depth`.

    Returns
    -------
    Problem
    """
    fit = Fit.read(beta, X, y, intercept, loss)
    margin = fit.margin(Direction(fit.beta.shape, name="v"), fit.residuals())
    return Problem(
        Depth(margin, **options),
        candidate=fit.beta.value,
        space=spaces.Euclidean(),
        asymmetry=fit.loss.asymmetry,
    )
