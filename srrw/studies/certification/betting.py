"""Confidence bounds for the mean of independent values in [0, 1], whatever their distribution.

To test "the mean is at most m", stake a fraction b of a capital of 1 on each value x in turn, which
multiplies the capital by 1 + b (x / m − 1). If the claim is true, the capital is a supermartingale,
so by Ville's inequality it ever reaches 1 / α with a chance of at most α. The bound is the greatest
m that is rejected so. It holds for all sample sizes at once, so sampling may stop at any time.

This follows Waudby-Smith and Ramdas, "Estimating means of bounded random variables by betting"
(arXiv 2010.09686), with the capital split over a few constant stakes.
"""

import math

import numpy as np

from srrw.model.graphs.graph import Floats

_STAKES = np.array([1, 0.75, 0.5, 0.3, 0.15, 0.06])
_LOG_CAPITAL = np.log([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
"""Half goes on the full stake, which is the best when the values vary little."""


def lower_bound(values: Floats, confidence: float) -> float:
    def is_rejected(mean: float) -> bool:
        with np.errstate(divide="ignore"):
            growth = np.log1p(np.outer(_STAKES, values / mean - 1)).sum(axis=1)
        return bool(np.logaddexp.reduce(_LOG_CAPITAL + growth) >= -math.log1p(-confidence))

    low, high = 0.0, float(values.mean())
    for _ in range(24 if high else 0):  # The capital falls as m grows.
        middle = (low + high) / 2
        low, high = (middle, high) if is_rejected(middle) else (low, middle)
    return low


def interval(values: Floats, confidence: float) -> tuple[float, float]:
    each_side = (1 + confidence) / 2
    return lower_bound(values, each_side), 1 - lower_bound(1 - values, each_side)
