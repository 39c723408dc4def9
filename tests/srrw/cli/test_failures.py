"""What no command provides for must not exit with 1, which is a verdict."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from node_daemon import cli as node_cli
from tests.support.scenarios import write
from tests.support.tools import ROOT

ERRORS = [ZeroDivisionError(), EOFError(), SystemExit(1), typer.Abort(), asyncio.CancelledError()]
SMALL = {"graph": {"generator": "cycle", "n": 4}, "traps": {}, "steps": 250, "warmup": 0}
SMALL |= {"policy": {"fork_probability": 0}, "corridor": {"low": 1, "high": 9}}


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize("error", ERRORS, ids=repr)
@pytest.mark.parametrize("command", ["simulate", "certify", "stress"])
def test_an_internal_error_exits_with_3_and_a_traceback(srrw, monkeypatch, command, error):
    monkeypatch.setattr("srrw.cli.scenarios.read_source", raising(error))
    result = srrw(command, "--json")
    assert (result.code, list(result.json)) == (3, ["error"])
    assert repr(error) in result.json["error"]
    assert "Traceback" in result.err
    assert result.err.endswith(f"error: {result.json['error']}\n")


def test_ctrl_c_is_no_internal_error(srrw, monkeypatch):
    monkeypatch.setattr("srrw.cli.scenarios.read_source", raising(KeyboardInterrupt()))
    assert srrw("simulate").code == 130


@pytest.mark.parametrize("failing", ["page.write_report", "text_plot.plot"])
def test_a_failure_to_draw_keeps_the_files_and_the_verdict(srrw, monkeypatch, failing):
    monkeypatch.setattr("srrw.views.report.page.write_report", lambda *arguments: None)
    monkeypatch.setattr(f"srrw.views.report.{failing}", raising(OverflowError()))
    result = srrw("simulate", write(**SMALL), "--report", "--out", "out")
    assert (result.code, result.out.splitlines()[-1][:5]) == (3, "held:")
    assert json.loads(Path("out/summary.json").read_text())["verdict"] == "held"
    assert srrw("check", "out", "--json").code == 0


def test_with_json_the_verdict_and_the_error_are_one_object(srrw, monkeypatch):
    monkeypatch.setattr("srrw.views.report.page.write_report", raising(OverflowError()))
    result = srrw("simulate", write(**SMALL), "--report", "--json")
    assert (result.code, result.json["verdict"]) == (3, "held")
    assert "OverflowError" in result.json["error"]


def test_an_internal_error_in_a_worker_has_its_traceback(srrw, monkeypatch):
    monkeypatch.setattr("srrw.studies.stress.trials.judge", raising(KeyError("x")))
    result = srrw("stress", write(**SMALL))
    assert (result.code, "trials.py" in result.err) == (3, True)


@pytest.mark.system
def test_a_closed_pipe_is_no_verdict():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "srrw", "init", "--json"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (3, b"error: Broken pipe\n")


@pytest.mark.parametrize("error", ERRORS[:3], ids=repr)
def test_the_daemon_exits_with_3_too(monkeypatch, capsys, error):
    monkeypatch.setattr(sys, "argv", ["srrw-node", str(ROOT / "tests/compatibility/v1/node.json")])
    monkeypatch.setattr(node_cli, "date_the_log", lambda: None)
    monkeypatch.setattr(node_cli, "host", raising(error))
    with pytest.raises(SystemExit) as stopped:
        node_cli.main()
    first, *_, last = capsys.readouterr().err.splitlines()
    assert (stopped.value.code, first[:9], repr(error) in last) == (3, "Traceback", True)


def test_a_scenario_without_a_policy_can_be_looked_at_and_is_sent_to_design(srrw):
    Path("map.toml").write_text('[graph]\ngenerator = "cycle"\nn = 5')
    assert srrw("graph", "map.toml", "--json").json["nodes"] == 5
    refused = srrw("certify", "map.toml")
    assert (refused.code, "`srrw design`" in " ".join(refused.err.split())) == (2, True)
