"""The tolerances that several parts share. Each is relative to the size of what it compares.

Those of the verifier stand in `verifier`, which is independent, and those of a user's arrays in `inputs`.
"""

import sys

EPSILON = sys.float_info.epsilon  # The machine epsilon of float64.
TINY = 1e-300  # Keeps a divisor positive, and changes no other number.
ROUNDING = 1e-15  # A few operations in float64.
PRODUCT_ROUNDING = 1e-14  # A matrix product, or a singular value beside the largest.
SUM_ROUNDING = 1e-13  # A long sum, such as that of the weights.
AGREEMENT = 1e-12  # Two exact ways to one number.
DEPENDENCE = 1e-11  # A unit row with less than this outside the span of others lies in it.
NEGLIGIBLE = 1e-9  # Far above any rounding, and below anything that was meant.
SCATTER_ROUNDING = 1e-6  # Of a correlation: what float32, or an inverse, leaves of a zero.
FLOAT32_ROUNDING = 2e-6  # A margin of unit vectors in the search's precision.

# How far a checked point of a solver may be from the optimum.
SIMPLEX_ACCURACY = 1e-9
CONIC_ACCURACY = 3e-7

# The widest angle, in its own whitened coordinates, that a proof reads as a tie.
WIDEST_TIE = 1e-4
# A point that was typed with three or four digits is this near its manifold.
MANIFOLD_TOL = 1e-3
