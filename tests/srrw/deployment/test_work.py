"""A deployment's work outlives restarts and power cuts. The daemons are real processes."""

import contextlib
import json
import time
from pathlib import Path

import pytest
import yaml

from node_daemon.runtime.saving import SAVE_EVERY_S
from tests.support.brokers import Outsider, deployed_broker
from tests.support.fleets import (
    COUNTING,
    SMALL,
    deploy,
    host,
    monitoring,
    offline,
    saved_count,
    saved_on,
    status_when,
)
from tests.support.processes import outcome
from tests.support.scenarios import balance, write
from tests.support.tools import ROOT, wait_for

FIXED = {"traps": {}, "policy": {"fork_probability": 0}}
"""Nothing forks or ends a token."""


class Fleet(contextlib.ExitStack):
    def __init__(self, srrw, monitor="--no-monitor", **tables):
        super().__init__()
        Path("mine.py").write_text((ROOT / "tests/support/handlers.py").read_text())
        tables = COUNTING | {"payload": {"handler": "mine:training", "durable": True}} | tables
        self.srrw, self.hosts = srrw, {}
        self.run = deploy(srrw, monitor, **tables)["run"]
        self.port = int(Path("hosts.toml").read_text().split()[2])

    def start(self, *names):
        if "broker" in names:
            self.hosts["broker"] = self.enter_context(deployed_broker("deployment"))
        for name in sorted(set(names) - {"broker"}):
            self.hosts[name] = self.enter_context(host(name, state=f"state-{name}"))

    def stop(self, *names, kill=False):
        for name in names:
            (self.hosts[name].kill if kill else self.hosts[name].terminate)()
        for name in names:
            assert self.hosts[name].wait(20) == (-9 if kill else 0)

    def watching(self, channel="report"):
        identity = "deployment/operator/operator"
        return self.enter_context(Outsider(self.port, f"srrw/+/{channel}/+", identity))

    def count_when_above(self, least):
        def counts(status):
            return [node["measurements"].get("count", 0) for node in status["nodes"]]

        return max(counts(status_when(self.srrw, lambda status: max(counts(status)) > least)))


def counts_in(outsider):
    reports = outsider.bodies("/report/")
    return [one[4]["count"] for report in reports for one in report.get("carried", ()) if one[4]]


def first_visits(outsider):
    visits = (one for report in outsider.bodies("/report/") for one in report.get("visits", ()))
    return [visit for visit in visits if visit[2] == 0]


@pytest.mark.system
@pytest.mark.parametrize("handover", ["confirmed", "unconfirmed"])
def test_a_host_that_stops_hands_its_tokens_to_the_other(srrw, handover):
    """A step takes an hour, so no token moves by itself. They all start on the host b."""
    tokens = {"initial": 40, "handover": handover, "regenerate": False, "start": 1}
    tables = {"timing": {"slot_ms": 3_600_000}, "corridor": {"low": 5, "high": 50, "budget": 0}}
    with Fleet(srrw, **FIXED | tables, tokens=tokens) as fleet:
        fleet.start("broker")
        watcher, presences = fleet.watching(), fleet.watching("presence")
        fleet.start("a")
        wait_for(lambda: len(presences.messages) == 4)
        fleet.start("b")
        wait_for(lambda: len(counts_in(watcher)) == 40 and len(presences.messages) == 8)
        fleet.stop("b")
        fleet.stop("a")
    assert [sum(len(one.tokens) for one in saved_on(name)) for name in "ab"] == [40, 0]


