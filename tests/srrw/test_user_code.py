"""Users' own policies and payload handlers."""

import base64
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.brokers import Outsider
from tests.support.processes import started
from tests.support.scenarios import populations, write
from tests.support.tools import ROOT, wait_for

CORRIDOR = {"corridor": {"low": 10, "high": 30}}
EXAMPLES = ("own_policy", "compiled_policy")
CODE = """
import time
from controller_policies import compiled

class Raises:
    def __init__(self, place): pass
    def decide(self, arrival): return 1 / (arrival.time < 7) - 1, 0

class Greedy(Raises):
    def decide(self, arrival): return (0.7, 0.6) if arrival.time == 7 else (0, 0)

@compiled
class Divides(Raises): pass

@compiled
class Grasps(Greedy): pass

@compiled
class Loops(Raises):
    def decide(self, arrival):
        while True: pass

def trail(node, fail_at=None, hang_at=None):
    def handle(call):
        if node == fail_at: raise ValueError("no")
        if node == hang_at and call.token % 8 == 0: time.sleep(3600)
        return (call.payload + f" {node}".encode())[-300:]
    return handle
"""


@pytest.fixture(autouse=True)
def _modules():
    Path("mine.py").write_text(CODE)
    for name in EXAMPLES:
        shutil.copy(ROOT / f"examples/{name}.py", ".")
    yield
    for name in ("mine", *EXAMPLES):
        sys.modules.pop(name, None)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "policy",
    [
        {"name": "own_policy:Patient", "nodes": {"49": {"patience": 0.1}}},
        {"name": "census"},
        {"name": "conserve"},
    ],
)
def test_policies_with_state_run_alike_in_simulator_and_emulator(srrw, policy):
    faults = [{"at": 100, "kind": "crash", "nodes": [1, 3], "steps": 9}]
    scenario = write(steps=300, policy=policy, tokens={"initial": 8}, faults=faults, **CORRIDOR)
    assert srrw("run", scenario, "--out", "run", "--json").json["forks"] > 3
    Path("own_policy.py").unlink()
    sys.modules.pop("own_policy", None)
    assert srrw("simulate", "run", "--out", "simulated").code != 2
    assert populations("run") == populations("simulated")


def test_the_compiled_example_gives_the_plain_examples_result(srrw):
    for name in EXAMPLES:
        scenario = write(steps=2000, policy={"name": f"{name}:Patient"}, **CORRIDOR)
        assert srrw("simulate", scenario, "--engine=kernel", "--out", name, "--json").json["forks"]
    assert populations("own_policy") == populations("compiled_policy")


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", ["own_policy:Patient", "compiled_policy:Patient", "credit"])
def test_the_same_policy_runs_from_a_bundle_without_numpy(srrw, any_broker, name):
    scenario = write(policy={"name": name}, timing={"slot_ms": 20}, **CORRIDOR)
    srrw("deploy", scenario, "--broker", any_broker.url, "--out", "out")
    for library in ("numpy", "numba"):
        Path(f"out/hosts/localhost/code/{library}.py").write_text("raise ImportError")
    with (
        Outsider(any_broker.port, "srrw/+/token/#") as outsider,
        started("node_daemon", "../config", cwd="out/hosts/localhost/code"),
    ):
        assert wait_for(lambda: len({token.get("note") for token in outsider.bodies("token")}) > 2)


def test_a_policy_by_entry_point(srrw, monkeypatch):
    Path("site/mine-1.dist-info").mkdir(parents=True)
    Path("site/mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("site/mine-1.dist-info/entry_points.txt").write_text(
        "[srrw.policies]\npatient = own_policy:Patient\n"
    )
    monkeypatch.syspath_prepend(Path("site").absolute())
    measured = srrw(
        "certify",
        write(policy={"name": "patient"}, corridor={"low": 10, "high": 30}),
        "--budget=1e5",
        "--json",
    )
    assert (measured.code, measured.json["method"], measured.json["certified"]) == (
        1,
        "measured",
        False,
    )
    assert measured.json["measured_drift"][0]["mean"] > 0


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "command", ["simulate --engine=reference", "simulate --engine=kernel", "run"]
)
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Raises", "ZeroDivisionError"),
        ("Greedy", "(0.7, 0.6)"),
        ("Divides", "line 7 has no result"),
        ("Grasps", "(0.7, 0.6)"),
    ],
)
def test_a_broken_policy_is_named_with_its_node_and_step(srrw, command, name, cause):
    scenario = write(
        graph={"edges": [[1, 2]], "laziness": 0.999999},
        traps={},
        policy={"name": f"mine:{name}"},
        **CORRIDOR,
    )
    result = srrw(*command.split(), scenario, "--json")
    assert result.code == 3
    assert f"the policy mine:{name} failed at node '1', step 7" in result.json["reasons"][0]
    assert cause in result.json["reasons"][0]


