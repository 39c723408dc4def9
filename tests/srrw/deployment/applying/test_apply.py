"""`srrw apply`, on real brokers and processes."""

import contextlib
import json
import shutil
import signal
from pathlib import Path

import pytest

from broker_config.local import free_port
from tests.support.brokers import Outsider, deployed_broker
from tests.support.fleets import deploy, host, monitoring, offline, status_when
from tests.support.processes import outcome, started
from tests.support.scenarios import write
from tests.support.tools import wait_for

RING = [[node, (node + 1) % 6] for node in range(6)]
FIXED = {
    "graph": {"edges": RING},
    "traps": {},
    "policy": {"fork_probability": 0},
    "tokens": {"initial": 12, "regenerate": False},
    "corridor": {"low": 10, "high": 14, "budget": 0},
    "timing": {"slot_ms": 25},
}
"""Only a loss changes this population."""


def apply(srrw, *options, **tables):
    scenario = [write(**FIXED | tables)] * bool(tables)
    result = srrw("apply", "deployment", *scenario, "--json", "--trial-steps=40", *options)
    assert "Traceback" not in result.err, result.err
    return result.json | {"code": result.code}


def well(srrw):
    return status_when(srrw, lambda status: status["ok"])


def files():
    return {path: path.read_bytes() for path in Path("deployment").rglob("*") if path.is_file()}


@contextlib.contextmanager
def installed(name, **options):
    """A host that runs from a copy of its bundle, as it was at the last roll-out."""
    if not Path("installed/hosts", name).exists():
        shutil.copytree(f"deployment/hosts/{name}/config", f"installed/hosts/{name}/config")
    with host(name, "installed", state=f"state-{name}", **options) as process:
        yield process
        process.terminate()
        assert process.wait(20) == 0, process.stderr.read()


def roll_out(name):
    shutil.rmtree(f"installed/hosts/{name}", ignore_errors=True)
    return installed(name)


@contextlib.contextmanager
def fleet(srrw, *options, per_host=False, **tables):
    """The hosts `a` and `b`, whose brokers run. The start node is on `a`."""
    if per_host:
        hosts = (
            f"[hosts.{at}]\naddress='127.0.0.1'\nport={free_port()}\nnodes='rest'\n" for at in "ab"
        )
        Path("hosts.toml").write_text(f"brokers = 'per-host'\n{''.join(hosts)}")
        assert srrw("deploy", write(**FIXED | tables), "--hosts=hosts.toml", *options).code == 0
    else:
        deploy(srrw, *options, **FIXED | tables)
    with contextlib.ExitStack() as stack:
        brokers = [
            stack.enter_context(deployed_broker("deployment", host=at))
            for at in ("ab" if per_host else [None])
        ]
        yield brokers


@contextlib.contextmanager
def both(srrw):
    with installed("b") as b:
        status_when(srrw, lambda status: "1" not in offline(status))
        with installed("a"):
            yield b


@pytest.mark.parametrize("per_host", [False, True])
@pytest.mark.system
def test_a_policy_an_edge_and_a_node_that_leaves_take_a_command_each_and_no_token(srrw, per_host):
    steps = [
        {"policy": {"fork_age": 5000}},
        {"graph": {"edges": [*RING, [0, 3], [1, 3]]}},
        {"graph": {"edges": [*RING[:4], [0, 3], [4, 0]]}},
    ]
    with fleet(srrw, "--allow-new-edges", per_host=per_host), both(srrw):
        shutil.copytree("deployment/monitor", "installed/monitor")
        with monitoring(target="installed/monitor") as monitor:
            assert well(srrw)["population"] == 12
            for tables in steps:
                result = apply(srrw, **tables)
                assert (result["outcome"], result["lost"]) == ("applied", 0), result
                assert not [one for one in result["warnings"] if "keep their rights" not in one]
                status = well(srrw)
                assert status["population"] == 12
                assert {node["rules"] for node in status["nodes"]} == {"current"}
            assert (len(status["nodes"]), status["unknown_nodes"]) == (5, [])
        with monitoring(target="installed/monitor") as monitor:
            wait_for(lambda: monitor.seen()["srrw_population"] == 12)
            seen = monitor.seen()
            monitor.terminate()
            summary = outcome(monitor)
    assert (seen["srrw_nodes_mismatched"], seen["srrw_nodes_missing"], summary["lost"]) == (0, 0, 0)
    assert len(list(Path("run").glob("revision-*"))) == 3
    first = wait_for(
        lambda: Path("run/summary.json").exists() and Path("run/summary.json").read_text()
    )
    assert "other rules" not in first
    assert srrw("deploy", "--json").json["changes"] == []


@pytest.mark.system
def test_a_change_that_breaks_the_corridor_is_undone_and_a_dry_run_does_nothing(srrw):
    tables = {"policy": {"name": "credit"}, "corridor": {"low": 5, "high": 30, "budget": 0}}
    with fleet(srrw, "--no-monitor", **tables), both(srrw):
        before, runaway = files(), {"policy": {"fork_age": 1, "fork_probability": 0.1}}
        planned = apply(srrw, "--dry-run", **tables | runaway)
        assert (planned["outcome"], planned["code"], files()) == ("planned", 0, before)
        assert "other rules for 6 nodes" in planned["changes"]
        result = apply(srrw, **tables | runaway)
        assert (result["outcome"], result["code"]) == ("undone", 1)
        assert "the population" in result["reasons"][0]
        assert {node["rules"] for node in well(srrw)["nodes"]} == {"current"}
    assert files() == before