@pytest.mark.system
def test_the_model_loses_nothing_in_a_rolling_restart_or_in_one_of_all_hosts(srrw):
    with Fleet(srrw, "--monitor") as fleet:
        fleet.start("broker", "a", "b")
        monitor = fleet.enter_context(monitoring())
        fleet.count_when_above(100)
        watcher = fleet.watching()
        for names in ("a", "b", "ab"):
            fleet.stop(*names)
            if names == "ab":
                assert saved_count("a", "b") >= max(counts_in(watcher))
                assert any(one.tokens for name in names for one in saved_on(name))
            best = max(counts_in(watcher) or [100])
            fleet.start(*names)
            status_when(srrw, lambda status: all(node["online"] for node in status["nodes"]))
            fleet.count_when_above(best + 50)
        # Soon every token has the best work, and none was made anew.
        wait_for(lambda: min(counts_in(watcher)[-50:]) > best)
        assert [visit for visit in first_visits(watcher) if visit[1] % 4 == 0] == []
        wait_for(lambda: monitor.seen()['srrw_measurement{name="count"}'] > best)
        monitor.terminate()
        summary = outcome(monitor)
    assert (summary["rejected"], balance(summary)) == (0, summary["final_population"])


@pytest.mark.system
def test_a_power_cut_costs_at_most_the_time_between_saves(srrw):
    with Fleet(srrw) as fleet:
        fleet.start("broker", "a", "b")
        count = fleet.count_when_above(100)
        time.sleep(SAVE_EVERY_S + 3)  # The rest is for the writing.
        fleet.stop("a", "b", "broker", kill=True)
        saved = saved_count("a", "b")
        assert saved >= count
        fleet.start("broker")
        watcher = fleet.watching()
        fleet.start("a", "b")
        wait_for(lambda: max(counts_in(watcher), default=0) > saved, 60)
        assert min(counts_in(watcher)) > 1
        assert {visit[1] % 4 for visit in first_visits(watcher)} == {2}  # All are regenerated.


@pytest.mark.system
def test_a_node_with_a_bad_state_or_no_disk_runs_and_status_says_so(srrw):
    with Fleet(srrw) as fleet:
        fleet.start("broker", "a")
        status_when(srrw, lambda status: offline(status) == list("1357"))
        fleet.stop("a")
        for path in Path("state-a").iterdir():
            path.write_bytes(path.read_bytes()[:-1])
        Path("state-b").write_text("in the way")
        Path("empty.bin").touch()
        fleet.start("a", "b")
        problem = "cannot save their state: '1', '3', '5'"
        status_when(srrw, lambda status: any(problem in one for one in status["problems"]))
        unsaved = srrw("put", "deployment", "--node=1", "empty.bin")
        assert (unsaved.code, "cannot save it" in unsaved.err) == (3, True)
        assert len(list(Path("state-a").glob("*.aside-1"))) == 4
        Path("state-b").unlink()
        status_when(srrw, lambda status: status["ok"] and status["measurements"]["count"] > 1)


@pytest.mark.system
def test_the_queue_is_filled_by_put_and_emptied_by_get_while_hosts_crash(srrw):
    def results():
        folder = Path(f"got-{len(list(Path().glob('got-*')))}")
        srrw("get", "--out", folder)
        return [json.loads(path.read_bytes()) for path in folder.glob("*.bin")]

    Path("task_queue.py").write_text((ROOT / "examples/task_queue.py").read_text())
    tables = {"payload": {"handler": "task_queue:work", "durable": True}, "traps": {"7": 0.5}}
    with Fleet(srrw, **tables, timing={"slot_ms": 200}) as fleet:
        fleet.start("broker", "a", "b")
        status_when(srrw, lambda status: status["ok"])
        assert srrw("put", "deployment", "--node=2", ROOT / "examples/tasks.json").code == 0
        for names in ("ab", "b"):  # Once `put` has returned, the tasks are on a disk.
            fleet.stop(*names, kill=True)
            fleet.start(*names)
            status_when(srrw, lambda status: status["measurements"].get("tasks") == 100)
        wait_for(lambda: [sum(map(bool, one.values())) for one in results()] == [100] * 7, 90)


