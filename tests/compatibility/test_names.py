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
from srrw.runlog.network import Network, Request
from srrw.runlog.records import Record
from srrw.scenario.schema import Scenario
from tests.support.stored_names import stored_names

V1 = Path(__file__).with_name("v1")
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
    return [line.split(" ", 1) for line in (V1 / name).read_text().splitlines()]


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


@pytest.mark.parametrize("log", sorted(V1.glob("*/events*.jsonl")), ids=lambda log: log.parent.name)
def test_no_value_of_a_log_is_lost_in_reading(log):
    for line in log.read_bytes().splitlines():
        record = msgspec.json.decode(line, type=Record)
        stored, written = json.loads(line), json.loads(msgspec.json.encode(record))
        assert keys_of(stored, written) == stored


def keys_of(stored, written):
    """`written` without the keys that later versions have added."""
    if isinstance(stored, dict) and isinstance(written, dict):
        return {key: keys_of(stored[key], written[key]) for key in stored.keys() & written.keys()}
    return written
