"""Emulations in which some nodes are another program."""

import shlex
import sys
from pathlib import Path

import psutil
import pytest

import srrw as api
from srrw.engines.emulator import operator_client
from tests.support.boards import DAEMON, board
from tests.support.processes import children, is_gone, outcome, running
from tests.support.scenarios import balance, populations, write
from tests.support.tools import wait_for

SMALL = {
    "graph": {"generator": "complete", "n": 8},
    "traps": {"7": 0.1},
    "policy": {"name": "credit"},
    "corridor": {"low": 10, "high": 30},
    "tokens": {"initial": 20},
    "timing": {"slot_ms": 20},
    "steps": 60,
}


def in_a_shell(command):
    """The node is then a grandchild, which a signal to its parent alone would miss."""
    return shlex.join(["sh", "-c", f"{command}; exit 9"])


@pytest.mark.system
def test_a_network_that_is_half_micropython_rides_out_a_crash_and_a_pause(srrw):
    faults = [
        {"kind": "crash", "at": 150, "nodes": [2], "steps": 30},
        {"kind": "pause", "at": 300, "nodes": [4], "steps": 30},
    ]
    scenario = write(**SMALL | {"steps": 600, "faults": faults, "timing": {"slot_ms": 40}})
    options = "--node-command", in_a_shell(board()), "--foreign", "0, 2,4,7", "--out=run", "--json"
    summary = srrw("run", scenario, *options).json
    assert (summary["verdict"], summary["foreign"]) == ("held", ["0", "2", "4", "7"]), summary
    assert summary["lost"] == summary["recoveries"][0]["lost"] > 0
    assert (balance(summary), summary["suspects"]) == (summary["final_population"], [])
    assert None not in populations("run")
    assert "main.py" not in Path("run/scenario.toml").read_text()


@pytest.mark.system
def test_a_program_that_offers_a_fault_is_given_it():
    flood = {"kind": "flood", "at": 5, "nodes": [3], "tokens_per_step": 3}
    keys = SMALL | {"faults": [flood], "policy": {"name": "credit", "guard": True}, "steps": 150}
    summary = api.run(write(**keys), node_command=DAEMON, foreign=[3, 4]).summary
    assert [one.node for one in summary.suspects] == ["3"]
    assert summary.invented == pytest.approx(3 * 145, rel=0.1)
    assert summary.refused > 0


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("keys", "lacking"),
    [
        ({"faults": [{"kind": "shock", "at": 5, "to": 1}]}, "cull"),
        ({"faults": [{"kind": "partition", "at": 5, "nodes": [1]}]}, "drop"),
        (
            {
                "faults": [
                    {"kind": "flood", "at": 5, "steps": 1, "every_steps": 2, "pick": "in_turn"}
                ]
            },
            "flood",
        ),
        ({"adversary": {"nodes": [2]}}, "trap"),
        ({"tokens": {"handover": "confirmed"}}, "does not have handover"),
    ],
)
def test_what_a_node_does_not_offer_is_refused_before_the_run(srrw, keys, lacking):
    options = "--node-command", board(), "--foreign=2", "--out=run"
    result = srrw("run", write(**SMALL | keys), *options)
    assert (result.code, Path("run").exists()) == (2, False)
    assert (lacking if " " in lacking else f'"{lacking}" in its offers') in result.err


@pytest.mark.system
def test_an_injection_is_refused_too_and_a_killed_run_leaves_no_program(srrw):
    scenario = write(**SMALL | {"steps": 3000})
    with running(scenario, "--node-command", in_a_shell(board()), "--foreign=2,3") as run:
        refused = srrw("inject", "out", "trap", "nodes=1,2")
        assert (refused.code, "node '2'" in refused.err) == (2, True)
        assert srrw("inject", "out", "trap", "nodes=1", "steps=2").code == 0
        wait_for(lambda: '"kind":"trap"' in Path("out/events.jsonl").read_text())
        programs = [one for one in children(run) if one.name() == "micropython"]
        run.kill()
        wait_for(lambda: all(map(is_gone, programs)))
    assert len(programs) == 2
    assert Path("out/events.jsonl").read_text().count('"kind":"trap"') == 1


@pytest.mark.system
def test_a_program_that_ends_during_the_run_ends_it():
    with running(write(**SMALL | {"steps": 3000}), "--node-command", in_a_shell(board())) as run:
        next(one for one in children(run) if one.name() == "micropython").kill()
        summary = outcome(run)
    assert summary["verdict"] == "inconclusive"
    assert "exited with 9. Its last lines:\n  | Killed" in summary["reasons"][0]


@pytest.mark.parametrize(
    ("code", "said"),
    [
        ("print('no luck'); raise SystemExit(5)", "exited with 5. Its last lines:\n  | no luck"),
        ("import time; time.sleep(99)", "published no valid online presence"),
        ("while True: print('x' * 999)", "floods its output"),
    ],
)
def test_a_program_that_is_no_node_is_ended_and_leaves_no_folder(srrw, monkeypatch, code, said):
    if "sleep" in code:
        monkeypatch.setattr(operator_client, "ARRIVAL_PATIENCE_S", 0.1)
        monkeypatch.setattr(operator_client, "ASK_AFTER_S", 0.1)
    command = shlex.join([sys.executable, "-c", code, "{config}"])
    result = srrw("run", write(**SMALL), "--node-command", command, "--foreign=2", "--out=run")
    assert (result.code, said in result.err, Path("run").exists()) == (2, True, False), result.err
    assert not [one for one in psutil.Process().children() if code in one.cmdline()]


def test_no_shell_reads_the_command(srrw):
    result = srrw("run", write(**SMALL), "--node-command", "echo {config}; touch a $(touch b)")
    assert "; touch a $(touch b)" in result.err
    assert not {"a", "b"} & {path.name for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--foreign=2"], "Add --node-command"),
        (["--node-command=cat {config}", "--foreign=99"], "99"),
        (["--node-command=cat {config}", "--foreign=,"], "names no node"),
        (["--node-command=cat {config}", "--set=timing.mode=lockstep"], "free mode only"),
        (["--node-command=cat {config}", "--set=payload.keep=true"], "payload.keep"),
        (["--set=node_command=cat {config}"], "node_command is not a key"),
    ],
)
def test_bad_options_are_refused(srrw, options, said):
    result = srrw("run", *options)
    assert (result.code, said in result.err) == (2, True), result.err
