"""Which nodes' tails to work out. All of them cost nodes × edges × √age, too much for large graphs.

A sample is made of independent replicates. Each draws one node, in proportion to π, from each of
some strata of similar nodes, so each is an unbiased estimate of every sum over nodes. A margin
counts only if it holds in all of them. A margin that is really negative would pass that test about
once in 2^REPLICATES times.
"""

from dataclasses import dataclass

import numpy as np

from srrw.model.graphs.graph import Floats, Indices
from srrw.model.theory.walk import Walk

SAMPLE_ABOVE_NODES = 2000
REPLICATES = 8
STRATA = 32


@dataclass(frozen=True, eq=False)
class Sample:
    nodes: Indices
    mass: Floats
    replicates: tuple[Floats, ...] = ()
    """The mass of each node in each replicate."""


def every_node(walk: Walk, nodes: Indices) -> Sample:
    return Sample(nodes, walk.stationary[nodes])


def stratified(walk: Walk, nodes: Indices, kinds: Indices) -> Sample:
    """Draw a sample of the nodes, in replicates that each take one node from every stratum.

    `kinds` numbers each node's policy. Nodes with a policy other than the commonest are all taken,
    if there are at most 256.
    """
    special = kinds != np.bincount(kinds, minlength=1).argmax()
    special &= special.sum() <= REPLICATES * STRATA
    certain, rest = nodes[special], nodes[~special]
    if not rest.size:
        return every_node(walk, nodes)
    # A node's tails depend mostly on its degree, and next on how soon a walk comes back.
    back_in_two = walk.moves.multiply(walk.moves.T).sum(axis=1)
    rest = rest[np.lexsort((back_in_two[rest], walk.stationary[rest], kinds[~special]))]
    reach = np.cumsum(walk.stationary[rest])
    points = (np.arange(STRATA) + np.random.default_rng(0).random((REPLICATES, STRATA))) / STRATA
    drawn = rest[np.searchsorted(reach, points * reach[-1])]
    distinct = np.unique(drawn)
    counts = [np.bincount(np.searchsorted(distinct, row), minlength=len(distinct)) for row in drawn]
    masses = [np.r_[count * reach[-1] / STRATA, walk.stationary[certain]] for count in counts]
    return Sample(np.r_[distinct, certain], np.mean(masses, axis=0), tuple(masses))
