"""Brokers that are set up otherwise than ours."""

import json
import resource
import socket
from pathlib import Path

import pytest

from broker_config import mosquitto, nats
from broker_config.certificates import Authority
from broker_config.local import free_port
from node_daemon.mqtt import connection
from tests.support.brokers import Outsider, mosquitto_with, nats_server
from tests.support.fleets import SMALL, deploy, host, monitoring, offline, status_when
from tests.support.hosted import Hosted
from tests.support.processes import outcome, started
from tests.support.proxy import Tunnel
from tests.support.scenarios import populations, simulated, write
from tests.support.tools import require, wait_for


def stock(port, *lines):
    return mosquitto_with(
        "\n".join([f"listener {port} 127.0.0.1", "allow_anonymous true", *lines, ""])
    )


@pytest.mark.sampled(3)
@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_a_run_over_websockets_gives_the_simulators_result(srrw, broker_kind, scheme):
    port, plain = free_port(), free_port()
    Authority(Path("keys")).server("broker", ["127.0.0.1"])
    options = ["--ca-file=keys/authority.pem"] * (scheme == "wss")
    if broker_kind == "nats":
        tls = 'tls { cert_file: "keys/broker.pem", key_file: "keys/broker.key" }'
        extra = f'websocket {{ listen: "127.0.0.1:{port}", {tls if options else "no_tls: true"} }}'
        broker = nats_server("one", plain, extra)
    else:
        tls = "certfile keys/broker.pem\nkeyfile keys/broker.key\n" if options else ""
        listener = f"listener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n{tls}"
        broker = mosquitto_with(mosquitto.local_config(plain) + listener)
    tables = SMALL | {"steps": 30, "timing": {}}
    with broker:
        srrw("run", write(**tables), f"--broker={scheme}://127.0.0.1:{port}", "--out=out", *options)
        mistaken = srrw("run", write(**tables), f"--broker=ws://127.0.0.1:{plain}")
    assert populations("out") == simulated(**tables)[1]
    assert (mistaken.code, "cannot reach" in mistaken.err) == (3, True)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", ["http", "socks5"])
def test_a_run_through_a_proxy_gives_the_simulators_result(srrw, broker, kind):
    tables = SMALL | {"steps": 10, "timing": {}}
    with Tunnel(broker.port) as tunnel:
        options = "--broker=mqtt://broker.invalid", f"--proxy={kind}://127.0.0.1:{tunnel.port}"
        srrw("run", write(**tables), *options, "--out=out", "--no-report")
    assert populations("out") == simulated(**tables)[1]
    assert set(tunnel.asked) == {"broker.invalid:1883"}
    gone = srrw("run", write(**tables), *options)
    assert (gone.code, "(through the proxy 127.0.0.1:" in gone.err) == (3, True)


def test_a_bundle_behind_a_proxy_names_it_and_asks_for_its_package(srrw):
    deploy(srrw, "--broker=wss://broker.example/ws", "--proxy=socks5://gate:1080", "--alpn=mqtt")
    assert "pysocks" in Path("deployment/hosts/a/requirements.txt").read_text()
    config = next(Path("deployment/hosts/a/config").glob("*.json"))
    access = json.loads(config.read_text())["broker"]
    assert (access["proxy"], access["alpn"]) == ("socks5://gate:1080", "mqtt")
    assert "batching" not in access


@pytest.mark.parametrize("command", ["run", "deploy"])
@pytest.mark.parametrize(
    ("option", "says"),
    [
        ("--proxy=gate:1080", "socks5://HOST:PORT"),
        ("--proxy=http://me:secret@gate:3128", "without a login"),
        ("--alpn=mqtt", "uses no ALPN"),
        ("--proxy=http://gate:3128 --broker=mqtt://[::1]:1", "IPv6"),
    ],
)
def test_a_bad_proxy_or_protocol_is_refused(srrw, command, option, says):
    target = ["--target=compose"] * (command == "deploy")
    result = srrw(command, write(**SMALL), "--broker=mqtt://127.0.0.1:1", *option.split(), *target)
    assert (result.code, says in result.err, "secret" in result.err) == (2, True, False)


def test_a_broker_that_retains_nothing_is_named(srrw):
    with stock(port := free_port(), "retain_available false"):
        result = srrw("run", write(**SMALL), f"--broker=mqtt://127.0.0.1:{port}")
    assert (result.code, "retain_available true" in result.out + result.err) == (3, True)


@pytest.mark.parametrize("longest_s", [600, 10])
def test_a_run_keeps_to_a_brokers_longest_keepalive(srrw, longest_s):
    with stock(port := free_port(), f"max_keepalive {longest_s}"):
        url = f"--broker=mqtt://127.0.0.1:{port}"
        result = srrw("run", write(**SMALL | {"timing": {}}), url, "--steps=5", "--json")
    assert result.json["steps"] == 5


