"""A second estimate of the mean population, for graphs on which tokens are not spread as π.

The forecast gives every node the same population z. Near a trap on a slow graph tokens are scarce,
so nodes there fork more, and their copies die sooner. Here each node has its own level
z_u = ρ(u) / π(u), where the density ρ is a fixed point of the mean step:

    ρ = ρ diag(1 − ζ + forks(z_u) − terminations(z_u)) P'
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from controller_policies import Regime
from srrw.model.graphs.graph import Floats
from srrw.model.theory.ages import Action, jumps
from srrw.model.theory.theory import Theory

MAX_ROUNDS = 1000


def spatial_mean(theory: Theory) -> float | None:
    """Return the mean population when each node sees its own density of tokens.

    The result is None with sampled tails, a regime, no traps, no forecast, a mean below 2 or over
    5,000 nodes, and if the iteration fails or does not converge.
    """
    law, walk = theory.law, theory.walk
    if (
        law is None
        or law.mean < 2
        or theory.switch
        or theory.ages.sample.replicates
        or not walk.pressure
    ):
        return None
    if walk.size > 5000:  # The LU factors of a large graph that mixes well would be dense.
        return None
    identity = sparse.eye_array(walk.size)
    step = walk.backwards
    # In levels z = ρ / π, and with P* for P' reversed, the fixed point is z = P* (z (1 − ζ + net)).
    # A linear solve handles the traps and a uniform termination rate; only the rest is iterated.
    drain = theory.ages.span("terminate").cap
    kept = sparse.diags_array((1 - walk.trap_probabilities) * (1 - drain))
    try:
        solve = linalg.factorized((identity - step @ kept).tocsc())
    except RuntimeError:  # The traps are so weak that the matrix is numerically singular.
        return None
    forks, terminations = _Rate(theory, "fork"), _Rate(theory, "terminate")
    levels = np.full(walk.size, law.mean)
    for _ in range(MAX_ROUNDS):
        total = float(walk.stationary @ levels)
        others = levels * max(0.0, 1 - 1 / total)
        net = forks(others) - terminations(others) + drain * (1 - walk.trap_probabilities)
        change = np.log(np.maximum(solve(step @ (levels * net)), 1e-200) / levels)
        if np.abs(change) @ walk.stationary < 1e-6:
            return total
        levels = levels * np.exp(0.1 * np.clip(change, -3, 3))
        if not 1e-3 < total < 1e9:
            break
    return None


class _Rate:
    """Each node's probability of an action at a visit, given the other tokens' level there."""

    def __init__(self, theory: Theory, action: Action) -> None:
        law = theory.ages
        self._size = theory.walk.size
        nodes, weights, bases = [np.zeros(0, np.intp)], [np.zeros(0)], [np.zeros(0)]
        for policy, columns in law.columns.items():
            for age, change in jumps(policy, Regime.IN, action).items():
                returning, missed = law.tails(age)
                nodes.append(law.sample.nodes[columns])
                weights.append(change * returning[columns])
                bases.append(missed[columns])
        self._nodes = np.concatenate(nodes)
        self._weights, self._bases = np.concatenate(weights), np.concatenate(bases)

    def __call__(self, others: Floats) -> Floats:
        terms = self._weights * self._bases ** others[self._nodes]
        return np.bincount(self._nodes, terms, self._size).astype(float)
