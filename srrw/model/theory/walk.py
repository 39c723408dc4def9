"""The lazy walk on a graph: its stationary law, how fast it mixes, and how fast traps kill it."""

import contextlib
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from srrw.model.graphs.graph import Floats, Graph
from srrw.model.graphs.walks import directed
from srrw.model.graphs.walks.factors import factors_stay_sparse

DENSE_UP_TO_NODES = 400
RESOLUTION = 1e-14
"""Eigenvalues closer than this to 0 are rounding noise."""


class Walk:
    """The lazy walk P' = εI + (1 − ε)P, where P is the step of a token that is not lazy."""

    def __init__(
        self, graph: Graph, laziness: float, losses: sparse.csr_array | None = None
    ) -> None:
        self.laziness = laziness
        self.losses = losses
        """ℓ(u, v), if any link loses tokens."""
        self.size = len(graph.names)
        self.stationary = graph.stationary
        self.is_reversible = graph.is_reversible
        weights = graph.step_weights
        totals = graph.degrees if graph.masses is None else graph.masses
        self.moves = (sparse.diags_array(1 / totals) @ weights).tocsr()
        """P."""
        scale = sparse.diags_array(totals**-0.5)
        self._symmetric = scale @ weights @ scale  # Similar to P, if the walk is reversible.

    @cached_property
    def lazy(self) -> sparse.csr_array:
        """Return P', the transition matrix of the lazy walk."""
        identity = sparse.eye_array(self.size)
        return (self.laziness * identity + (1 - self.laziness) * self.moves).tocsr()

    @cached_property
    def surviving(self) -> sparse.csr_array:
        """Return P' without the moves that links lose."""
        if self.losses is None:
            return self.lazy
        return (self.lazy - self.lazy.multiply(self.losses)).tocsr()

    @cached_property
    def move_losses(self) -> Floats:
        """Return the chance that a token's step from each node is lost on a link."""
        if self.losses is None:
            return np.zeros(self.size)
        return np.asarray(self.lazy.multiply(self.losses).sum(axis=1))

    @cached_property
    def backwards(self) -> sparse.csr_array:
        """Return `surviving` with time reversed, which says where a stationary token came from."""
        if self.is_reversible and self.losses is None:
            return self.lazy
        shares, steps = self.stationary, self.surviving.T
        return (sparse.diags_array(1 / shares) @ steps @ sparse.diags_array(shares)).tocsr()

    @cached_property
    def period(self) -> int:
        """Return the greatest common divisor of all return times. It is 1 if tokens can stay."""
        if self.laziness:
            return 1
        moves = (self.moves > RESOLUTION).astype(float).tocoo()
        sources, targets = moves.row.astype(np.int32), moves.col.astype(np.int32)
        pattern = sparse.csr_array((moves.data, (sources, targets)), shape=moves.shape)
        depths = csgraph.dijkstra(pattern, indices=0, unweighted=True)
        if not np.isfinite(depths).all():
            return 1
        return int(np.gcd.reduce((depths[sources] + 1 - depths[targets]).astype(int)))

    @cached_property
    def spectral_gap(self) -> float:
        """Return γ, which is 1 minus the second largest eigenvalue of P' in magnitude."""
        if self.period > 1:
            return 0.0
        if not self.is_reversible:
            return directed.spectral_gap(self.lazy, self.stationary)
        identity = sparse.eye_array(self.size)
        gap = (1 - self.laziness) * _lowest(identity - self._symmetric, np.sqrt(self.stationary))
        if gap > 2 * self.laziness:  # Else no negative eigenvalue can be the larger.
            gap = min(
                gap, 2 * self.laziness + (1 - self.laziness) * _lowest(identity + self._symmetric)
            )
        return gap

    def pressure_of(self, trap_probabilities: Floats) -> float:
        """Return the share of stationary tokens that traps and links end in one step."""
        return float(
            (trap_probabilities + (1 - trap_probabilities) * self.move_losses) @ self.stationary
        )

    def killing_rate(self, trap_probabilities: Floats) -> float:
        """Return the death rate D: 1 minus the top eigenvalue of diag(1 − ζ) `surviving`."""
        if not (pressure := self.pressure_of(trap_probabilities)):
            return 0.0
        if not self.is_reversible or (
            self.losses is not None and (self.losses != self.losses.T).nnz
        ):
            surviving = (sparse.diags_array(1 - trap_probabilities) @ self.surviving).tocsr()
            return min(max(directed.decay_rate(surviving), RESOLUTION), 1.0)
        identity = sparse.eye_array(self.size)
        spared = sparse.diags_array(np.sqrt(1 - trap_probabilities))
        lazy = self.laziness * identity + (1 - self.laziness) * self._symmetric
        lazy = lazy if self.losses is None else lazy - lazy.multiply(self.losses)
        # D is at most the pressure only if P' has no negative eigenvalue.
        most = pressure if self.laziness >= 0.5 else 2 * pressure
        return min(_lowest(identity - spared @ lazy @ spared) or RESOLUTION, most)


def _lowest(matrix: sparse.sparray, null: Floats | None = None) -> float:
    """Return the least eigenvalue of a symmetric matrix with spectrum in [0, 2].

    It skips the eigenvalue of the vector `null`, if that is given.
    """
    size, skip = matrix.shape[0], int(null is not None)
    if size <= DENSE_UP_TO_NODES:
        value = np.linalg.eigvalsh(matrix.toarray())[skip]
    else:
        value = _lowest_sparse(matrix.tocsr(), np.zeros(size) if null is None else null)
    return float(value) if value > RESOLUTION else 0.0


def _lowest_sparse(matrix: sparse.csr_array, null: Floats) -> float:
    size = matrix.shape[0]
    start = np.random.default_rng(0).random(size)

    def aside(vector: Floats) -> Floats:
        return vector - null * float(np.einsum("i,i", null, vector))

    def least_by(product: Callable[[Floats], Floats], **options: float) -> float:
        operator = linalg.LinearOperator((size, size), product, dtype=float)
        vector = linalg.eigsh(operator, 1, which="LA", v0=start, **options)[1][:, 0]
        return float(vector @ (matrix @ vector))

    def flipped(vector: Floats) -> Floats:
        return aside(2 * vector - matrix @ vector)

    # Lanczos is quick on graphs that mix well, where a factorisation would fill in.
    with contextlib.suppress(linalg.ArpackNoConvergence):
        return least_by(flipped, maxiter=12, tol=1e-9)
    if factors_stay_sparse(matrix):
        shifted = (matrix + 1e-13 * sparse.eye_array(size)).tocsc()
        options = {"SymmetricMode": True}
        factors = linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return least_by(lambda vector: aside(factors.solve(aside(vector))), tol=1e-9)
    tolerance = 1e-4
    while (
        value := least_by(flipped, ncv=40, tol=tolerance)
    ) < 100 * tolerance and tolerance > 1e-12:
        tolerance = max(value / 1000, 1e-13)
    return value
