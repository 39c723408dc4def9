"""Large payloads, measurements, and the payloads that a run keeps."""

import csv
import json
import random
import time
from pathlib import Path

import pytest

from benchmarks.support.commands import measured
from broker_config import mosquitto
from broker_config.local import free_port
from node_daemon.config import BrokerAccess
from srrw.engines.emulator import message_size
from tests.support import handlers
from tests.support.brokers import deployed_broker, mosquitto_with
from tests.support.fleets import deploy, host, monitoring
from tests.support.hosted import Hosted
from tests.support.processes import outcome
from tests.support.scenarios import model, write
from tests.support.tools import wait_for

SMALL = {
    "graph": {"generator": "cycle", "n": 6},
    "traps": {"3": 0.1},
    "policy": {"name": "credit"},
    "corridor": {"low": 2, "high": 8},
}
MODEL = bytes(8) + random.Random(1).randbytes(700_000)
LARGE = {"initial": 4, "max_payload_bytes": len(MODEL), "payload_file": "model.bin"}


@pytest.fixture(autouse=True)
def _files():
    Path("mine.py").write_text(Path(handlers.__file__).read_text())
    Path("model.bin").write_bytes(MODEL)


def kept(folder):
    return {path.name: path.read_bytes() for path in Path(folder, "payloads").iterdir()}


def rows(folder):
    with Path(folder, "measurements.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.nats_in_system_tests
def test_the_simulator_and_lockstep_give_the_same_rows_and_bytes(srrw, broker_kind):
    faults = [
        {"kind": "crash", "at": 10, "nodes": [1], "steps": 5},
        {"kind": "duplicate", "at": 0, "probability": 0.2},
        {"kind": "drop", "at": 20, "probability": 0.05},
        {"kind": "shock", "at": 30, "to": 9},
    ]
    payload = {"handler": "mine:hashing", "size": 600_000, "keep": True}
    scenario = write(**SMALL, steps=40, tokens=LARGE, payload=payload, faults=faults)
    run = srrw("run", scenario, "--out=run", "--json", "--broker", broker_kind).json
    simulated = srrw("simulate", scenario, "--out=simulated", "--json").json
    assert rows("run") == rows("simulated")
    assert kept("run") == kept("simulated")
    assert len(kept("run")) == run["final_population"] > 0
    assert (run["handler_failures"], run["rejected"]) == (0, 0)
    for key in ("bytes_moved", "measurements"):
        assert run[key] == simulated[key]
    keys = [(int(r["step"]), r["node"], int(r["token"]), r["name"]) for r in rows("run")]
    assert keys == sorted(set(keys))
    assert not Path("run/.payloads").exists()


def test_the_bytes_are_those_of_the_moves_in_the_log(srrw):
    scenario = write(**SMALL, steps=30, tokens=LARGE)
    summary = srrw("run", scenario, "--out=run", "--json").json
    log = map(json.loads, Path("run/events.jsonl").read_text().splitlines())
    visits = [visit for record in log for visit in record.get("visits", ())]
    moves = sum(move[1] != visit[0] for visit in visits for move in visit[5])
    assert summary["bytes_moved"] == moves * len(MODEL) > 0
    Path("model.bin").unlink()
    again = srrw("simulate", "run", "--runs=2", "--json").json
    assert again["bytes_moved"] > summary["bytes_moved"]


@pytest.mark.sampled(2)
@pytest.mark.parametrize("command", ["run", "simulate"])
def test_free_mode_keeps_the_payloads_of_its_last_tokens(srrw, command):
    payload = {"handler": "mine:counting", "keep": True, "timeout_ms": 1000}
    timing = {"mode": "free", "slot_ms": 30}
    scenario = write(**SMALL, steps=40, tokens=LARGE, payload=payload, timing=timing)
    summary = srrw(command, scenario, "--out=run", "--json").json
    assert len(kept("run")) == summary["final_population"] > 0
    assert {payload[8:] for payload in kept("run").values()} == {MODEL[8:]}
    highest = max(float(row["value"]) for row in rows("run"))
    assert max(int.from_bytes(payload[:8]) for payload in kept("run").values()) >= highest - 2 > 5
    assert summary["bytes_moved"] % len(MODEL) == 0 < summary["bytes_moved"]


@pytest.mark.system
def test_a_deployment_carries_the_first_payload_and_measures(srrw):
    deploy(srrw, tokens=LARGE, payload={"handler": "mine:counting"}, timing={"slot_ms": 100})
    assert "max_queued_bytes 268435456" in next(Path().rglob("mosquitto.conf")).read_text()
    Path("model.bin").unlink()
    with deployed_broker("deployment"), monitoring() as monitor, host("b"), host("a"):
        wait_for(lambda: monitor.seen()["srrw_visits_total"] > 50)
        monitor.terminate()
        summary = outcome(monitor)
    assert summary["bytes_moved"] % len(MODEL) == 0 < summary["bytes_moved"]
    assert summary["measurements"]["count"] > 1


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("call.record(loss='0.3')", "the measurement loss must be a finite number, not '0.3'"),
        ("call.record(loss=None)", "must be a finite number"),
        ("call.record(loss=float('nan'))", "must be a finite number"),
        ("call.record(loss=__import__('numpy').complex128(1j))", "must be a finite number"),
        ("call.record(loss=[1])", "must be a finite number"),
        ("call.record(**{'a' * 65: 1})", "1 to 64 printable"),
        ("call.record(**{f'n{i}': 1 for i in range(65)})", "at most 64 names"),
        ("call.record(loss=1); return bytes(600_000)", "Raise tokens.max_payload_bytes"),
    ],
)
def test_a_bad_call_fails_and_records_nothing(srrw, body, problem):
    Path("bad.py").write_text(f"def handle(call):\n    {body}\n    return b''\n")
    scenario = write(**SMALL, steps=5, payload={"handler": "bad:handle"})
    summary = srrw("simulate", scenario, "--out=run", "--json").json
    assert (summary["verdict"], summary["measurements"]) == ("violated", {})
    assert problem in summary["first_handler_error"]
    assert not Path("run/measurements.csv").exists()


