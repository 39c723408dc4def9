"""Runs that cannot finish."""

import signal
from pathlib import Path

import pytest

from broker_config.local import free_port
from tests.support.processes import children, is_gone, outcome, running
from tests.support.scenarios import populations
from tests.support.tools import wait_for

LONG = ("--steps", 1_000_000)
MODES = pytest.mark.parametrize("mode", ["--set=timing.mode=lockstep", "--set=timing.mode=free"])


def test_an_unreachable_broker_is_named_and_leaves_no_folder(srrw):
    url = f"mqtt://127.0.0.1:{free_port()}"
    result = srrw("run", "--broker", url)
    assert (result.code, list(Path().iterdir())) == (3, [])
    assert f"cannot reach the broker at {url}" in result.err


@pytest.mark.parametrize(
    "url", ["mosquito", "http://127.0.0.1", "mqtt://127.0.0.1:x", "mqtt://me:secret@127.0.0.1"]
)
def test_a_bad_broker_is_refused(srrw, url):
    result = srrw("run", "--broker", url)
    assert result.code == 2
    assert "secret" not in result.err


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_an_existing_folder_is_never_overwritten(srrw, command):
    Path("out").mkdir()
    Path("out/summary.json").write_text("mine")
    assert srrw(command, "--out", "out").code == 2
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("victim", "cause"), [("node_daemon", "worker process"), (".conf", "the broker")]
)
def test_a_dead_child_ends_the_run_with_the_cause(victim, cause):
    with running(*LONG) as process:
        family = children(process)
        children(process, victim)[0].kill()
        summary = outcome(process, seconds=20)
    assert (process.returncode, summary["verdict"]) == (3, "inconclusive")
    assert cause in summary["reasons"][0]
    assert "SIGKILL" in summary["reasons"][0]
    assert all(map(is_gone, family))


@pytest.mark.system
def test_a_users_broker_that_stays_away_ends_the_run(any_broker):
    with running(*LONG, "--broker", any_broker.url) as process:
        any_broker.kill()
        assert "went away" in outcome(process, seconds=30)["reasons"][0]


@pytest.mark.sampled(2)
@MODES
def test_ctrl_c_leaves_a_readable_folder(srrw, mode):
    with running(*LONG, mode) as process:
        wait_for(lambda: Path("out/events.jsonl").read_bytes().count(b"\n") > 40)
        process.send_signal(signal.SIGINT)
        summary = outcome(process, seconds=20)
    assert (process.returncode, summary["verdict"]) == (3, "inconclusive")
    assert len(populations("out")) == summary["steps"] > 0
    assert srrw("check", "out", "--json").json == summary


@pytest.mark.sampled(2)
@MODES
def test_no_child_outlives_a_killed_parent(srrw, mode):
    with running(*LONG, mode) as process:
        family = children(process)
        worker = children(process, "node_daemon")[0]
        scratch = Path(worker.cwd())
        worker.suspend()
        process.kill()
        wait_for(lambda: all(map(is_gone, family)), seconds=10)
    assert len(family) >= 4
    assert not scratch.exists()
    assert srrw("check", "out").code == 3
