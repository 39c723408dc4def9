"""What a node's links do to its tokens."""

from itertools import groupby

import numpy as np
import pytest

from node_daemon.core.moves.links import TOKEN_BYTES, Links
from node_daemon.core.moves.neighbours import Moment
from tests.support.scenarios import model

STEPS = 30_000


def links(name="a", **keys):
    return Links(model(graph={"edges": [["a", "b"], ["a", "c"]]}, traps={}, links=keys).rules(name))


def losses(own, to, token=4):
    return np.array([own.loses(7, token, step, to, Moment(step)) for step in range(STEPS)])


@pytest.mark.parametrize(("keys", "length"), [({}, 1 / 0.7), ({"burst_steps": 12}, 12)])
def test_losses_have_their_rate_and_spells_their_mean_length(keys, length):
    lost = losses(links(loss=0.3, **keys), "b")
    shares = lost.reshape(50, -1).mean(axis=1)
    assert abs(shares.mean() - 0.3) < 4 * shares.std() / 50**0.5
    spells = np.array([len(list(steps)) for is_bad, steps in groupby(lost) if is_bad])
    assert abs(spells.mean() - length) < 4 * spells.std() / len(spells) ** 0.5


def test_a_spell_takes_every_token_on_its_link_and_none_on_another():
    keys = {"loss": 0.5, "burst_steps": 2.5}
    lost = losses(links(**keys), "b")
    assert (lost == losses(links(**keys), "b", token=8)).all()
    for other in (losses(links(**keys), "c"), losses(links("b", **keys), "a")):
        alike = (lost == other).reshape(50, -1).mean(axis=1)
        assert abs(alike.mean() - 0.5) < 4 * alike.std() / 50**0.5


def test_tokens_queue_for_the_bandwidth_of_one_link():
    own, size = links(mbit_per_s=8, latency_ms=30, jitter_ms=10), 2_000_000 - TOKEN_BYTES
    sent = [("b", 0.5, 0), ("b", 1, 1), ("c", 0, 1), ("b", 0.5, 10)]
    arrivals = [own.arrival(to, size, draw, 0, now) for to, draw, now in sent]
    assert arrivals == pytest.approx([2.03, 4.04, 3.02, 12.03])
