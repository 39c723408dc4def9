"""The protocol's examples and vectors, against the daemon and against the MicroPython node."""

import json
import re
import subprocess

import msgspec
import pytest

from controller_policies import Regime
from node_daemon.config import NodeConfig
from node_daemon.core import messages
from node_daemon.core.revisions import Revision
from srrw.results.analysis.suspects import Suspects
from srrw.results.runlog.network import Request
from tests.support.boards import SOURCE, micropython
from tests.support.tools import ROOT
from tests.support.vectors import text, vectors

PAGE, VECTORS = (ROOT / "docs/protocol.md").read_text(), ROOT / "docs/protocol-vectors.json"
EXAMPLES = re.findall(r"(?m)^(\w+)\S* +([{[\"].*)$", PAGE.partition("## Examples")[2])
BODIES = {
    "presence": messages.Presence, "token": messages.Token, "report": messages.Report,
    "command": messages.Command | messages.Get | messages.Revise, "reply": messages.Part,
    "receipt": messages.Receipt, "roll": messages.RollCall, "regime": Regime, "suspects": Suspects,
    "fault": Request, "tick": messages.Tick, "done": messages.Done,
}  # fmt: skip

ON_A_BOARD = """
import binascii, json, struct, sys
import rules
v = json.load(open(sys.argv[1]))
assert [rules.escape(one["name"]) for one in v["topics"]] == [one["level"] for one in v["topics"]]
age, guard = rules.Age(0, 100), rules.Guard(v["rules"]["guard"], 100)
assert all(age.visit(int(100 * one["time"])) == one["age"] for one in v["ages"])
assert all(guard.refuses("a", 100 * one["time"]) == one["refused"] for one in v["guard"])
assert all(rules.destination(v["rules"], one["v"]) == one["to"] for one in v["moves"])
for one in v["wac"]:
    assert rules.Wac(v["rules"]).decide(one["age"], 1, b"")[:2] == (one["fork"], one["terminate"])
for case in v["credit"]:
    node = rules.Credit(dict(v["rules"], policy=case["policy"]))
    for one in case["visits"]:
        found = node.decide(one["age"], one["steps"], binascii.a2b_base64(one["note"]))
        found = found[:2] + struct.unpack("<dd", found[2])
        for value, key in zip(found, ("fork", "terminate", "c", "b")):
            assert abs(value - one[key]) < 1e-12, (key, one)
print("alike")
"""


def test_the_vectors_are_the_daemons():
    assert VECTORS.read_text() == text(vectors()) + "\n"
    visits = [one for case in json.loads(VECTORS.read_text())["credit"] for one in case["visits"]]
    assert {(bool(one["fork"]), bool(one["terminate"])) for one in visits} == {
        (0, 0),
        (0, 1),
        (1, 0),
    }


def test_the_micropython_node_gives_the_vectors():
    command = [*micropython(), "-c", ON_A_BOARD.replace("sys.argv[1]", repr(str(VECTORS)))]
    done = subprocess.run(command, cwd=SOURCE, capture_output=True, text=True, check=False)
    assert done.stdout == "alike\n", done.stdout + done.stderr


@pytest.mark.parametrize(("channel", "body"), EXAMPLES)
def test_an_example_is_read_with_all_its_keys(channel, body):
    read = msgspec.json.decode(body, type=BODIES[channel])
    if isinstance(given := json.loads(body), dict):
        assert given.keys() - {"type"} <= {one.encode_name for one in msgspec.structs.fields(read)}
    if isinstance(read, messages.Revise):
        assert msgspec.json.decode(read.revision, type=Revision).number == 2


def test_every_public_topic_and_the_config_have_an_example():
    assert {channel for channel, _ in EXAMPLES} == BODIES.keys()
    (config,) = re.findall(r'(?s)```json\n(\{"version": 1, "allow_faults.*?)```', PAGE)
    assert msgspec.json.decode(config, type=NodeConfig).rules.name == "1"
