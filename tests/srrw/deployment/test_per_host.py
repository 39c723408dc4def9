"""Deployments with a broker on each host, on loopback."""

import contextlib
import json
import math
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from broker_config.local import free_port
from tests.support.brokers import Outsider, deployed_broker
from tests.support.fleets import COUNTING, SMALL, host, monitoring, saved_count, status_when
from tests.support.processes import outcome
from tests.support.scenarios import HYSTERESIS, write
from tests.support.tools import ROOT, require, wait_for

PATH = {"graph": {"edges": [[1, 2], [2, 3], [3, 4]]}, "traps": {}, "policy": {"fork_age": 2}}
PER_HOST = "brokers = 'per-host'\n"


def on_loopback(**nodes):
    ports = {name: free_port() for name in nodes}
    tables = (
        f"[hosts.{name}]\naddress = '127.0.0.1'\nport = {ports[name]}\nnodes = {own!r}\n"
        for name, own in nodes.items()
    )
    return PER_HOST + "".join(tables), ports


def deploy(srrw, hosts, *options, **tables):
    Path("hosts.toml").write_text(hosts)
    return srrw("deploy", write(**PATH | tables), "--hosts=hosts.toml", "--json", *options)


def read(path):
    return json.loads(Path("deployment", path).read_text())


def test_a_node_reaches_its_own_broker_without_a_network_and_its_neighbours_over_it(srrw):
    hosts = "monitor = 'hub'\n[hosts.hub]\n[hosts.a]\nnodes = [1, 2]\n[hosts.b]\nnodes = [3, 4]\n"
    written = deploy(srrw, PER_HOST + hosts).json
    one, two = (read(f"hosts/a/config/node-{n}.json") for n in (1, 2))
    assert two["broker"]["urls"] == ["mqtts://127.0.0.1:8883"]
    assert (one["peers"], two["peers"]) == ({}, {"3": "mqtts://b:8883"})
    assert read("operator/network.json")["hosts"]["b"] == {
        "url": "mqtts://b:8883",
        "nodes": ["3", "4"],
    }
    inventory = yaml.safe_load(Path("deployment/ansible/inventory.yml").read_text())["srrw"][
        "hosts"
    ]
    bundles = {name: own["srrw_bundles"] for name, own in inventory.items()}
    assert bundles == {"hub": ["monitor"]} | {n: [f"brokers/{n}", f"hosts/{n}"] for n in "ab"}
    assert len({path.read_bytes() for path in Path("deployment/brokers").rglob("*.key")}) == 2
    assert any("confirmed" in warning for warning in written["warnings"])


def test_compose_gives_each_host_a_broker_with_a_port_of_its_own(srrw):
    hosts = "[hosts.'Pi 1']\nnodes = [1, 2]\n[hosts.b]\nnodes = [3, 4]\n"
    assert deploy(srrw, PER_HOST + hosts, "--target=compose").code == 0
    services = yaml.safe_load(Path("deployment/compose.yaml").read_text())["services"]
    brokers = {name: one["ports"] for name, one in services.items() if name.startswith("broker")}
    assert list(brokers.values()) == [["127.0.0.1:8883:8883"], ["127.0.0.1:8884:8883"]]
    assert list(services["nodes-b"]["depends_on"]) == ["broker-b"]
    assert "depends_on" not in services["monitor"]
    assert read("hosts/b/config/node-3.json")["peers"] == {
        "2": f"mqtts://{next(iter(brokers))}:8883"
    }
    assert read("operator/network.json")["hosts"]["b"]["url"] == "mqtts://127.0.0.1:8884"
    program = require(shutil.which("docker-compose"), "docker-compose")
    subprocess.run([program, "-f", "deployment/compose.yaml", "config", "--quiet"], check=True)


BOTH = "[hosts.a]\nnodes = [1, 2]\n{}\n[hosts.b]\nnodes = [3, 4]\n{}\n"


@pytest.mark.parametrize(
    ("hosts", "options", "words"),
    [
        (PER_HOST + BOTH.format("address = 'PI'", "address = 'pi'"), [], "another address or port"),
        (
            PER_HOST + BOTH.format("address = 'localhost'", "address = '127.0.0.1'"),
            [],
            "both listen",
        ),
        (PER_HOST + BOTH.format("port = 8884", ""), ["--target=compose"], "both listen"),
        (PER_HOST + BOTH.format("address = '127.0.0.1'", ""), [], "cannot reach the broker of 'a'"),
        (PER_HOST + BOTH.format("", "[hosts.c]"), [], "hosts.c has no nodes"),
        (f"broker = 'a'\n{PER_HOST}{BOTH.format('', '')}", [], "write monitor in place of broker"),
        (PER_HOST + BOTH.format("", ""), ["--broker=mqtt://127.0.0.1:1"], "Leave out that key"),
        (BOTH.format("port = 9000", ""), [], "hosts.a.port is for a host's own broker"),
    ],
)
def test_a_layout_that_cannot_work_is_refused_and_nothing_is_written(srrw, hosts, options, words):
    result = deploy(srrw, hosts, *options)
    assert (result.code, words in result.err, Path("deployment").exists()) == (2, True, False)


