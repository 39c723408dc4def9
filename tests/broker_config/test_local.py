import psutil
import pytest

from broker_config import local, mosquitto, nats


def test_a_broker_listens_on_loopback_only(broker):
    sockets = psutil.Process(broker.process.pid).net_connections()
    listening = {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}
    assert ("127.0.0.1", broker.port) in listening
    assert {address.ip for address in listening} == {"127.0.0.1"}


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
