"""The generated broker, with TLS and access rules, on loopback."""

import asyncio
import ctypes.util
import datetime
import json
import os
import shutil
import signal
import ssl
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from paho.mqtt import client as paho

from broker_config import mosquitto
from broker_config.certificates import Authority
from broker_config.local import free_port
from node_daemon.mqtt.endpoint import Endpoint
from node_daemon.mqtt.failures import explain
from node_daemon.tasks import race
from srrw.deployment.monitor.metrics import Metrics
from srrw.engines.monitor.brokers import Brokers
from srrw.results.runlog.network import read_network
from tests.support.brokers import Outsider, deployed_broker, mosquitto_with
from tests.support.processes import line_with, started
from tests.support.scenarios import write
from tests.support.shell import sh
from tests.support.tools import require, wait_for

CONFIG = "out/hosts/here/config"


@pytest.fixture
def port(srrw):
    """Of a deployment of the path 1 - 2 - 3, in `out`."""
    port = free_port()
    Path("hosts.toml").write_text(
        f"port = {port}\n[hosts.here]\naddress = '127.0.0.1'\nnodes = 'rest'"
    )
    scenario = write(graph={"edges": [[1, 2], [2, 3]]}, traps={"3": 0.1}, policy={"fork_age": 2})
    assert srrw("deploy", scenario, "--hosts", "hosts.toml", "--out", "out", "--run", "r").code == 0
    return port


def node_says(*options, config=f"{CONFIG}/node-1.json"):
    with started("node_daemon", config, *options) as process:
        error = process.communicate(timeout=30)[1]
    assert "Traceback" not in error
    assert process.returncode in (2, 3)
    return error


@pytest.mark.parametrize("tls", [True, False])
def test_an_anonymous_client_is_refused(port, tls):
    client, answers = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client.on_connect = lambda client, data, flags, code, properties: answers.append(code)
    if tls:
        client.tls_set(f"{CONFIG}/authority.pem")
    with deployed_broker("out"):
        try:
            client.connect("127.0.0.1", port)
            wait_for(lambda: client.loop(0.1) != paho.MQTT_ERR_SUCCESS, seconds=10)
        except (ssl.SSLError, ConnectionResetError):
            pass
    assert answers == []


def test_a_node_reaches_its_neighbours_and_nothing_else(port):
    with deployed_broker("out"):
        one, two, three = (Outsider(port, "#", f"{CONFIG}/node-{n}") for n in (1, 2, 3))
        operator = Outsider(port, "#", "out/operator/operator")
        forbidden = [
            "token/3/1",
            "token/3/2",
            "token/2/3",
            "command/2",
            "fault",
            "inject",
            "regime",
            "roll",
            "report/2",
            "presence/2",
        ]
        for topic in [*forbidden, "token/2/1", "report/1"]:
            one.publish(f"srrw/r/{topic}", b"from 1")
        two.publish("srrw/r/token/3/2", b"from 2")
        operator.publish("srrw/r/token/1/2", b"from the operator")
        # The broker keeps each receiver's messages in order, so these come last.
        for number, node in enumerate((one, two, three), start=1):
            operator.publish(f"srrw/r/command/{number}", b"end")
            wait_for(lambda node=node: any(message.payload == b"end" for message in node.messages))
        wait_for(lambda: operator.messages)
        heard = []
        for client in (one, two, three, operator):
            with client:
                heard.append(
                    [(m.topic[7:], m.payload) for m in client.messages if m.payload != b"end"]
                )
    assert heard == [
        [],
        [("token/2/1", b"from 1")],
        [("token/3/2", b"from 2")],
        [("report/1", b"from 1")],
    ]


def reissue(days, name, addresses=None):
    """The same key, certified as if today were so many days away."""
    now = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days)
    Path("out/authority", f"{name}.pem").unlink()
    authority = Authority(Path("out/authority"), min(now, datetime.datetime.now(datetime.UTC)))
    authority._now = now
    return (authority.server(name, addresses) if addresses else authority.client(name)).certificate