def test_a_policy_with_the_monitors_regime_is_said_to_have_a_centre(srrw):
    tables = {"policy": HYSTERESIS, "corridor": {"low": 5, "high": 9}}
    assert "still has a centre" in deploy(srrw, PER_HOST + BOTH.format("", ""), **tables).err


def test_at_another_hosts_broker_a_node_reaches_its_neighbour_and_nothing_else(srrw):
    hosts, ports = on_loopback(a=[1, 2], b=[3, 4])
    deploy(srrw, hosts, "--run=r")
    identities = [f"deployment/hosts/{'aabb'[n - 1]}/config/node-{n}" for n in (1, 2, 3, 4)]
    with deployed_broker("deployment", host="b"), contextlib.ExitStack() as stack:
        one, two, three, four, _ = clients = [
            stack.enter_context(Outsider(ports["b"], "#", identity))
            for identity in (*identities, "deployment/operator/operator")
        ]
        for sender, client in enumerate((one, two), start=1):
            topics = [f"{channel}/{to}/{sender}" for channel in ("token", "receipt") for to in "34"]
            topics += (f"{channel}/{sender}" for channel in ("report", "presence", "reply", "mark"))
            for topic in [*topics, "token/3/4", "token/1/2", "command/3", "regime"]:
                client.publish(f"srrw/r/{topic}", b"")
        for topic in ("presence/4", "token/2/3", "report/3", "presence/3"):
            (four if topic.endswith("4") else three).publish(f"srrw/r/{topic}", b"")
        wait_for(
            lambda: all(
                c.messages[-1:] and c.messages[-1].topic.endswith("presence/3") for c in clients[1:]
            )
        )
    assert [[message.topic[7:] for message in client.messages] for client in clients] == [
        [],
        ["presence/3"],
        ["token/3/2", "receipt/3/2", "presence/4", "presence/3"],
        ["presence/4", "presence/3"],
        ["presence/4", "report/3", "presence/3"],
    ]


@pytest.mark.system
def test_a_deployment_moves_over_with_its_identities_and_its_work(srrw):
    def keys():
        return {path.name: path.read_bytes() for path in Path("deployment/hosts").rglob("*.key")}

    Path("mine.py").write_text((ROOT / "tests/support/handlers.py").read_text())
    tables = SMALL | COUNTING | {"payload": {"handler": "mine:training", "durable": True}}
    after, _ = on_loopback(a="rest", b="rest")
    before = "".join(f"[hosts.{name}]\naddress = '127.0.0.1'\nnodes = 'rest'\n" for name in "ab")
    first = deploy(srrw, f"port = {free_port()}\n{before}", **tables).json
    with (
        deployed_broker("deployment"),
        host("a", state="state-a") as a,
        host("b", state="state-b") as b,
    ):
        status_when(srrw, lambda status: status["measurements"].get("count", 0) > 100)
        for daemon in (a, b):
            daemon.terminate()
            daemon.wait(20)
    count, old_keys = saved_count("a", "b"), keys()
    Path("hosts.toml").write_text(after)
    second = srrw("deploy", "--hosts=hosts.toml", "--json").json
    assert (second["run"], keys(), second["roll_out"]) == (first["run"], old_keys, ["a", "b"])
    assert "brokers: one -> per-host" in second["changes"]
    assert not Path("deployment/broker").exists()
    with (
        deployed_broker("deployment", host="a"),
        deployed_broker("deployment", host="b") as broker,
        monitoring() as monitor,
        host("a", state="state-a"),
        host("b", state="state-b"),
    ):
        status = status_when(srrw, lambda status: status["ok"] and status["measurements"])
        assert status["measurements"]["count"] > count
        wait_for(lambda: monitor.seen()["srrw_population"] > 0)
        broker.kill()
        seen = wait_for(lambda: (seen := monitor.seen())["srrw_hosts_hidden"] == 1 and seen)
        assert math.isnan(seen["srrw_population"])
        assert [math.isnan(seen[f'srrw_node_online{{node="{n}"}}']) for n in "01"] == [False, True]
        monitor.terminate()
        assert outcome(monitor)["rejected"] == 0


def test_a_hosts_broker_cannot_speak_for_the_nodes_of_another(srrw):
    hosts, ports = on_loopback(a=[1, 2], b=[3, 4])
    deploy(srrw, hosts, "--run=r")
    with Path("deployment/brokers/b/config/access.rules").open("a") as rules:
        rules.write("\nuser node-3\ntopic write srrw/r/presence/+\n")
    body = json.dumps({"version": 1, "run": "r", "body": {"online": True, "boot": "x"}}).encode()
    with (
        deployed_broker("deployment", host="a"),
        deployed_broker("deployment", host="b"),
        Outsider(ports["b"], None, "deployment/hosts/b/config/node-3") as thief,
    ):
        for node in "14":
            thief.publish(f"srrw/r/presence/{node}", body, retain=True)
        nodes = srrw("status", "deployment/operator", "--json").json["nodes"]
    assert [node["online"] for node in nodes] == [False, False, False, True]
