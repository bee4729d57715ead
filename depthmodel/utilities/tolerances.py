"""The tolerances that several parts of the package share. Each is relative to the size of what it compares.

They form one ladder, from the rounding of a single operation up to the error of a number that was typed. Code
picks the tolerance that matches how its numbers were computed. The verifier has its own tolerances, since it
must be independent, and the errors of a user's arrays are set in `inputs`.
"""

import sys

# The machine epsilon of float64.
EPSILON = sys.float_info.epsilon
# Added to a divisor, this keeps it positive. It is too small to change any ordinary number.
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
# A correlation that should be zero can be this large, if it was stored in float32 or came from an inverse.
SCATTER_ROUNDING = 1e-6
# The rounding error of an inner product of unit vectors in float32, in which the searches compute margins.
FLOAT32_ROUNDING = 2e-6

# A solution from the simplex solver HiGHS, once it has been checked, is within this of the optimum.
SIMPLEX_ACCURACY = 1e-9
# A solution from a conic solver such as Clarabel, once it has been checked, is within this of the optimum.
CONIC_ACCURACY = 3e-7

# The widest angle, in radians and in its own whitened coordinates, that a proof may read as a tie.
WIDEST_TIE = 1e-4
# A point that was typed with three or four digits lies within this distance of its manifold.
MANIFOLD_TOL = 1e-3