def test_only_the_operator_may_put_and_get(srrw):
    fleet = Fleet(srrw, "--monitor")
    root, config = f"srrw/{fleet.run}", "deployment/hosts/a/config"
    names = f"{config}/node-0", f"{config}/node-2", "deployment/monitor/config/monitor"
    with fleet:
        fleet.start("broker")
        target, neighbour, monitor, operator = (
            fleet.enter_context(Outsider(fleet.port, "#", identity))
            for identity in (*names, "deployment/operator/operator")
        )
        for client in (neighbour, monitor):
            client.publish(f"{root}/command/0", b"forged")
            client.publish(f"{root}/reply/0", b"forged")
        operator.publish(f"{root}/command/0", b"get")
        target.publish(f"{root}/reply/0", b"payload")
        target.publish(f"{root}/presence/0", b"end")
        heard = []
        for client in (target, neighbour, monitor, operator):
            wait_for(lambda client=client: b"end" in [one.payload for one in client.messages])
            heard.append([one.payload for one in client.messages if one.payload != b"end"])
    assert heard == [[b"get"], [], [], [b"payload"]]


@pytest.mark.parametrize(
    ("payload", "warns"),
    [
        ({"handler": "json:dumps"}, True),
        ({"handler": "json:dumps", "durable": True}, False),
        ({}, False),
    ],
)
def test_deploy_warns_of_a_handler_whose_work_is_not_durable(srrw, payload, warns):
    assert (
        any("payload.durable" in one for one in deploy(srrw, payload=payload)["warnings"]) == warns
    )


NEEDS = """packages = ["numpy >= 2, <3"]
[hosts.a]
nodes = "rest"
packages = ["gpiozero[pins]==2.*"]
devices = ["/dev/i2c-1", "/dev/serial/by-id/usb-FTDI_0.1"]
[hosts.b]
nodes = "rest"
"""


def test_the_hosts_file_names_what_a_handler_needs_and_every_node_has_a_place_for_its_state(srrw):
    def lines(path):
        return Path(path).read_text().splitlines()

    Path("hosts.toml").write_text(NEEDS)
    for target in ("systemd", "compose"):
        srrw("deploy", write(**SMALL), "--hosts=hosts.toml", "--target", target, "--out", target)
    both = ["gpiozero[pins]==2.*", "numpy >= 2, <3"]
    assert lines("systemd/hosts/a/requirements.txt")[3:] == both
    assert lines("systemd/hosts/b/requirements.txt")[3:] == both[1:]
    assert lines("compose/build/node/requirements.txt")[3:] == both
    a, b = (set(lines(f"systemd/hosts/{name}/srrw-node.service")) for name in "ab")
    devices = ["/dev/i2c-1", "/dev/serial/by-id/usb-FTDI_0.1"]
    assert a - b == {"DevicePolicy=closed", *(f"DeviceAllow={one} rw" for one in devices)}
    assert (b - a, "StateDirectory=srrw-node" in b) == ({"PrivateDevices=yes"}, True)
    services = yaml.safe_load(Path("compose/compose.yaml").read_text())["services"]
    assert services["nodes-a"]["devices"] == [f"{one}:{one}:rw" for one in devices]
    assert "devices" not in services["nodes-b"]
    assert services["nodes-b"]["volumes"][1] == "./state/b:/state:z"

    Path("compose/state/b/work").write_text("saved")
    Path("hosts.toml").write_text(NEEDS.partition("\n")[2])
    again = srrw("deploy", "--hosts=hosts.toml", "--out=compose", "--json").json
    assert "packages on 'b': none" in again["changes"]
    assert lines("compose/state/b/work") == ["saved"]


@pytest.mark.parametrize(
    ("key", "text"),
    [
        *(("packages", one) for one in ("--index-url x", "a\n-e .", "a @ file:/x", "a; x", "")),
        *(("devices", one) for one in ("/etc/shadow", "/dev/../x", "/dev/a\nUser=root", "/dev/%h")),
    ],
)
def test_a_need_that_could_be_taken_for_syntax_is_refused(srrw, key, text):
    Path("hosts.toml").write_text(f"[hosts.a]\nnodes = 'rest'\n{key} = [{json.dumps(text)}]")
    result = srrw("deploy", write(**SMALL), "--hosts=hosts.toml")
    assert (result.code, "Write it like" in result.err) == (2, True)