def test_a_silent_tls_port_is_named(srrw, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_TIMEOUT_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        result = srrw(
            "run", write(**SMALL), f"--broker=mqtts://127.0.0.1:{silent.getsockname()[1]}"
        )
    assert (result.code, "did not answer in time" in result.err) == (3, True)


@pytest.mark.system
def test_more_presences_than_a_stock_mosquitto_queues_are_all_heard(srrw):
    nodes, port = 1500, free_port()
    timing = {"timing": {"mode": "free", "slot_ms": 20}, "corridor": {"low": 1, "high": 9}}
    scenario = write(**SMALL | timing | {"graph": {"generator": "cycle", "n": nodes}})
    body = json.dumps({"version": 1, "run": "r", "body": {"online": True, "boot": "1"}})
    with stock(port), Outsider(port) as outsider:
        for node in range(nodes):
            sent = outsider.client.publish(f"srrw/r/presence/{node}", body, qos=1, retain=True)
        sent.wait_for_publish(20)
        status = srrw("status", scenario, f"--broker=mqtt://127.0.0.1:{port}", "--run=r", "--json")
    assert (len(status.json["nodes"]), offline(status.json)) == (nodes, [])


def test_access_rules_without_the_roll_call_keep_working(srrw):
    port = free_port()
    user = '{user: me, password: pw, permissions: {subscribe: {deny: "srrw.*.roll"}}}'
    rules = f"authorization {{ users = [{user}] }}"
    Path("password").write_text("pw")
    deploy(srrw, f"--broker=mqtt://127.0.0.1:{port}", "--username=me", "--password-file=password")
    with nats_server("one", port, rules), host("a"), host("b"):
        assert status_when(srrw, lambda status: not offline(status))["population"]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("limit", "says"), [(128, None), (40, "8 nodes need 78 open files")])
def test_a_small_run_needs_few_open_files(limit, says):
    def confine():
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))

    command = ("run", write(**SMALL), "--steps=5", "--processes=2", "--json", "--no-report")
    with started("srrw", *command, preexec_fn=confine) as process:
        result = outcome(process)
    assert says in result["error"] if says else result["steps"] == 5


def test_a_hub_watches_a_hundred_neighbours_on_nats(srrw):
    require(nats.find(), "nats")
    graph = {"edges": [[0, leaf] for leaf in range(1, 101)], "avoid_absent": True}
    tables = SMALL | {"graph": graph, "timing": {"mode": "free"}, "steps": 5}
    assert srrw("run", write(**tables), "--broker=nats", "--json").json["steps"] == 5


@pytest.mark.system
def test_a_broker_that_takes_eight_filters_at_a_time_serves_nodes_and_monitor(srrw, any_broker):
    graph = {"generator": "complete", "n": 12, "avoid_absent": True}
    with Hosted(any_broker.port) as hosted:
        deploy(srrw, "--broker", hosted.url, graph=graph, timing={"slot_ms": 100})
        with monitoring() as monitor:
            wait_for(lambda: monitor.seen()["srrw_nodes_missing"] == 12)
            with host("a"), host("b"):
                wait_for(lambda: monitor.seen()["srrw_nodes_missing"] == 0)
            monitor.terminate()
            assert "lost its connection" not in monitor.communicate()[1]


@pytest.mark.system
def test_reports_that_a_brokers_rate_drops_are_named_and_give_no_count(srrw, any_broker):
    deploy(srrw, "--broker", any_broker.url)
    with Hosted(any_broker.port, per_s=100) as hosted, host("a"), host("b"):
        status_when(srrw, lambda status: not offline(status))
        status = wait_for(
            lambda: (
                "dropped" in (said := srrw("status", "--json", "--broker", hosted.url)).out and said
            )
        ).json
        summary = srrw(
            "monitor", "deployment", "--steps=300", "--json", "--broker", hosted.url
        ).json
    assert status["population"] is None
    assert "limits a client's messages a second" in summary["reasons"][0]


@pytest.mark.sampled(2)
@pytest.mark.parametrize("mode", ["lockstep", "free"])
def test_a_run_does_not_start_a_node_that_is_online_already(srrw, any_broker, mode):
    deploy(srrw, "--broker", any_broker.url, "--run=r")
    run = "run", write(**SMALL | {"timing": {"mode": mode}}), "--broker", any_broker.url, "--run=r"
    with Outsider(any_broker.port, "srrw/r/presence/+") as outsider, host("a"):
        wait_for(lambda: len(outsider.messages) == 4)
        refused = srrw(*run, "--out=out")
        assert all(one["online"] for one in outsider.bodies("presence"))
    assert (refused.code, "'0', '2', '4', '6'" in refused.err) == (2, True)
    assert srrw(*run, "--out=out", "--steps=5", "--json").json["steps"] == 5
