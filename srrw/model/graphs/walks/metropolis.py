"""The Metropolis–Hastings walk, which visits each node u in proportion to a mass m(u).

A token proposes a neighbour v in proportion to the edge's weight w, and moves there with the
probability min(1, m(v) d(u) / (m(u) d(v))). That is the simple walk with the weights
w min(m(u) / d(u), m(v) / d(v)), and with the rest of m(u) on a self-loop.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]


def accepted_weights(adjacency: sparse.csr_array, masses: Floats) -> sparse.csr_array:
    per_weight, accepted = masses / exact_row_sums(adjacency), adjacency.copy()
    own = np.repeat(per_weight, np.diff(adjacency.indptr))
    accepted.data *= np.minimum(own, per_weight[adjacency.indices])
    return accepted


def refusals(accepted: sparse.csr_array, masses: Floats) -> Floats:
    """Return the probability, at each node, that a proposal is refused."""
    return np.maximum(0.0, 1 - exact_row_sums(accepted) / masses)


def exact_row_sums(matrix: sparse.csr_array) -> Floats:
    """Return the sum of each row, such that the order of a file's lines changes no bit of it."""
    if not (matrix.data % 1).any():
        return np.asarray(matrix.sum(axis=1))
    values = matrix.data.tolist()
    return np.array([math.fsum(values[a:b]) for a, b in pairwise(matrix.indptr.tolist())])
