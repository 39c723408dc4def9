"""Large payloads in parts."""

import logging
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from node_daemon.config import BrokerAccess
from node_daemon.core.messages import Part, Token
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.mqtt.parts import MARK, PART_BYTES, Assembly, split
from node_daemon.throttle import ThrottledLog

WIRE = Wire(BrokerAccess(("mqtt://127.0.0.1",), "run"))


def messages(token, payload):
    return [Incoming("t", head + piece) for head, piece in split(WIRE, Token(token, 7), payload)]


@given(st.integers(0, 4), st.sampled_from([-1, 0, 1, 500]), st.randoms(use_true_random=True))
def test_parts_in_any_order_and_with_repeats_give_the_payload(whole_parts, more, dice):
    payload = random.Random(more).randbytes(max(1, whole_parts * PART_BYTES + more))
    *others, last = dice.sample(parts := messages(4, payload), len(parts))
    assembly = Assembly(WIRE, len(payload))
    assert [assembly.add("a", one) for one in others * 2] == [None] * 2 * len(others)
    assert assembly.add("a", last) == Token(4, 7, payload=payload)
    assert max(len(one.payload) for one in parts) < 128 << 10


def test_late_repeats_neither_pile_up_nor_push_out_a_token_on_its_way():
    assembly, payload = Assembly(WIRE, 10**6), bytes(3 * PART_BYTES)
    first, second, third = messages(4, payload)
    assert [assembly.add("a", one) for one in (first, second)] == [None, None]
    for token in range(8, 400, 4):
        assert assembly.add("a", messages(token, payload)[0]) is None
    assert assembly.add("a", third).payload == payload
    assert [assembly.add("a", one) for one in messages(8, payload)[1:]] == [None, None]


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (messages(4, bytes(2 * PART_BYTES + 1))[2].payload, "oversized"),
        (MARK + WIRE.encode(Part(Token(4, 7), 0, 10**9)) + b"\n", "oversized"),
        (MARK + WIRE.encode(Part(Token(4, 7), 2, 2)) + b"\n", "malformed"),
        (MARK + WIRE.encode(Part(Token(4, 7), 0, 1)) + b" ", "malformed"),
        (MARK, "malformed"),
    ],
    ids=range(5),
)
def test_a_bad_part_is_rejected(message, reason):
    with pytest.raises(RejectedError, match=reason):
        Assembly(WIRE, 2 * PART_BYTES).add("a", Incoming("t", message))


def test_a_token_that_lacks_parts_gets_a_hint_when_the_next_begins(caplog, monkeypatch):
    monkeypatch.setattr("node_daemon.mqtt.parts._throttled", ThrottledLog(logging.getLogger()))
    assembly, hints = Assembly(WIRE, 1 << 20), []
    for token, arriving in ((4, 3), (8, 2), (12, 1)):
        for message in messages(token, bytes(3 * PART_BYTES))[:arriving]:
            assembly.add("a", message)
        hints.append("max_queued_messages" in caplog.text)
    assert hints == [False, False, True]
