import math
from collections import Counter

import pytest

from controller_policies import Regime, Wac
from node_daemon.config import Rules
from node_daemon.core import effects
from node_daemon.core.node import Node, Outcome, Walker
from node_daemon.core.randomness import Origin, derive, origin_of, token_id

DRAWS = 20_000


def visits(age=10, trap=None, imposed=()):
    policy = Wac(fork=((10, 0.3),), terminate=((10, 0.2),))
    node = Node(Rules("a", (("b", 1.0), ("c", 3.0)), 0.2, trap, policy, seed=1))
    return [node.visit(Walker(token, 7), age, 7, Regime.IN, imposed)[0] for token in range(DRAWS)]


def assert_shares(items, expected):
    counts = Counter(items)
    assert counts.keys() == expected.keys()
    for key, share in expected.items():
        error = math.sqrt(share * (1 - share) / counts.total())
        assert abs(counts[key] / counts.total() - share) <= 4 * error


def test_the_hash_is_splitmix64():
    # The generator's published first outputs for the seed 1234567.
    assert [derive(1234567, index) for index in range(2)] == [
        6457827717110365317,
        3203168211198807973,
    ]


@pytest.mark.parametrize("origin", Origin)
def test_an_id_tells_its_origin_and_fits_a_signed_word(origin):
    ids = {token_id(1, parent, 5, origin) for parent in range(1000)}
    assert len(ids) == 1000
    assert all(origin_of(token) is origin and 0 <= token < 2**63 for token in ids)


def test_outcomes_follow_the_policy():
    expected = {Outcome.FORK: 0.3, Outcome.TERMINATION: 0.2, Outcome.PASS: 0.5}
    assert_shares((visit.outcome for visit in visits()), expected)
    assert_shares((visit.outcome for visit in visits(age=9)), {Outcome.PASS: 1})


def test_a_trap_neither_forks_nor_terminates():
    assert_shares((v.outcome for v in visits(trap=0.4)), {Outcome.DEATH: 0.4, Outcome.PASS: 0.6})
    assert_shares((v.outcome for v in visits(trap=0.0)), {Outcome.PASS: 1})
    assert_shares(
        (v.outcome for v in visits(imposed=[effects.Trap(1.0, fault=0)])), {Outcome.DEATH: 1}
    )


def test_parent_and_copy_step_independently_and_by_weight():
    step = {"a": 0.2, "b": 0.2, "c": 0.6}
    pairs = [(v.moves[0].to, v.moves[1].to) for v in visits() if v.outcome is Outcome.FORK]
    assert_shares(pairs, {(u, v): step[u] * step[v] for u in step for v in step})


def test_link_faults_strike_only_their_links_and_independently():
    imposed = [effects.Drop(0.5, fault=number, to=frozenset("ac")) for number in (3, 4)]
    moves = [move for visit in visits(age=1, imposed=imposed) for move in visit.moves]
    assert_shares((m.dropped_by for m in moves if m.to == "c"), {3: 0.5, 4: 0.25, None: 0.25})
    assert_shares((m.dropped_by for m in moves if m.to != "c"), {None: 1})
