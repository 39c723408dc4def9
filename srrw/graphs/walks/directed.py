"""Eigenvalues and the stationary law of a walk that is not reversible."""

import contextlib

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

FACTORISED_UP_TO_NODES = 2000
DENSE_UP_TO_NODES = 400
LEAST_SHARE = 1e-300
MAX_ROUNDS = 2000

Floats = NDArray[np.float64]


def stationary_law(moves: sparse.csr_array) -> Floats:
    """The left eigenvector of a stochastic matrix whose graph is strongly connected."""
    flow = moves.T.tocsr()
    lazy = (flow + sparse.eye_array(flow.shape[0])) / 2
    law = _top_by_arnoldi(lazy)
    if law is None:
        # Fixing one share leaves a regular system. It is best conditioned if that share is large.
        law = np.ones(flow.shape[0])
        for _ in range(100):
            law = lazy @ law
        law = _with_share_fixed(flow, int(law.argmax()))
        law = _with_share_fixed(flow, int(np.abs(law).argmax()))
    shares = np.maximum(flow @ np.abs(law / law.sum()), LEAST_SHARE)
    return np.asarray(shares / shares.sum())


def decay_rate(matrix: sparse.csr_array) -> float:
    """1 less the top eigenvalue of a matrix that is nonnegative, with row sums of at most 1."""
    loss = sparse.eye_array(matrix.shape[0]) - matrix
    if (vector := _top_by_arnoldi(matrix)) is not None:
        return float((loss @ vector).sum() / vector.sum())
    # Inverse iteration keeps its vector positive, which general solvers do not.
    solve = linalg.factorized((loss + 1e-15 * sparse.eye_array(matrix.shape[0])).tocsc())
    vector, rate = np.full(matrix.shape[0], 1 / matrix.shape[0]), 0.0
    for _ in range(MAX_ROUNDS):
        following = solve(vector)
        rate, change = 1 / following.sum(), np.abs(following / following.sum() - vector).sum()
        vector = following * rate
        if change < 1e-13:
            break
    return float(rate)


def spectral_gap(lazy: sparse.csr_array) -> float:
    """1 less the second largest magnitude of an eigenvalue."""
    start = np.random.default_rng(0).random(lazy.shape[0])
    options = {"v0": start, "return_eigenvectors": False}
    if lazy.shape[0] <= DENSE_UP_TO_NODES:
        values = np.linalg.eigvals(lazy.toarray())
    else:
        try:
            values = linalg.eigs(lazy, 3, ncv=40, maxiter=100, tol=1e-5, **options)
        except linalg.ArpackNoConvergence:  # Then many are near the unit circle, and so near 1.
            values = linalg.eigs(lazy.tocsc(), 8, sigma=1 + 1e-9, tol=1e-9, **options)
    return max(0.0, 1 - float(np.sort(np.abs(values))[-2]))


def _top_by_arnoldi(matrix: sparse.sparray) -> Floats | None:
    """For a large graph that mixes well, whose factors would fill in. None for any other."""
    if (size := matrix.shape[0]) > FACTORISED_UP_TO_NODES:
        with contextlib.suppress(linalg.ArpackError):
            vector = linalg.eigs(matrix, 1, v0=np.ones(size), ncv=40, maxiter=20, tol=1e-14)[1]
            return np.asarray(np.abs(vector[:, 0]))
    return None


def _with_share_fixed(flow: sparse.csr_array, node: int) -> Floats:
    others = np.arange(flow.shape[0]) != node
    balance = (sparse.eye_array(flow.shape[0]) - flow).tocsr()[others]
    law = np.ones(flow.shape[0])
    law[others] = linalg.spsolve(balance[:, others].tocsc(), -balance[:, [node]].toarray())
    return law
