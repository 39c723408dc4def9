"""What a user's policy and handler may put on a token."""

import pytest

from controller_policies import Arrival, Custom, Regime
from controller_policies.controller import MAX_NOTE_BYTES
from node_daemon.config import DEFAULT_PAYLOAD_BYTES, Handling, Rules
from node_daemon.core.checked_policy import CheckedPolicy
from node_daemon.core.messages import Traffic
from node_daemon.errors import PolicyError
from node_daemon.runtime.payloads import Handler


class WritesANote:
    def __init__(self, place):
        pass

    def decide(self, arrival):
        arrival.note = bytes(arrival.age)
        return 0, 0


def fills_the_payload(node):
    return lambda call: bytes(call.number)


def test_a_policy_whose_note_is_too_large_fails():
    policy = Custom(f"{__name__}:WritesANote", {})
    checked = CheckedPolicy(Rules("a", (("b", 1.0),), 0.5, None, policy, seed=1))

    def decide(size):
        return checked.decide(Arrival(size, 0, 4, None, Regime.IN, 0.5, b""))

    assert decide(MAX_NOTE_BYTES) == (0, 0)
    with pytest.raises(PolicyError, match="note must be at most"):
        decide(MAX_NOTE_BYTES + 1)


def test_a_handler_whose_payload_is_too_large_fails_and_the_old_one_stays():
    traffic = Traffic()
    handler = Handler("a", Handling(f"{__name__}:fills_the_payload"), traffic)
    assert (len(handler(b"old", 4, DEFAULT_PAYLOAD_BYTES)), traffic.handler_failures) == (
        DEFAULT_PAYLOAD_BYTES,
        0,
    )
    assert (handler(b"old", 4, DEFAULT_PAYLOAD_BYTES + 1), traffic.handler_failures) == (b"old", 1)