def test_a_handler_may_still_have_an_argument_named_keep(srrw):
    code = "def make(node, keep):\n    return lambda call: call.record(keep=int(keep)) or b''\n"
    Path("old.py").write_text(code)
    for keep in (3, True):
        scenario = write(**SMALL, steps=5, payload={"handler": "old:make", "keep": keep})
        assert srrw("simulate", scenario, "--json").json["measurements"] == {"keep": keep}


def test_a_first_payload_over_the_limit_is_refused(srrw):
    result = srrw("run", write(**SMALL, tokens={"payload_file": "model.bin"}), "--out=run")
    assert (result.code, Path("run").exists()) == (2, False)
    assert (
        "has 700,008 bytes, and the limit is 524,288. Raise tokens.max_payload_bytes" in result.err
    )


@pytest.mark.system
def test_a_sweep_does_not_go_on_with_another_first_payload(srrw):
    sweep = ("sweep", write(**SMALL, steps=5, tokens=LARGE), "--runs=1", "--jobs=1", "--out=sweep")
    srrw(*sweep)
    Path("model.bin").write_bytes(MODEL[::-1])
    assert "holds a sweep of something else" in srrw(*sweep).err


@pytest.mark.parametrize(("limit", "code"), [(100_000, 2), (131_072, 3)])
def test_a_users_broker_needs_only_room_for_a_part(srrw, limit, code):
    config = mosquitto.local_config(port := free_port()).replace("1048576", str(limit))
    with mosquitto_with(config):
        scenario = write(**SMALL, steps=10, tokens=LARGE)
        result = srrw("run", scenario, "--out=run", "--broker", f"mqtt://127.0.0.1:{port}")
    assert (result.code, Path("run").exists()) == (code, code == 3)
    assert ("Raise max_packet_size" in result.err) == (code == 2)
    assert ("a verdict needs 200" in result.out) == (code == 3)


@pytest.mark.parametrize(("queued", "warns"), [(1000, True), (3000, False)])
async def test_a_queue_that_is_too_short_for_a_tokens_parts_is_named(caplog, queued, warns):
    tables = {"tokens": {"max_payload_bytes": 300 << 20}, "timing": {"mode": "free"}, "payload": {}}
    config = mosquitto.local_config(port := free_port()).replace("1000000", str(queued))
    with mosquitto_with(config):
        access = BrokerAccess((f"mqtt://127.0.0.1:{port}",), "r")
        await message_size.check_message_size(access, model(**tables))
    assert ("2,560 parts" in caplog.text) == warns


@pytest.mark.system
async def test_a_slow_link_is_not_taken_for_a_limit_on_the_size(any_broker, monkeypatch):
    monkeypatch.setattr(message_size, "PATIENCE_S", 1.0)
    with Hosted(any_broker.port, bytes_per_s=100_000) as slow:
        started = time.monotonic()
        large = model(tokens={"max_payload_bytes": 1 << 20}, payload={})
        await message_size.check_message_size(BrokerAccess((slow.url,), "r"), large)
    assert time.monotonic() - started > 2 * message_size.PATIENCE_S


@pytest.mark.system
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("tokens", "megabytes", "steps"), [(10, 16, 50), (2, 64, 20)])
def test_real_models_walk_in_bounded_memory(broker_kind, tokens, megabytes, steps):
    Path("model.bin").write_bytes(model := random.Random(1).randbytes(megabytes << 20))
    scenario = write(
        steps=steps,
        traps={},
        tokens={"initial": tokens, "max_payload_bytes": len(model), "payload_file": "model.bin"},
        policy={"fork_probability": 0},
        corridor={"low": tokens, "high": tokens, "budget": 0},
        payload={"keep": True},
    )
    command = ["-m", "srrw", "run", scenario, "--broker", broker_kind, "--out=run", "--no-report"]
    _, _, peak_mb = measured(command)
    assert list(kept("run").values()) == [model] * tokens
    # The nodes hold three steps' tokens, and as many may be on their way.
    assert peak_mb < 500 + 6 * tokens * megabytes