def test_certificates_that_will_not_do_are_named(port):
    Authority(Path("other")).client("node-1")
    with deployed_broker("out"):
        assert "is not trusted" in node_says("--ca-file", "other/authority.pem")
        assert "is not trusted: Hostname mismatch" in node_says(
            "--broker", f"mqtts://localhost:{port}"
        )
        assert "refused this client's certificate" in node_says(
            "--cert-file=other/node-1.pem", "--key-file=other/node-1.key"
        )
        Path("old.pem").write_bytes(reissue(-4000, "node-1"))
        assert "refused this client's certificate: certificate expired" in node_says(
            "--cert-file=old.pem"
        )
        assert "belong to the certificate" in node_says("--key-file=other/node-1.key")
    Path("out/broker/config/broker.pem").write_bytes(reissue(-4000, "broker", ["127.0.0.1"]))
    with deployed_broker("out"):
        assert "has expired" in node_says()


def test_a_clock_before_the_certificates_start_is_named_and_waited_out(port):
    Path("out/broker/config/broker.pem").write_bytes(reissue(30, "broker", ["127.0.0.1"]))
    with deployed_broker("out"), started("node_daemon", CONFIG) as process:
        assert "Set this machine's clock" in line_with(process.stderr, "not valid yet")
        assert process.poll() is None


def test_a_rotated_key_is_refused_and_the_hosts_other_nodes_go_on(srrw, port):
    shutil.copytree(CONFIG, "stolen")
    # A renewal leaves the stolen certificate valid, so both must be revoked.
    later = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=3600)
    authority = Authority(Path("out/authority"))
    authority._now = later
    assert authority.client("node-1").certificate != Path("stolen/node-1.pem").read_bytes()
    written = srrw("deploy", "--out", "out", "--rotate", 1, "--json").json
    assert written["roll_out"] == ["here"]
    assert srrw("deploy", "--out", "out", "--json").json["roll_out"] == []
    assert Path("stolen/node-2.key").read_bytes() == Path(CONFIG, "node-2.key").read_bytes()
    with deployed_broker("out"), Outsider(port, "#", "out/operator/operator") as operator:
        assert "certificate revoked" in node_says(config="stolen/node-1.json")
        with started("node_daemon", "stolen") as others:
            assert "node '1'" in line_with(others.stderr, "rotated")
            with started("node_daemon", f"{CONFIG}/node-1.json"):
                wait_for(lambda: all(operator.bodies(f"report/{node}") for node in "123"))
            assert others.poll() is None