@pytest.mark.parametrize(
    "policy", [{"name": "absent:Policy"}, {"name": "own_policy:Patient", "patiense": 1}]
)
def test_a_policy_that_cannot_start_is_refused_beforehand(srrw, policy):
    assert srrw("run", write(policy=policy, **CORRIDOR)).code == 2
    assert not Path("runs").exists()


@pytest.mark.parametrize("command", ["simulate", "run", "certify"])
def test_a_policy_that_cannot_be_compiled_is_refused_beforehand(srrw, command):
    result = srrw(command, write(policy={"name": "mine:Loops"}, **CORRIDOR))
    assert (result.code, Path("runs").exists()) == (2, False)
    assert "mine.py, line 21: `while True:`" in result.err
    assert "plain class" in result.err


def test_opening_a_run_folder_imports_none_of_its_code(srrw):
    srrw(
        "simulate",
        write(policy={"name": "own_policy:Patient"}, steps=50, **CORRIDOR),
        "--out",
        "out",
    )
    for folder in (".", "out"):
        Path(folder, "own_policy.py").write_text(f"open({str(Path('imported').absolute())!r}, 'w')")
    for command in ("check", "report"):
        done = subprocess.run(
            [sys.executable, "-m", "srrw", command, "."],
            cwd="out",
            capture_output=True,
            check=False,
        )
        assert done.returncode in (0, 3)
    assert not Path("imported").exists()


@pytest.mark.parametrize("command", ["monitor", "watch"])
def test_watching_a_network_never_runs_a_policy_to_measure_its_corridor(srrw, command):
    Path("mine.py").write_text("open('imported', 'w')")
    scenario = write(policy={"name": "mine:Policy"})
    result = srrw(command, scenario, "--broker=mqtt://127.0.0.1:1", "--run=r")
    assert (result.code, "does not run your policy" in result.err) == (2, True)
    assert not Path("imported").exists()


def payloads_on_the_wire(srrw, broker, *options, **payload):
    scenario = write(steps=60, tokens={"initial": 6}, payload={"handler": "mine:trail", **payload})
    with Outsider(broker.port, "srrw/+/token/#") as outsider:
        summary = srrw(
            "run", scenario, "--broker", broker.url, "--out", "out", "--json", *options
        ).json
    return summary, {
        (body["token"], body["visit"]): base64.b64decode(body.get("payload", "")).decode()
        for body in outsider.bodies("token")
    }


def test_a_payload_follows_its_token_into_copies_and_survives_a_failing_handler(srrw, any_broker):
    summary, seen = payloads_on_the_wire(srrw, any_broker, fail_at="3")
    trails, expected = {}, {}
    for line in Path("out/events.jsonl").read_text().splitlines():
        for node, token, number, _, _, moves in json.loads(line).get("visits", []):
            trail = trails.get(token, "") + ("" if node in ("3", "51", "52") else f" {node}")
            trails |= {moved: trail for moved, *_ in moves}
            expected |= {(moved, number + 1): trail for moved, to, *_ in moves if to != node}
    assert len(seen) > 100
    assert seen == {key: expected[key] for key in seen}
    assert (summary["forks"] > 0, summary["handler_failures"] > 0) == (True, True)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "command",
    [["simulate"], ["run"], ["run", "--set=timing={mode='free',slot_ms=10}"]],
    ids=str,
)
def test_a_failing_handler_is_a_violation_with_its_first_error(srrw, command):
    payload = {"handler": "mine:trail", "fail_at": "1", "timeout_ms": 1000}
    result = srrw(*command, write(steps=40, payload=payload), "--out", "out", "--json")
    assert (result.code, result.json["verdict"]) == (1, "violated")
    assert "first with ValueError('no') at node '1'" in result.json["reasons"][0]
    assert srrw("check", "out", "--json").json == result.json


@pytest.mark.system
def test_a_share_of_failures_can_be_allowed_and_is_still_reported(srrw):
    scenario = write(steps=600, payload={"handler": "mine:trail", "fail_at": "1"})
    strict = srrw("simulate", scenario, "--json").json
    share = strict["handler_failures"] / strict["token_steps"]
    assert srrw("simulate", scenario, f"--set=expect.handler_failures={0.99 * share}").code == 1
    allowed = f"--set=expect.handler_failures={1.01 * share}"
    assert srrw("simulate", scenario, allowed, "--out", "out", "--report").code == 0
    assert "first with ValueError" in Path("out/report.html").read_text()


@pytest.mark.system
def test_a_hanging_handler_holds_up_only_its_own_token(srrw, any_broker):
    options = ("--set=timing.mode=free", "--set=timing.slot_ms=20", "--set=tokens.initial=30")
    summary, seen = payloads_on_the_wire(srrw, any_broker, *options, hang_at="1", timeout_ms=400)
    assert summary["handler_failures"] > 0
    assert (summary["lost"], summary["gaps"]) == (0, [])
    # All tokens start at the hanging node. Those that it does not hang on leave it first.
    order = [token % 8 == 0 for token, visit in seen if token % 4 == 0]
    assert not any(order[:20])
    assert any(order)