@pytest.mark.parametrize("per_host", [False, True])
@pytest.mark.system
def test_a_host_that_was_away_catches_up_and_a_restart_keeps_the_rules(srrw, per_host):
    tokens = {"tokens": FIXED["tokens"] | {"handover": "confirmed"}}
    with fleet(srrw, "--no-monitor", per_host=per_host, **tokens) as brokers, installed("a"):
        with installed("b"):
            well(srrw)
        if per_host:
            brokers[1].kill()
        result = apply(srrw, **tokens, policy={"fork_age": 5000})
        assert (result["outcome"], result["away"]) == ("applied", ["1", "3", "5"])
        assert ("not tried" in " ".join(result["warnings"])) == per_host
        again = deployed_broker("deployment", host="b") if per_host else contextlib.nullcontext()
        with again, installed("b"):
            assert well(srrw)["population"] == 12
    with contextlib.ExitStack() as stack:
        for name in "ab" if per_host else [None]:  # These retain nothing.
            stack.enter_context(deployed_broker("deployment", host=name))
        with installed("a"), installed("b"):
            assert {node["rules"] for node in well(srrw)["nodes"]} == {"current"}
        srrw("deploy", "--set=policy.fork_age=6000")
        with roll_out("a"), roll_out("b"):
            assert {node["rules"] for node in well(srrw)["nodes"]} == {"current"}


@pytest.mark.system
def test_nodes_that_do_not_confirm_and_an_interrupt_each_undo_it(srrw, monkeypatch):
    monkeypatch.setattr("srrw.deployment.applying.rollout.CONFIRM_S", 2)
    with fleet(srrw, "--no-monitor", "--run=r"), both(srrw):
        port = json.loads(Path("deployment/deployment.json").read_text())["layout"]["port"]
        with Outsider(port, "srrw/r/presence/+", "deployment/operator/operator") as outsider:
            slow = "--set=policy.fork_age=5000", "--trial-steps=99999", "--json"
            with started("srrw", "apply", "deployment", *slow) as process:
                wait_for(
                    lambda: len({one["rules"] for one in outsider.bodies("presence")}) == 12, 60
                )
                process.send_signal(signal.SIGINT)
                assert "interrupted" in outcome(process)["reasons"][0]
        assert well(srrw)["population"] == 12
        monkeypatch.setattr("srrw.deployment.applying.sending.Revise", lambda *fields: {})
        result = apply(srrw, policy={"fork_age": 5000})
        assert (result["outcome"], "did not confirm" in result["reasons"][0]) == ("undone", True)


@pytest.mark.system
def test_a_new_node_needs_only_its_host_and_the_broker(srrw):
    tables = {"tokens": FIXED["tokens"] | {"handover": "confirmed"}}
    with contextlib.ExitStack() as stack:
        (broker,) = stack.enter_context(fleet(srrw, "--no-monitor", **tables))
        stack.enter_context(both(srrw))
        well(srrw)
        with Path("hosts.toml").open("a") as file:
            file.write("[hosts.c]\naddress = '127.0.0.1'\nnodes = [6]")
        waiting = apply(
            srrw, "--hosts=hosts.toml", **tables, graph={"edges": [*RING, [6, 0], [6, 1]]}
        )
        assert (waiting["outcome"], waiting["code"]) == ("waiting", 3)
        assert waiting["needs"] == {"a": ["its broker's access rules"], "c": ["the node '6'"]}
        assert waiting["next"][0].endswith("--limit a,c")
        broker.kill()
        stack.enter_context(deployed_broker("deployment"))
        stack.enter_context(installed("c"))
        status_when(srrw, lambda status: not offline(status))
        result = apply(srrw)
        assert (result["outcome"], result["trial_steps"]) == ("applied", 40), result
        assert len(well(srrw)["nodes"]) == 7


@pytest.mark.system
def test_what_needs_a_roll_out_is_refused_with_its_hosts_and_nothing_changes(srrw):
    Path("mine.py").write_text("def work(call):\n    return b''")
    tables = {"payload": {"handler": "mine:work"}}
    with fleet(srrw, "--no-monitor", **tables), both(srrw):
        well(srrw)
        before = files()
        for changed, says in (
            ({"timing": {"slot_ms": 30}}, "timing.slot_ms needs a roll-out of the hosts 'a', 'b'"),
            ({"policy": {"name": "tests.support.policies:Plain"}}, "new code"),
        ):
            result = apply(srrw, **tables | changed)
            assert (result["code"], says in result["error"]) == (2, True), result
        Path("mine.py").write_text("def work(call):\n    return b'other'")
        assert "new code" in apply(srrw, **tables)["error"]
    assert files() == before


def test_only_the_operator_may_send_rules_even_where_any_edge_is_allowed(srrw):
    with fleet(srrw, "--allow-new-edges", "--run=r"):
        port = json.loads(Path("deployment/deployment.json").read_text())["layout"]["port"]
        keys = "hosts/a/config/node-0", "monitor/config/monitor", "operator/operator"
        with contextlib.ExitStack() as stack:
            node, monitor, operator = (
                stack.enter_context(Outsider(port, "#", f"deployment/{one}")) for one in keys
            )
            for name, sender in (("node", node), ("monitor", monitor), ("operator", operator)):
                for topic in ("command/0", "terms", "token/0/1"):
                    sender.publish(f"srrw/r/{topic}", name.encode())
            wait_for(lambda: node.messages and monitor.messages)
    assert [one.payload for one in (*node.messages, *monitor.messages)] == [b"operator"] * 2
