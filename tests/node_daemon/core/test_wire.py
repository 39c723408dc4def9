import logging
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from node_daemon.config import BrokerAccess
from node_daemon.core.messages import Token
from node_daemon.core.wire import Incoming, RejectedError, Wire
from node_daemon.throttle import INTERVAL_S, ThrottledLog

WIRE = Wire(BrokerAccess(("mqtt://127.0.0.1",), "r1"))
GOOD = b'{"version":1,"run":"r1","body":{"token":4,"visit":2}}'


def test_the_format_of_a_token_is_fixed():
    assert WIRE.topic("token", "a b", "é/+#.") == "srrw/r1/token/a%20b/%C3%A9%2F%2B%23%2E"
    assert WIRE.encode(Token(4, 2)) == GOOD
    assert WIRE.decode(Incoming("t", GOOD), Token) == Token(4, 2)


def test_topics_and_envelopes_name_the_prefix_and_the_run():
    wire = Wire(BrokerAccess(("mqtt://127.0.0.1",), "r2", topic_prefix="lab/one"))
    assert wire.any_below("token", "a b") == "lab/one/r2/token/a%20b/+"
    assert wire.route("lab/one/r2/token/to/from%2E") == ("token", "from.")
    assert wire.route("lab/one/r2/regime")[0] == "regime"
    assert wire.encode(Token(4, 2)) == GOOD.replace(b"r1", b"r2")


def test_a_message_may_fill_the_limit_and_be_retained_where_that_is_allowed():
    message = Incoming("t", GOOD.ljust(1_000_000), retained=True)
    assert WIRE.decode(message, Token, may_be_retained=True) == Token(4, 2)


@given(st.text(min_size=1))
def test_any_name_is_one_plain_topic_level(name):
    topic = WIRE.topic("report", name)
    assert re.fullmatch(r"srrw/r1/report/[A-Za-z0-9_%-]+", topic)
    assert WIRE.route(topic) == ("report", name)


@pytest.mark.parametrize(
    ("payload", "retained", "reason"),
    [
        (GOOD, True, "retained"),
        (GOOD + b" " * 1_000_000, False, "oversized"),
        (b"", False, "malformed"),
        (b"\xff\xfe", False, "malformed"),
        (b'{"x":' + b"[" * 100_000, False, "malformed"),
        (GOOD.replace(b"r1", b"\xff"), False, "malformed"),
        (GOOD.replace(b":4", b":-4"), False, "malformed"),
        (GOOD.replace(b"r1", b"r2"), False, "another run"),
        (b'{"version":2,"run":"r1","body":"new"}', False, "unknown version"),
    ],
    ids=lambda value: f"{len(value)} bytes" if isinstance(value, bytes) else None,
)
def test_unfit_messages_are_rejected_with_a_reason(payload, retained, reason):
    with pytest.raises(RejectedError, match=reason):
        WIRE.decode(Incoming("t", payload, retained), Token)


def test_a_flood_of_warnings_makes_one_line_an_interval(caplog):
    now = 0
    log = ThrottledLog(logging.getLogger("test"), lambda: now)
    for _ in range(1000):
        log.warn("kind", "bad %s", "input")
    now = INTERVAL_S
    log.warn("kind", "bad %s", "input")
    assert caplog.messages == ["bad input", "bad input (1001 so far)"]


@pytest.mark.parametrize(("field", "limit"), [("note", 256), ("payload", 512 * 1024)])
def test_a_token_with_too_large_a_note_or_payload_is_rejected(field, limit):
    def received(size):
        return WIRE.decode(Incoming("t", WIRE.encode(Token(4, 2, **{field: bytes(size)}))), Token)

    assert len(getattr(received(limit), field)) == limit
    with pytest.raises(RejectedError, match="malformed"):
        received(limit + 1)
