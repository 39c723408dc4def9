"""Eigenvalues and the stationary law of a walk that is not reversible."""

import contextlib
import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from srrw.errors import InputError
from srrw.model.graphs.walks.factors import factors_stay_sparse

FACTORISED_UP_TO_NODES = 2000
DENSE_UP_TO_NODES = 400
LEAST_SHARE = 1e-300
MAX_ROUNDS = 2000
RESOLVED_DECAY, ENOUGH_DECAY = 20, 100
"""In factors of e, over all rounds."""

Floats = NDArray[np.float64]


def stationary_law(moves: sparse.csr_array) -> Floats:
    """Return the top left eigenvector of a stochastic matrix whose graph is strongly connected."""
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
    """Return 1 minus the top eigenvalue of a nonnegative matrix with row sums of at most 1."""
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


def spectral_gap(lazy: sparse.csr_array, law: Floats) -> float:
    """Return 1 minus the second largest magnitude of an eigenvalue, estimated on a large graph."""
    if lazy.shape[0] <= DENSE_UP_TO_NODES:
        values = np.linalg.eigvals(lazy.toarray())
    else:
        # Arnoldi's method fails where many eigenvalues have nearly that magnitude, as is usual.
        start = np.random.default_rng(0).random(lazy.shape[0])
        gap = _gap_by_powers(lazy, law, start)
        if gap * MAX_ROUNDS > RESOLVED_DECAY or not _can_factorise(lazy):
            return gap
        try:
            values = linalg.eigs(lazy.tocsc(), 8, sigma=1 + 1e-9, v0=start, tol=1e-9, maxiter=50)[0]
        except linalg.ArpackError:
            return gap
    return max(0.0, 1 - float(np.sort(np.abs(values))[-2]))


def _gap_by_powers(lazy: sparse.csr_array, law: Floats, vector: Floats) -> float:
    """Estimate the spectral gap from how fast a function of the nodes becomes constant.

    Only the second half of the rounds counts.
    """
    logs = [0.0]
    while len(logs) <= MAX_ROUNDS and logs[-1] > -ENOUGH_DECAY:
        vector = lazy @ vector
        vector -= float(np.einsum("i,i", law, vector))
        if not (length := math.sqrt(np.einsum("i,i", vector, vector))):
            return 1.0
        vector /= length
        logs.append(logs[-1] + math.log(length))
    half = len(logs) // 2
    return max(0.0, -math.expm1((logs[-1] - logs[half]) / max(1, len(logs) - 1 - half)))


def _can_factorise(matrix: sparse.sparray) -> bool:
    if (size := matrix.shape[0]) <= FACTORISED_UP_TO_NODES:
        return True
    return factors_stay_sparse((matrix + matrix.T + sparse.eye_array(size)).tocsr())


def _top_by_arnoldi(matrix: sparse.sparray) -> Floats | None:
    """Return the top eigenvector, or None if factorising is the better way to it."""
    if (size := matrix.shape[0]) <= FACTORISED_UP_TO_NODES:
        return None
    for rounds in (10, MAX_ROUNDS // 4):
        with contextlib.suppress(linalg.ArpackError):
            vector = linalg.eigs(matrix, 1, v0=np.ones(size), ncv=40, maxiter=rounds, tol=1e-14)[1]
            return np.asarray(np.abs(vector[:, 0]))
        if _can_factorise(matrix):
            return None
    raise InputError(
        "this directed graph is too large, for how slowly it mixes, to solve for its stationary "
        "law. Use a part of it, or leave out graph.directed."
    )


def _with_share_fixed(flow: sparse.csr_array, node: int) -> Floats:
    others = np.arange(flow.shape[0]) != node
    balance = (sparse.eye_array(flow.shape[0]) - flow).tocsr()[others]
    law = np.ones(flow.shape[0])
    law[others] = linalg.spsolve(balance[:, others].tocsc(), -balance[:, [node]].toarray())
    return law
