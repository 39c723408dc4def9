"""What a node's links do to its tokens."""

import math
from itertools import groupby

import numpy as np
import pytest
from msgspec import UNSET

from controller_policies import Regime, Wac
from node_daemon.config import ByStep, Contacts, Free, Link, Rules
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Traffic
from node_daemon.core.moves.links import TOKEN_BYTES, Links
from node_daemon.core.moves.neighbours import Moment
from node_daemon.core.node import Node, Walker
from node_daemon.core.randomness import Purpose, uniform
from tests.support.scenarios import model
from tests.support.work import work_of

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


def linked(link, period=None):
    """A node whose tokens never stay, with one link. In a trace, that is always up."""
    contacts = Contacts(period, ((0, period),), False) if period else UNSET
    return Rules("a", (("b", 1.0),), 0, None, Wac(fork=()), 1, contacts=contacts, links=(link,))


def free_node(link, period=None, work=None):
    """A slot is a second."""
    return FreeNode(
        linked(link, period),
        Free(1000, pace="clock"),
        Traffic("a1"),
        0,
        work=work,
        trace_slots=lambda now: now,
    )


def sent_at(node, start, token=4, payload=b""):
    """When a token that arrives at `start` leaves, or None if the link loses it."""
    node.receive(Walker(token, int(start), payload=payload), start)
    while (now := node.next_wake) < start + 50:
        node.wake(now)
        if node.drain()[0]:
            return now
    return None


def test_a_move_is_lost_by_the_draw_that_the_protocol_names():
    node = Node(linked(Link(loss=0.5)))
    for number in range(40):
        visit, _ = node.visit(Walker(4, number), 1, 0, Regime.IN, ())
        is_lost = uniform(node.key, 4, number, 12) < 0.5
        assert visit.moves[0].dropped_by == (-2 if is_lost else None)


def test_a_value_goes_by_the_step_of_the_trace():
    own = Links(linked(Link(loss=ByStep((0, 2, 3), (0, 1, 0))), period=5))
    lost = [step for step in range(12) if own.loses(7, 4, 0, "b", Moment(step))]
    assert lost == [2, 7]


def test_a_seed_keeps_its_spells_and_an_offset_shifts_them():
    own = Links(linked(Link(loss=0.5, redraws_per_step=0.4)))

    def spells(key, offset):
        moments = (Moment(step, spell_offset=offset) for step in range(60))
        return "".join(".x"[own.loses(key, 4, 0, "b", moment)] for moment in moments)

    assert spells(7, 0) == "...................xxxx.......................xx..xxxxxxxxx."
    assert spells(7, 9)[:-9] == spells(7, 0)[9:] != spells(8, 0)[9:]


@pytest.mark.parametrize("period", [None, 7])
def test_in_free_mode_spells_come_and_go_with_time(period):
    node = free_node(Link(loss=0.5, redraws_per_step=0.1), period)
    lost = [sent_at(node, step) is None for step in range(1, 800, 2)]
    expected = (1 - math.exp(-0.2)) / 2
    assert abs(np.diff(lost).mean() - expected) < 4 * (expected / 399) ** 0.5


def test_a_token_leaves_after_its_hold_and_the_time_of_its_link():
    by_step = ByStep((0, 5), (250, 4000))
    link = Link(latency_ms=by_step, jitter_ms=ByStep((0, 5), (100, 0)))
    node = free_node(link, period=20)
    draw = uniform(Node(linked(link)).key, 4, 2, Purpose.DELAY)
    assert sent_at(node, 1) == pytest.approx(2.25 + 0.1 * (2 * draw - 1))
    assert sent_at(node, 8) == pytest.approx(13)
    assert Links(linked(Link(jitter_ms=900))).arrival("b", 0, 0, 0, 3) == 3


def test_a_narrow_link_waits_for_the_handler_and_then_takes_its_payloads_time():
    work, asked = work_of(lambda payload, *_: payload * 2), []
    link = Link(ms_per_megabyte=ByStep((0, 1), (1, 10**6)))
    assert sent_at(free_node(link, 20, work), 1, payload=bytes(400)) == pytest.approx(3)
    assert sent_at(free_node(link, 20), 1) == pytest.approx(2.2)
    work.size = lambda payload: 800 if len(asked) == 3 else asked.append(payload)
    assert sent_at(free_node(link, 20, work), 1) == pytest.approx(3.3)
    asked.clear()
    assert (sent_at(free_node(Link(latency_ms=500), 20, work), 1), asked) == (2.5, [])
