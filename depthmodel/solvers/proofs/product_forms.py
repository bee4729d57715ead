"""Sharper conditions for forms that are a product of two linear factors, such as ``(x @ u) * (r @ w)``.

`quadratic_cone_search` bounds a count by the *coefficients* of the forms ``u'Aw`` or ``u'Au`` on a cone, and
by *covers*. It explains both words.

The margins of a regression under ``rank=1`` are products. Samples that share a factor are all tied on the
whole hyperplane where it vanishes. Their coefficients do not show that, so the bound stalls there. This
module restates the condition that such a form is not negative on a cone:

- If one factor keeps its sign on the cone, the other factor decides alone. Samples that share that other
  factor then have parallel coefficients, and two of opposite signs form a cover.
- If neither factor keeps its sign, the form counts where both are nonnegative or both are nonpositive. Each
  sign of each factor becomes a condition of its own, which the samples with that factor share.

`rank_one` and `second_order` pass these conditions to `QuadraticConeSearch.covers_reach_target`. The
construction is this package's own.
"""

from typing import NamedTuple

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import TINY, WIDEST_TIE

# At most this many products get conditions for the signs of their factors. If more have two factors that
# change sign, the cone is still too wide for covers to help.
_MAX_SPLIT_PRODUCTS = 20
# The error of a unit factor is taken to be this many times the relative error of its form.
_FACTOR_ERROR_RATIO = 4


class ProductForms(NamedTuple):
    """The two linear factors of each form. Both are zero for a form that is not a product.

    Attributes
    ----------
    left, right : ndarray of shape (forms, size)
        Unit vectors. A form is a positive multiple of ``(left @ u) * (right @ w)``.
    errors : ndarray of shape (forms, 1)
        The error allowed for each of the two factors, which is estimated from that of the form.
    is_symmetric : bool
        Whether the forms are quadratic, with ``w = u``, and not bilinear.
    """

    left: Array
    right: Array
    errors: Array
    is_symmetric: bool

    @classmethod
    def of(cls, forms: Array, errors: Array, is_symmetric: bool) -> "ProductForms":
        """Factorise each of some matrices that is a product up to its error. A negative error excludes it."""
        if is_symmetric:
            # With one positive and one negative eigenvalue, a form is a**2 - b**2 = (a + b) * (a - b).
            eigenvalues, axes = np.linalg.eigh(forms)
            positive = np.maximum(eigenvalues[:, -1:], 0)
            negative = np.maximum(-eigenvalues[:, :1], 0)
            a = np.sqrt(positive) * axes[..., -1]
            b = np.sqrt(negative) * axes[..., 0]
            length = np.sqrt(positive + negative + TINY)
            left = (a + b) / length
            right = (a - b) / length
            size = np.minimum(positive, negative)
            remainder = np.abs(eigenvalues[:, 1:-1]).max(axis=1, initial=0)
        else:
            left_vectors, singular_values, right_vectors = np.linalg.svd(forms)
            left = left_vectors[..., 0]
            right = right_vectors[:, 0]
            size = singular_values[:, :1]
            remainder = singular_values[:, 1:].sum(axis=1)
        # The `remainder` is what the product leaves out of the form. The `size` is the singular value, or the
        # smaller of the two eigenvalues in size, and the smaller it is the more an error turns the factors.
        factor_errors = _FACTOR_ERROR_RATIO * errors[:, None] / (size + TINY)
        is_product = (remainder <= errors)[:, None] & (factor_errors <= WIDEST_TIE)
        return cls(left * is_product, right * is_product, factor_errors * is_product, is_symmetric)

    def conditions(
        self, coefficients: Array, generators: tuple[Array, Array], pairs: Array, sign: float
    ) -> "SignConditions":
        """Return the conditions under which the forms, times `sign`, are nonnegative on one cone.

        Parameters
        ----------
        coefficients : ndarray of shape (forms, pairs)
            The coefficients of the forms times `sign`, with their tolerances added.
        generators : pair of ndarray
            The generators for ``u`` and those for ``w``, as rows.
        pairs : ndarray of shape (2, pairs)
            The positions of the two generators to which each coefficient belongs.
        sign : {1, -1}
        """
        at_generators = [sign * self.left @ generators[0].T, self.right @ generators[1].T]
        # A linear factor keeps its sign when it is multiplied by the sum of a point's nonnegative
        # coordinates in the generators. That turns it into a form, which has a coefficient for each pair.
        if self.is_symmetric:
            factor_coefficients = [values[:, pairs].mean(axis=1) for values in at_generators]
        else:
            factor_coefficients = [values[:, positions] for values, positions in zip(at_generators, pairs)]

        # Where a factor has one clear sign at all generators, the form's coefficients are replaced by those
        # of the other factor, times that sign. A form that is no product has zero factors, and is left alone.
        both_change_sign = self.left.any(axis=1)
        for values, other_factor in zip(at_generators, factor_coefficients[::-1]):
            signs = np.sign(values) * (np.abs(values) > self.errors)
            fixed_sign = np.where(np.ptp(signs, axis=1) == 0, signs[:, 0], 0)[:, None]
            coefficients = np.where(fixed_sign != 0, fixed_sign * other_factor + self.errors, coefficients)
            both_change_sign &= fixed_sign[:, 0] == 0

        # Each of these products gets four conditions: left >= 0, right >= 0, left <= 0 and right <= 0.
        split = np.flatnonzero(both_change_sign)[:_MAX_SPLIT_PRODUCTS]
        rows = np.vstack([side * factor[split] for side in (1, -1) for factor in factor_coefficients])
        errors = np.tile(self.errors[split], (4, 1))
        # Samples that share a factor share its conditions, so only the first of equal rows is kept.
        first_equal = split
        if len(rows):
            is_equal = (np.abs(rows[:, None] - rows) <= errors).all(axis=2) | np.eye(len(rows), dtype=bool)
            first_equal = is_equal.argmax(axis=1)
        distinct, positions = np.unique(first_equal, return_inverse=True)
        stacked = np.vstack([coefficients, (rows + errors)[distinct]])
        return SignConditions(stacked, split, positions.reshape(2, 2, len(split)), len(coefficients))


class SignConditions(NamedTuple):
    """Conditions on the points of a cone, each of which says that some form is not negative.

    Attributes
    ----------
    coefficients : ndarray of shape (conditions, pairs)
        First comes a row for each of the original forms. The rest are for the signs of single factors.
    split : ndarray
        The indices of the products in which neither factor keeps its sign on the cone, or of the first
        `_MAX_SPLIT_PRODUCTS` of them.
    positions : ndarray of shape (2, 2, len(split))
        For each sign, each factor and each such product, the position of its condition among the rest.
    n_forms : int
        The number of original forms.
    """

    coefficients: Array
    split: Array
    positions: Array
    n_forms: int

    def nonnegative_forms(self, holds: Array) -> Array:
        """Return a mask of the original forms that are nonnegative, given the mask of conditions met."""
        is_nonnegative = holds[: self.n_forms].copy()
        factors_agree = holds[self.n_forms :][self.positions].all(axis=1).any(axis=0)
        is_nonnegative[self.split] |= factors_agree
        return is_nonnegative
