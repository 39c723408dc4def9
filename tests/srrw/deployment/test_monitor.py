"""`srrw monitor` and `srrw inject` against deployed nodes."""

import contextlib
import json
import os
import signal
import socket
from pathlib import Path

import pytest

from broker_config.local import free_port
from srrw.results.runlog.log import log_files
from tests.support.brokers import Outsider, deployed_broker, nats_server
from tests.support.fleets import SMALL, metrics
from tests.support.processes import line_with, outcome, started
from tests.support.scenarios import write
from tests.support.tools import wait_for


@pytest.fixture
def secured(srrw):
    def deploy(*options):
        hosts = f"port = {free_port()}\n[hosts.a]\naddress = '127.0.0.1'\nnodes = 'rest'\n"
        hosts += "[hosts.b]\nnodes = [6]"
        Path("hosts.toml").write_text(hosts)
        scenario = write(**SMALL)
        assert srrw("deploy", scenario, "--hosts", "hosts.toml", "--out", "out", *options).code == 0
        return deployed_broker("out")

    return deploy


@pytest.mark.system
def test_a_monitor_joins_late_rotates_its_log_and_goes_on_after_a_kill(srrw, secured):
    port = free_port()
    command = (
        "srrw",
        "monitor",
        "out/monitor",
        "--out",
        "run",
        "--resume",
        "--metrics",
        port,
        "--log-mb",
        0.1,
        "--json",
    )
    with secured("--allow-faults"), started("node_daemon", "out/hosts/a/config"):
        with started(*command) as first:
            assert "missing: '6'" in line_with(first.stderr, "7 of 8 nodes are online")
            seen = wait_for(lambda: (now := metrics(port)).get("srrw_nodes_missing") == 1 and now)
            assert (seen['srrw_node_online{node="6"}'], seen["srrw_connected"]) == (0, 1)
            wait_for(lambda: metrics(port)["srrw_forks_total"] > 20)  # To part the two gaps.
            assert (
                "another monitor" in srrw("monitor", "out/monitor", "--out", "run", "--resume").err
            )
        with started("node_daemon", "out/hosts/b/config"), started(*command) as second:
            wait_for(lambda: metrics(port).get("srrw_nodes_missing") == 0)
            assert srrw("inject", "out/operator", "shock", "to=70").code == 0
            assert srrw("inject", "out/operator", "pause", "nodes=1").code == 2
            wait_for(
                lambda: (
                    metrics(port)["srrw_inserted_total"] > 30
                    and not Path("run/events.jsonl").exists()
                )
            )
            second.terminate()
            summary = outcome(second)
    *earlier, last = log_files(Path("run"))
    assert sum(path.stat().st_size for path in (*earlier, last)) < 100_000
    assert {path.suffix for path in earlier} <= {".gz"}
    assert (summary["gaps"][0][0], len(summary["gaps"]), summary["missing_nodes"]) == (0, 2, [])
    assert summary["recoveries"][0]["kind"] == "shock"
    assert Path("run/population.csv").read_text().split()[-1].startswith(f"{summary['steps'] - 1},")
    assert srrw("check", "run", "--json").json == summary


@pytest.mark.system
def test_time_without_a_working_broker_is_a_gap_and_no_extinction(srrw, any_broker):
    srrw("deploy", write(**SMALL), "--broker", any_broker.url, "--set=tokens.regenerate=false")
    command = ("srrw", "monitor", "deployment", "--out", "run", "--resume", "--json")
    with started("node_daemon", "deployment/hosts/localhost/config"), started(*command) as monitor:
        line_with(monitor.stderr, "8 of 8")
        log = Path("run/events.jsonl")
        wait_for(lambda: log.read_bytes().rpartition(b"heard")[0].count(b"mark") > 40)
        any_broker.process.send_signal(signal.SIGSTOP)  # The link stays open, and says nothing.
        wait_for(lambda: log.read_bytes().rpartition(b"heard")[2].count(b"mark") > 60)
        monitor.terminate()
        first = outcome(monitor)
    any_broker.kill()
    with started(*command) as monitor:
        line_with(monitor.stderr, "cannot reach")
        monitor.terminate()
        second = outcome(monitor)
    for summary in (first, second):
        assert (summary["verdict"], summary["gaps"][-1][1]) == (
            "inconclusive",
            summary["steps"] - 1,
        )
        assert any("ends in a gap" in reason for reason in summary["reasons"])
        assert summary["gaps"][-1][0] > summary["gaps"][0][1]  # Not the gap in which it joined.
    assert second["steps"] > first["steps"]


@pytest.mark.parametrize("damage", [b"{garbage}", b'{"type":"mark","time":1,"line":2}'])
@pytest.mark.system
def test_a_monitor_resumes_counting_after_a_damaged_last_line(srrw, any_broker, damage):
    srrw("deploy", write(**SMALL), "--broker", any_broker.url)
    port, log = free_port(), Path("run/events.jsonl")
    command = (
        "srrw",
        "monitor",
        "deployment",
        "--out=run",
        "--resume",
        "--metrics",
        port,
        "--json",
    )
    with started("node_daemon", "deployment/hosts/localhost/config"):
        with started(*command):
            wait_for(lambda: log.exists() and log.read_bytes().count(b"heard") > 500)
        log.write_bytes(log.read_bytes().rpartition(b"\n")[0] + b"\n" + damage + b"\n")
        numbers = [json.loads(line)["line"] for line in log.read_bytes().splitlines()[:-1]]
        with started(*command) as monitor:
            before = wait_for(lambda: metrics(port).get("srrw_visits_total"))
            wait_for(lambda: metrics(port)["srrw_visits_total"] > before)
            monitor.terminate()
            summary = outcome(monitor)
    assert json.loads(log.read_bytes().splitlines()[len(numbers) + 1])["line"] > numbers[-1]
    assert (summary["verdict"], "damaged" in summary["reasons"][0]) == ("inconclusive", True)


