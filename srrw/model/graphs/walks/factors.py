"""Whether a graph's matrix can be factorised without filling in."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def factors_stay_sparse(matrix: sparse.csr_array) -> bool:
    """Say whether the matrix can be factorised without filling in.

    That is true of small graphs, of near-trees, and of those that can be laid out in a narrow band.
    The matrix must have a symmetric pattern and a full diagonal.
    """
    size = matrix.shape[0]
    cycles = (matrix.nnz - size) // 2 - size
    position = np.argsort(csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
    rows, columns = matrix.nonzero()
    band = float(np.abs(position[rows] - position[columns]).max())
    return bool(min(size, cycles) <= 3000 or (size * band**2 <= 2e12 and band < size / 20))
