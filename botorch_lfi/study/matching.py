"""Recognises pending points that come back rounded."""

from decimal import Decimal

import numpy as np
from scipy.optimize import linear_sum_assignment

SAME, COARSEST = 1e-4, 0.05  # Of the box: always the same point; never the same point.


def match(
    told: np.ndarray, pending: np.ndarray, width: np.ndarray, periods: np.ndarray
) -> dict[int, int]:
    """Maps rows of `told` to the rows of `pending` of which they could be roundings.

    Args:
        told: `n x d` points.
        pending: `m x d` points.
        width: `m x d` widths of the search box, in the units at each pending point.
        periods: `d`; infinite for a parameter that is not periodic.
    """
    last_digit = np.vectorize(_last_digit, otypes=[float])(told)[:, None]
    allowance = np.minimum(last_digit, COARSEST * width) + SAME * width + 1e-7 * np.abs(pending)
    gaps = np.abs(told[:, None] - pending)
    gaps = np.minimum(gaps, np.abs(periods - gaps))  # Rounding may cross an angle's seam.
    near = (gaps <= allowance).all(-1)
    rows, columns = linear_sum_assignment(np.where(near, np.square(gaps / width).sum(-1), 1e6))
    return {int(i): int(j) for i, j in zip(rows, columns, strict=True) if near[i, j]}


def _last_digit(value: float) -> float:
    """Half the place value of the last decimal digit, with a little to spare."""
    text = str(np.float32(value)) if float(np.float32(value)) == value else repr(float(value))
    return 0.51 * 10.0 ** int(Decimal(text).normalize().as_tuple().exponent)
