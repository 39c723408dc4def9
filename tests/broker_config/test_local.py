import socket
from pathlib import Path

import psutil
import pytest

from broker_config import local, mosquitto, nats
from tests.support.brokers import is_listening
from tests.support.tools import require


def test_a_broker_listens_on_loopback_only(broker):
    sockets = psutil.Process(broker.process.pid).net_connections()
    listening = {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}
    assert ("127.0.0.1", broker.port) in listening
    assert {address.ip for address in listening} == {"127.0.0.1"}


def test_a_free_port_is_one_that_outgoing_connections_do_not_get():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        assert probe.getsockname()[1] not in local.PORTS
    assert all(local.free_port() in local.PORTS for _ in range(20))


def test_without_a_free_port_a_broker_says_so(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(local, "PORTS", [taken.getsockname()[1]])
        with pytest.raises(local.StartError, match="no free port"):
            local.free_port()


async def test_a_taken_port_is_given_up_for_another(broker, tmp_path, monkeypatch):
    ports = iter([broker.port, local.free_port()])
    monkeypatch.setattr(local, "free_port", lambda: next(ports))
    async with local.LocalBroker(broker.kind, tmp_path) as second:
        assert second.port != broker.port


def test_nats_stands_in_for_mosquitto_and_no_broker_says_what_to_install(monkeypatch):
    monkeypatch.setattr(mosquitto, "find", lambda: None)
    assert local.choose(None) == "nats"
    monkeypatch.setattr(nats, "find", lambda: None)
    with pytest.raises(local.NotInstalledError, match="Install Mosquitto"):
        local.choose(None)


def pretend(monkeypatch, flavour, script):
    path = Path(flavour.__name__).absolute()
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    monkeypatch.setattr(flavour, "find", lambda: str(path))


async def test_a_broker_that_says_it_runs_before_it_listens_is_waited_for(monkeypatch, tmp_path):
    real = require(mosquitto.find(), "mosquitto")
    pretend(monkeypatch, mosquitto, f'echo "it is running"; sleep 0.3; exec {real} "$@"')
    async with local.LocalBroker("mosquitto", tmp_path) as broker:
        assert is_listening(broker.port)


async def test_a_restart_notices_that_its_port_was_taken(broker):
    broker.kill()
    with (
        socket.create_server(("127.0.0.1", broker.port)),
        pytest.raises(local.StartError, match="another program"),
    ):
        await broker.start()


async def test_nats_stands_in_for_a_mosquitto_that_cannot_read_its_config(monkeypatch, tmp_path):
    pretend(monkeypatch, mosquitto, "echo 'Error: Unable to open config file'; exit 3")
    broker = await local.start(None, tmp_path)
    broker.kill()
    assert broker.kind == "nats"
    with pytest.raises(local.StartError, match="Unable to open config"):
        await local.start("mosquitto", tmp_path)


@pytest.mark.parametrize(
    ("version", "has_key"), [("2.11.0", False), ("2.15.1", True), ("3.0.0", True)]
)
def test_only_a_nats_that_knows_the_limit_on_consumers_gets_it(monkeypatch, version, has_key):
    pretend(monkeypatch, nats, f"echo nats-server: v{version}")
    assert ("default_max_consumers" in nats.local_config(1)) == has_key
