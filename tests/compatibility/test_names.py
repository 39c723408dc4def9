"""Stored and wire names are those that the release wrote, whatever Python calls them."""

import json
from pathlib import Path

import msgspec
import pytest

from controller_policies import Regime
from node_daemon.config import BrokerAccess, NodeConfig
from node_daemon.core import messages
from node_daemon.core.wire import Incoming, Wire
from srrw import Certificate, Design, Summary
from srrw.model.scenario.schema import Scenario
from srrw.results.runlog.network import Network, Request
from srrw.results.runlog.records import Record
from tests.support.stored_names import stored_names

HERE = Path(__file__).parent
FORMATS = {
    "token": messages.Token,
    "presence": messages.Presence,
    "report": messages.Report,
    "regime": Regime,
    "command": messages.Command,
    "tick": messages.Tick,
    "done": messages.Done,
    "fault": Request,
    "events.jsonl": Record,
    "summary.json": Summary,
    "network.json": Network,
    "node.json": NodeConfig,
    "scenario.toml": Scenario,
    "certify": Certificate,
    "design": Design,
}


def labelled_lines(name):
    """The file of a release holds what it added to those before it."""
    texts = (one.read_text() for one in sorted(HERE.glob(f"*/{name}")))
    return [line.split(" ", 1) for text in texts for line in text.splitlines()]


@pytest.mark.parametrize("name", FORMATS)
def test_no_key_tag_or_position_has_gone(name):
    released = {path for label, path in labelled_lines("names.txt") if label == name}
    assert released
    assert released - set(stored_names(FORMATS[name])) == set()


@pytest.mark.parametrize(("channel", "sent"), labelled_lines("messages.txt"))
def test_a_message_is_read_and_written_byte_for_byte(channel, sent):
    wire = Wire(BrokerAccess(("mqtt://127.0.0.1",), "r"))
    body = wire.decode(Incoming("topic", sent.encode()), FORMATS[channel])
    assert wire.encode(body).decode() == sent


@pytest.mark.parametrize(
    "log", sorted(HERE.glob("*/*/events*.jsonl")), ids=lambda log: str(log.relative_to(HERE))
)
def test_no_value_of_a_log_is_lost_in_reading(log):
    for line in log.read_bytes().splitlines():
        record = msgspec.json.decode(line, type=Record)
        stored, written = json.loads(line), json.loads(msgspec.json.encode(record))
        if stored["type"] == "checkpoint":
            stored, written = with_sets_sorted(stored), with_sets_sorted(written)
        assert keys_of(stored, written) == stored


def with_sets_sorted(value):
    """A set of names is written in an order that differs from process to process."""
    if isinstance(value, dict):
        return {key: with_sets_sorted(one) for key, one in value.items()}
    if isinstance(value, list):
        is_names = all(isinstance(one, str) for one in value)
        return sorted(value) if is_names else list(map(with_sets_sorted, value))
    return value


def keys_of(stored, written):
    """`written` without the keys, and the ends of arrays, that later versions have added."""
    if isinstance(stored, list) and isinstance(written, list):
        return list(map(keys_of, stored, written))
    if isinstance(stored, dict) and isinstance(written, dict):
        return {key: keys_of(stored[key], written[key]) for key in stored.keys() & written.keys()}
    return written
