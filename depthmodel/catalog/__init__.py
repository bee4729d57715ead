"""The depth notions of She, Tang and Liu, and the best known of others, each written in the public language.

Every notion is a function ``(candidate, *data, **options) -> Problem``. Options that a notion does not name
go to `depthmodel.Depth`: ``phi`` or ``statistic``, ``weights``, and ``combine`` for order 2. Of these,
`projection`, `expectile` and `zonoid` take only ``weights``, since each has a statistic already.

The source of each notion can be copied as it stands. It needs only ``cp``, ``np`` and ``dm``, and for
`fisher_bingham` also ``pymanopt.manifolds``. That is why the notions share no private helper or constant.

Start with `halfspace`, which shows the pattern: read the data, make a direction, write the margin, and return
the problem with its candidate and its parameter space. The files are:

- ``classical.py``: halfspace depth and regression depth.
- ``location.py``: projection, expectile and zonoid depth.
- ``dispersion.py``: depths of a scatter matrix, of a shape, and of a location with a scale.
- ``spherical.py``, ``fisher_bingham_family.py``, ``subspaces.py`` and ``general.py``: depths on manifolds.
- ``sparse.py`` and ``low_rank.py``: depths with a slack, for constrained and penalised regression.

These idioms recur in the files.

- ``dm.data(X, "X", ndim=2)`` reads an input as a `depthmodel.Data`, which carries its labels and its rounding
  error through arithmetic. Its ``.value`` is the plain array.
- ``mu.match(0, Z, 1)`` checks that axis 0 of ``mu`` is as long as axis 1 of ``Z``. It returns ``mu``, put in
  the order of the labels of ``Z`` if both axes have labels.
- ``dm.inner(v, T)`` is the margin whose influences are the rows of ``T``, and ``dm.outer(A, B)`` stands for
  the influences ``np.outer(A[i], B[i])``. ``dm.Margin(())`` is the margin with no terms, which starts a sum.
- ``v, mu = dm.toolkit.tangent_direction(mu, "v", tolerance)`` moves a nearly unit vector onto the sphere, or
  nearly orthonormal columns onto the Stiefel manifold, and makes a direction that is tangent there.
- ``fit = dm.toolkit.LinearFit(beta, X, y, loss)`` reads a regression. ``fit.residuals()`` are the derivatives
  of the loss in the fitted values, and ``fit.margin(v, residuals)`` is the margin of regression depth.
  ``fit.depth(v, shared)`` is the objective of that margin, plus a term that the samples share in equal parts.
  With ``score_weighted=True`` it is built from `depthmodel.Scores` instead.
- ``asymmetry=`` says why the influences are not symmetric about zero under the model, so that
  `depthmodel.depth_test` does not flip their signs. ``skewness=`` says the same of a model's scores, and adds
  a note that the depth aims at another parameter than the model's own.
"""

from depthmodel.catalog.classical import halfspace, regression
from depthmodel.catalog.dispersion import scatter, student, tyler_shape
from depthmodel.catalog.fisher_bingham_family import fisher_bingham, kent
from depthmodel.catalog.functional import integrated
from depthmodel.catalog.general import riemannian
from depthmodel.catalog.location import expectile, projection, zonoid
from depthmodel.catalog.low_rank import reduced_rank_regression, sparse_reduced_rank_regression
from depthmodel.catalog.sparse import nonnegative_regression, penalized_regression, sparse_regression
from depthmodel.catalog.spherical import angular, von_mises_fisher, watson
from depthmodel.catalog.subspaces import orthogonal_complement, orthogonal_regression, principal_component

__all__ = [
    "angular",
    "expectile",
    "fisher_bingham",
    "halfspace",
    "integrated",
    "kent",
    "nonnegative_regression",
    "orthogonal_complement",
    "orthogonal_regression",
    "penalized_regression",
    "principal_component",
    "projection",
    "reduced_rank_regression",
    "regression",
    "riemannian",
    "scatter",
    "sparse_reduced_rank_regression",
    "sparse_regression",
    "student",
    "tyler_shape",
    "von_mises_fisher",
    "watson",
    "zonoid",
]
