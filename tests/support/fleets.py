import contextlib
import urllib.request
from pathlib import Path

from broker_config.local import free_port
from node_daemon.config import read_config
from node_daemon.runtime.state_file import StateFile
from tests.support.processes import started
from tests.support.scenarios import write
from tests.support.tools import wait_for

SMALL = {
    "graph": {"generator": "complete", "n": 8},
    "traps": {"7": 0.1},
    "policy": {"fork_age": 2, "fork_probability": 0.5},
    "timing": {"slot_ms": 20},
    "tokens": {"initial": 10},
    "corridor": {"budget": 0},
}
COUNTING = {
    "policy": {"name": "credit"},
    "tokens": {"initial": 10, "handover": "confirmed"},
    "corridor": {"low": 5, "high": 15, "budget": 0},
    "timing": {"slot_ms": 50},
    "payload": {"handler": "tests.support.handlers:training", "durable": True},
}
"""With `SMALL`, a model that counts its training steps."""


def metrics(port):
    with (
        contextlib.suppress(OSError),
        urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page,
    ):
        lines = [
            line.rpartition(" ") for line in page.read().decode().splitlines() if line[0] != "#"
        ]
        return {name: float(value) for name, _, value in lines}
    return {}


def deploy(srrw, *options, **tables):
    """On two hosts: `a` with the even nodes, and `b` with the odd ones."""
    hosts = "".join(f"[hosts.{name}]\naddress = '127.0.0.1'\nnodes = 'rest'\n" for name in "ab")
    Path("hosts.toml").write_text(f"port = {free_port()}\n{hosts}")
    result = srrw("deploy", write(**SMALL | tables), "--hosts", "hosts.toml", "--json", *options)
    assert result.code == 0, result.err
    return result.json


def host(name, folder="deployment", *, state=None, **options):
    config = Path(folder, "hosts", name, "config").absolute()
    return started("node_daemon", config, *["--state-dir", state] * bool(state), **options)


def saved_on(name):
    """What the nodes of a host have in their files, in the folder `state-NAME`."""
    configs = map(read_config, Path("deployment/hosts", name, "config").glob("node-*.json"))
    return [StateFile(Path(f"state-{name}"), config).read() for config in configs]


def saved_count(*hosts):
    return max(int.from_bytes(one.last or b"") for name in hosts for one in saved_on(name))


@contextlib.contextmanager
def monitoring(*options, patience_s=30, target="deployment", **popen):
    """The monitor's process, with `seen()` for its metrics, once it serves them."""
    port = free_port()
    command = ("monitor", target, "--out=run", "--resume", "--json", "--metrics", port)
    with started("srrw", *command, *options, **popen) as process:
        process.seen = lambda: metrics(port)
        wait_for(lambda: process.seen() or process.poll() is not None, patience_s)
        assert process.poll() is None, process.stderr.read()
        yield process


def status_when(srrw, condition):
    return wait_for(lambda: condition(status := srrw("status", "--json").json) and status)


def offline(status):
    return [node["node"] for node in status["nodes"] if not node["online"]]
