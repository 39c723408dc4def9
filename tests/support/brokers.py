import asyncio
import contextlib
import json
import re
import shutil
import socket
import subprocess
import threading
from collections import Counter
from pathlib import Path

from paho.mqtt import client as paho

from broker_config import mosquitto, nats
from broker_config.local import LocalBroker, choose
from tests.support.tools import require, wait_for


@contextlib.contextmanager
def running_broker(kind, folder):
    (folder / "broker").mkdir()
    broker = LocalBroker(choose(kind), folder / "broker")
    asyncio.run(broker.__aenter__())
    try:
        yield broker
    finally:
        broker.kill()


class Outsider:
    """A plain paho client that shares no code with srrw."""

    def __init__(self, port, topic=None, identity=None, address="127.0.0.1"):
        """`identity` is the path of a certificate and its key, without the suffix."""
        self.messages = []
        ready = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda client, data, message: self.messages.append(message)
        self.client.on_subscribe = lambda *arguments: ready.set()
        self.client.on_connect = lambda client, *rest: client.subscribe(topic or "nothing")
        if identity:
            authority = str(Path(identity).with_name("authority.pem"))
            self.client.tls_set(authority, f"{identity}.pem", f"{identity}.key")
        self.client.connect(address, port)
        self.client.loop_start()
        assert ready.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, topic, payload, retain=False):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload)
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)

    def bodies(self, part):
        found = [message for message in list(self.messages) if part in message.topic]
        return [json.loads(message.payload)["body"] for message in found if message.payload]


@contextlib.contextmanager
def serving(command, ready_mark, log):
    """A server that is started by hand, from the moment at which its log has the mark."""
    with open(log, "wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:  # noqa: PTH123
        try:
            wait_for(lambda: ready_mark in Path(log).read_text() or process.poll() is not None)
            assert process.poll() is None, Path(log).read_text()
            yield process
        finally:
            process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def _mosquitto(command, config, log="mosquitto.log"):
    with serving(command, mosquitto.READY_MARK, log) as process:
        for port in re.findall(r"(?m)^listener (\d+)", config):
            wait_for(lambda port=port: is_listening(int(port)))
        yield process


def mosquitto_with(config):
    Path("mosquitto.conf").write_text(config.replace("user root\n", "") + "user root\n")
    return _mosquitto([require(mosquitto.find(), "mosquitto"), "-c", "mosquitto.conf"], config)


def deployed_broker(folder, namespace=None, host=None):
    """A broker's bundle, installed in a folder of the test's, and started by its own script."""
    require(mosquitto.find(), "mosquitto")
    installed = Path(f"installed-broker{host or ''}").absolute()
    bundle = Path(folder, f"brokers/{host}" if host else "broker")
    shutil.copytree(bundle / "config", installed, dirs_exist_ok=True)
    for path in installed.glob("*.conf"):
        config = path.read_text().replace("/etc/srrw/broker", str(installed))
        path.write_text(f"{config}user root\n")
    command, log = ["sh", installed / "start.sh"], f"mosquitto{host or ''}.log"
    if namespace:
        return serving(["ip", "netns", "exec", namespace, *command], mosquitto.READY_MARK, log)
    return _mosquitto(command, config, log)


def nats_server(name, port, extra=""):
    Path(f"{name}.conf").write_text(
        nats.local_config(port)
        .replace("server_name: srrw", f"server_name: {name}")
        .replace("dir: store", f"dir: {name}")
        + extra
    )
    return serving([nats.find(), "-c", f"{name}.conf"], nats.READY_MARK, f"{name}.log")


def own_count(reports):
    """The ledger of a run in which no token is left, straight from the reports' JSON."""
    unique = {(report["traffic"][0], report["sequence"]): report for report in reports}.values()
    visits = [visit for report in unique for visit in report.get("visits", [])]
    outcomes = Counter(outcome for _, _, _, _, outcome, _ in visits)
    removed = {token for report in unique for token in report.get("removed", [])}
    tokens = {visit[1] for visit in visits} | {move[0] for visit in visits for move in visit[5]}
    return {
        "forks": outcomes["fork"],
        "deaths": outcomes["death"],
        "removed": len(removed),
        "lost": len(tokens - removed) - outcomes["death"] - outcomes["termination"],
        "final_population": 0,
    }