def test_an_authority_without_a_key_usage_is_trusted(port):
    """Mosquitto's manual makes one so. From 3.13 on, Python's default is to refuse it."""
    new = ("req", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")
    sh("openssl", *new, "-x509", "-subj", "/CN=ca", "-keyout", "ca.key", "-out", "ca.pem")
    sh("openssl", *new, "-subj", "/CN=localhost", "-keyout", "s.key", "-out", "s.csr")
    sh(
        "openssl",
        "x509",
        "-req",
        "-in",
        "s.csr",
        "-CA",
        "ca.pem",
        "-CAkey",
        "ca.key",
        "-out",
        "s.pem",
    )
    strict = (
        "import ssl; make = ssl.create_default_context\n"
        "def strict(**given):\n"
        "    context = make(**given)\n"
        "    context.verify_flags |= ssl.VERIFY_X509_STRICT\n"
        "    return context\n"
        "ssl.create_default_context = strict\n"
    )
    Path("sitecustomize.py").write_text(strict)
    config = json.loads(Path(CONFIG, "node-1.json").read_text())
    config["broker"] = {"urls": [f"mqtts://localhost:{port}"], "run": "r", "ca_file": "ca.pem"}
    Path("node.json").write_text(json.dumps(config))
    with (
        mosquitto_with(mosquitto.local_config(port) + "certfile s.pem\nkeyfile s.key\n"),
        started(
            "node_daemon", "node.json", "--health-file=up", env=os.environ | {"PYTHONPATH": "."}
        ) as node,
    ):
        wait_for(lambda: Path("up").exists() or node.poll() is not None)
        assert node.poll() is None, node.stderr.read()


def test_a_password_from_a_file_or_the_environment(srrw, monkeypatch):
    port = free_port()
    subprocess.run(
        [
            require(shutil.which("mosquitto_passwd"), "mosquitto"),
            "-b",
            "-c",
            "users",
            "me",
            "hunter2",
        ],
        check=True,
    )
    config = mosquitto.local_config(port).replace("allow_anonymous true", "password_file users")
    run = (
        "run",
        "--steps",
        20,
        "--broker",
        f"mqtt://127.0.0.1:{port}",
        "--topic-prefix",
        "lab/walks",
        "--json",
    )
    Path("password").write_text("hunter2\n")
    with mosquitto_with(config):
        monkeypatch.setenv("SRRW_MQTT_USERNAME", "me")
        monkeypatch.setenv("SRRW_MQTT_PASSWORD", "hunter3")
        wrong = srrw(*run)
        from_file = srrw(*run, "--password-file", "password")
        monkeypatch.setenv("SRRW_MQTT_PASSWORD", "hunter2")
        from_environment = srrw(*run)
    assert "refused the login" in wrong.json["error"]
    assert from_file.json["steps"] == from_environment.json["steps"] == 20
    written = [path.read_text() for path in Path("runs").rglob("*") if path.is_file()]
    assert "hunter" not in json.dumps([wrong, from_file, from_environment, written])


@pytest.mark.parametrize(("address", "is_accepted"), [("10.1.2.3", True), ("10.1.2.4", False)])
def test_mbedtls_takes_the_brokers_certificate_for_its_ip_address(address, is_accepted):
    library = ctypes.CDLL(require(ctypes.util.find_library("mbedx509"), "mbedTLS"))
    Authority(Path("keys")).server("broker", ["10.1.2.3"])
    broker, authority = (ctypes.create_string_buffer(4096) for _ in range(2))
    for chain, name in ((broker, b"keys/broker.pem"), (authority, b"keys/authority.pem")):
        library.mbedtls_x509_crt_init(chain)
        assert library.mbedtls_x509_crt_parse_file(chain, name) == 0
    flags = ctypes.byref(ctypes.c_uint32())
    arguments = broker, authority, None, address.encode(), flags, None, None
    assert (library.mbedtls_x509_crt_verify(*arguments) == 0) == is_accepted


@pytest.mark.parametrize(
    ("alert", "says", "is_final"),
    [
        (80, "alert 'internal error'", False),
        (70, "TLS 1.2", False),
        (40, "other ciphers", False),
        (42, "this client's certificate: bad certificate", True),
        (48, "this client's certificate: unknown ca", True),
    ],
)
def test_only_an_alert_about_a_certificate_is_blamed_on_it_and_final(alert, says, is_final):
    tls, incoming = ssl.create_default_context(), ssl.MemoryBIO()
    incoming.write(bytes([21, 3, 3, 0, 2, 2, alert]))
    with pytest.raises(ssl.SSLError) as raised:
        tls.wrap_bio(incoming, ssl.MemoryBIO(), server_hostname="a").do_handshake()
    text, final = explain(Endpoint("mqtts://a", "a", 8883, tls), raised.value)
    assert (says in text, final) == (True, is_final)


async def test_the_metrics_see_a_certificate_that_the_broker_took_while_connected(
    port, monkeypatch
):
    async def expiry_other_than(known):
        async with asyncio.timeout(20):
            while (expiry := metrics._validities.get("broker", (0, known))[1]) == known:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
        return expiry

    async def renew(broker):
        first = await expiry_other_than(None)
        await asyncio.to_thread(installed.write_bytes, reissue(-1000, "broker", ["127.0.0.1"]))
        broker.send_signal(signal.SIGHUP)
        return round((first - await expiry_other_than(first)) / 86400)

    monkeypatch.setattr("srrw.deployment.monitor.metrics.CERTIFICATES_EVERY_S", 0.1)
    network, metrics = read_network(Path("out/monitor/config")), Metrics()
    installed = Path("installed-broker", "broker.pem")
    monitor = SimpleNamespace(brokers=Brokers(network, "test", [], print))
    with deployed_broker("out") as broker:
        watching = metrics._watch_certificates(monitor, network)
        assert await race(monitor.brokers.run(), watching, renew(broker)) == 1000