@pytest.mark.system
def test_a_monitor_that_is_stopped_before_its_last_step_is_inconclusive(srrw, any_broker):
    srrw("deploy", write(**SMALL), "--broker", any_broker.url)
    with (
        started("node_daemon", "deployment/hosts/localhost/config"),
        started("srrw", "monitor", "deployment", "--steps", 100_000, "--json") as monitor,
    ):
        line_with(monitor.stderr, "8 of 8")
        monitor.terminate()
        summary = outcome(monitor)
    assert (monitor.returncode, summary["verdict"]) == (3, "inconclusive")
    assert summary["reasons"] == [f"the run was stopped after {summary['steps']} of 100,000 steps"]


def test_inject_refuses_a_shock_above_the_deployments_cap(srrw):
    broker = f"--broker=mqtt://127.0.0.1:{free_port()}"
    srrw("deploy", write(**SMALL), broker, "--set=tokens.max_population=50", "--allow-faults")
    result = srrw("inject", "deployment", "shock", "to=51")
    assert (result.code, "above the cap of 50" in result.err) == (2, True)


def test_inject_says_when_the_nodes_will_not_obey(srrw, secured):
    with secured(), started("node_daemon", "out/hosts/a/config"):
        result = wait_for(
            lambda: (tried := srrw("inject", "out/operator", "shock", "to=0")).code != 3 and tried
        )
    assert (result.code, "--allow-faults" in result.err) == (2, True)


def test_a_node_is_ready_without_its_broker_and_healthy_only_with_it(secured):
    broker = secured()
    environment = os.environ | {"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "300000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(20)
        with started(
            "node_daemon", "out/hosts/b/config", "--health-file", "healthy", env=environment
        ) as node:
            line_with(node.stderr, "cannot reach")
            said = [systemd.recv(99) for _ in range(3)]
            assert said == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            assert not Path("healthy").exists()
            with broker:
                wait_for(Path("healthy").exists)


def test_a_refused_subscription_is_named(srrw):
    port = free_port()
    user = '{user: me, password: pw, permissions: {subscribe: {deny: "srrw.*.token.>"}}}'
    rules = f"authorization {{ users = [{user}] }}"
    Path("password").write_text("pw")
    srrw(
        "deploy",
        write(**SMALL),
        "--broker",
        f"mqtt://127.0.0.1:{port}",
        "--username=me",
        "--password-file=password",
    )
    with (
        nats_server("one", port, rules),
        started("node_daemon", "deployment/hosts/localhost/config") as node,
    ):
        assert "refused the subscription to srrw/" in node.communicate(timeout=30)[1]


@pytest.mark.system
@pytest.mark.timeout(400)
def test_tokens_outlive_one_server_of_a_cluster(srrw):
    ports, routes = [free_port() for _ in range(3)], [free_port() for _ in range(3)]
    peers = json.dumps([f"nats://127.0.0.1:{route}" for route in routes])
    urls = [f"--broker=mqtt://127.0.0.1:{port}" for port in ports]
    # A cluster confirms each message on several servers, which takes a longer slot.
    srrw("deploy", write(**SMALL), "--set=timing.slot_ms=150", *urls, "--out", "out")
    port = free_port()
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(
                nats_server(
                    f"n{n}",
                    ports[n],
                    f'cluster {{ name: c, listen: "127.0.0.1:{routes[n]}", routes: {peers} }}',
                )
            )
            for n in range(3)
        ]
        stack.enter_context(started("node_daemon", "out/hosts/localhost/config"))
        monitor = stack.enter_context(
            started("srrw", "monitor", "out/monitor", "--metrics", port, "--out=run", "--json")
        )

        def in_corridor_after(visits):
            now = metrics(port)
            busy = now.get("srrw_visits_total", 0) > visits + 400 and not now["srrw_nodes_missing"]
            return (
                busy
                and now["srrw_corridor_low"] <= now["srrw_population"] <= now["srrw_corridor_high"]
            )

        wait_for(lambda: in_corridor_after(0), seconds=60)
        servers[0].kill()
        visits = metrics(port)["srrw_visits_total"]
        wait_for(lambda: in_corridor_after(visits + 200), seconds=240)
        with Outsider(ports[2], "srrw/+/token/#") as outsider:
            wait_for(lambda: len(outsider.messages) > 50)
        monitor.terminate()
        summary = outcome(monitor)
    assert len(summary["gaps"]) >= 2


def test_a_monitor_keeps_the_certificate_of_its_deployment_and_needs_no_simulator(srrw):
    srrw("deploy", write(**SMALL | {"corridor": {"budget": 1e6}}), "--broker=mqtt://127.0.0.1:1")
    Path("numba.py").write_text("raise SystemExit('the monitor has imported numba')")
    with started("srrw", "monitor", "deployment", "--out=run") as monitor:
        line_with(monitor.stderr, "listening to run")
    terms = json.loads(Path("deployment/monitor/config/terms.json").read_text())
    assert (
        json.loads(Path("run/events.jsonl").read_text().splitlines()[0])["terms"] == terms["spec"]
    )
    assert terms["spec"]["simulated_mean"] > 0
