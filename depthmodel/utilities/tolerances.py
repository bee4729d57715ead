"""The tolerances that several parts of the package share, and `TINY`, which guards divisions.

After `EPSILON` and `TINY` come three groups: the sizes of rounding errors in ascending order, the accuracies
of solvers, and two limits on what is accepted. Those of the first two groups are relative, so they apply to
numbers of about 1 or are multiplied by a size. Code picks the one that matches how its numbers were computed.

The verifier has its own tolerances, since it must be independent, and the errors of a user's arrays are set
in `inputs`.
"""

import sys

# The machine epsilon of float64.
EPSILON = sys.float_info.epsilon
# This is an absolute number, and not a tolerance. Added to a divisor, or as its least value, it keeps the
# divisor positive. It is too small to change any ordinary number.
TINY = 1e-300

# The rounding error of a few operations in float64.
ROUNDING = 1e-15
# The rounding error of a matrix product, or of a singular value relative to the largest.
PRODUCT_ROUNDING = 1e-14
# The rounding error of a long sum, such as the sum of the weights.
SUM_ROUNDING = 1e-13
# Two ways to compute one number, both exact apart from rounding, agree to within this.
AGREEMENT_RTOL = 1e-12
# A unit row that is nearer than this to the span of other rows is taken to be linearly dependent on them.
DEPENDENCE_RTOL = 1e-11
# A difference of this size is far above any rounding in float64, and below any difference that was meant.
NEGLIGIBLE = 1e-9
# A user's scatter matrix, or the matrix of a quadratic form, may have been stored in float32 or have come
# from an inverse. It is checked after scaling to a unit diagonal, which turns covariances into correlations.
# It then passes for symmetric if no entry differs from its mirror image by more than about this, and for
# semidefinite if no eigenvalue is negative by more than this.
SCATTER_ROUNDING = 1e-6
# The rounding error of an inner product of unit vectors in float32, in which the searches compute margins.
FLOAT32_ROUNDING = 2e-6

# A solution from the simplex solver HiGHS, once it has been checked, is within this of the optimum.
SIMPLEX_ACCURACY = 1e-9
# A solution from a conic solver such as Clarabel, once it has been checked, is within this of the optimum.
CONIC_ACCURACY = 3e-7

# A proof may read a margin as a tie only if the influence is within this angle, in radians, of being
# orthogonal to the direction. The angle is measured in the coordinates in which the proof works, which are
# usually whitened. Other code uses the same number as the largest relative error that it puts up with.
WIDEST_TIE = 1e-4
# By default a point is accepted within this distance of its manifold, as one typed with four digits is.
MANIFOLD_TOL = 1e-3
