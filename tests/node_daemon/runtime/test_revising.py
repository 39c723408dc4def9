"""Which new rules a node takes."""

from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from controller_policies import Custom, Wac
from node_daemon.config import BrokerAccess, Free, NodeConfig, Rules
from node_daemon.core.messages import Revise
from node_daemon.core.revisions import Revision, seal_of
from node_daemon.core.wire import RejectedError
from node_daemon.runtime.revising import Revisions

RULES = Rules("a", (("b", 1.0),), 0.5, None, Wac(((2, 0.5),)), 1)
ACCESS = BrokerAccess(("mqtts://a",), "r", ca_file="ca", key_file="a.key")
CONFIG = NodeConfig(rules=RULES, timing=Free(100), broker=ACCESS, peers={}, revision=5)


def command(number=6, key=b"", peers=None, **changes):
    text = msgspec.json.encode(Revision(number, replace(RULES, **changes), peers=peers or {}))
    return Revise(msgspec.Raw(text), seal_of(text, key))


@pytest.mark.parametrize(("number", "laziness"), [(4, 0.5), (5, 0.5), (6, 0.1)])
def test_of_the_config_and_what_was_sent_or_saved_the_higher_number_holds(number, laziness):
    (sent := Revisions(CONFIG, None)).offer(command(number, laziness=0.1), is_a_copy=False)
    saved = Revisions(CONFIG, Revision(number, replace(RULES, laziness=0.1), peers={}))
    assert sent.latest.rules.laziness == saved.latest.rules.laziness == laziness


@pytest.mark.parametrize(
    "refused",
    [
        command(policy=Custom("pathlib:Path", {})),
        command(name="b"),
        command(handover="confirmed"),
        command(peers={"b": "mqtt://plain"}),
        Revise(msgspec.Raw(b'{"number": 9}')),
    ],
    ids=["code", "another node", "hand-overs", "no TLS", "malformed"],
)
def test_rules_that_need_a_roll_out_or_make_no_sense_are_rejected(refused, monkeypatch):
    monkeypatch.setattr("controller_policies.custom.resolve", pytest.fail)
    with pytest.raises(RejectedError):
        (revisions := Revisions(CONFIG, None)).offer(refused, is_a_copy=False)
    assert revisions.latest.number == 5


def test_a_copy_at_another_hosts_broker_needs_the_seal_of_the_nodes_key():
    Path("a.key").write_bytes(b"mine")
    revisions = Revisions(CONFIG, None)
    with pytest.raises(RejectedError, match="seal"):
        revisions.offer(command(key=b"theirs"), is_a_copy=True)
    revisions.offer(command(key=b"mine"), is_a_copy=True)
    assert revisions.latest.number == 6
