"""`srrw put` and `srrw get`, on emulations with real processes."""

import random
from pathlib import Path

import pytest

from srrw.engines.emulator.transfers import file_names
from tests.support.processes import outcome, running
from tests.support.scenarios import balance, write
from tests.support.tools import wait_for

KEYS = {
    "graph": {"edges": [["a", "b/c"], ["b/c", "trap"], ["trap", "a"]]},
    "traps": {"trap": 0.01},
    "policy": {"name": "credit"},
    "corridor": {"low": 2, "high": 8},
    "tokens": {"initial": 3, "handover": "confirmed", "max_payload_bytes": 300_000},
    "payload": {"handler": "mine:longest", "durable": True},
    "steps": 10**6,
}
LONGEST = """
def longest(call):
    assert call.payload != b"bad", "not a model"
    return max(call.payload, call.previous, key=len)
"""
MODEL = random.Random(1).randbytes(300_000)


@pytest.fixture(autouse=True)
def _files(_work_in_an_empty_folder):
    Path("mine.py").write_text(LONGEST)
    Path("model.bin").write_bytes(MODEL)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("timing", [{"mode": "lockstep"}, {"mode": "free", "slot_ms": 50}])
def test_what_is_put_into_an_emulation_spreads_and_can_be_fetched(srrw, timing):
    def fetched():
        folder = Path(f"got-{len(list(Path().glob('got-*')))}")
        result = srrw("get", "out", "--out", folder, "--json").json
        assert (result["without_payload"][-1], result["missing"]) == ("trap", [])
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    Path("bad.bin").write_bytes(b"bad")
    Path("large.bin").write_bytes(MODEL + b"!")
    with running(write(**KEYS, timing=timing)) as process:
        started = srrw("put", "out", "--node", "b/c", "model.bin", "--json").json
        wait_for(lambda: fetched() == {"a.bin": MODEL, "b%2Fc.bin": MODEL})
        refused = {
            "is a trap": srrw("put", "out", "--node=trap", "model.bin"),
            "has no node 'd'": srrw("put", "out", "--node=d", "model.bin"),
            "Raise tokens.max_payload_bytes": srrw("put", "out", "--node=a", "large.bin"),
            "cannot read": srrw("put", "out", "--node=a", "nothing.bin"),
            "Give another --out": srrw("get", "out", "--out=got-0"),
        }
        failed = srrw("put", "out", "--node=a", "bad.bin")
        wait_for(lambda: str(started["token"]).encode() in Path("out/events.jsonl").read_bytes())
        process.terminate()
        summary = outcome(process)
    for text, result in refused.items():
        assert (result.code, text in " ".join(result.err.split())) == (2, True), result.err
    assert (failed.code, "not a model" in failed.err) == (3, True)
    assert (started["node"], started["bytes"], summary["rejected"]) == ("b/c", len(MODEL), 0)
    assert (summary["inserted"] >= 1, balance(summary)) == (True, summary["final_population"])


def test_a_network_without_payloads_or_without_nodes_says_so(srrw, any_broker):
    network = "--broker", any_broker.url, "--run=r"
    bare = srrw("get", write(), *network)
    assert (bare.code, "Give the scenario a [payload]" in bare.err) == (2, True)
    empty = srrw("put", write(**KEYS), "--node=a", "model.bin", *network)
    assert (empty.code, "is offline" in empty.err) == (3, True)
    assert (srrw("get", "scenario.toml", *network).code, Path("payloads").exists()) == (3, False)


def test_each_node_has_a_file_of_its_own_inside_the_folder():
    nodes = ["1", "a", "A", "..", "../x", "é" * 199, "é" * 200]
    names = file_names(nodes)
    assert (names["1"], names[".."]) == ("1.bin", "%2E%2E.bin")
    assert len({name.lower() for name in names.values()}) == len(nodes)
    assert all("/" not in name and len(name) < 255 for name in names.values())
