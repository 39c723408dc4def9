"""A deployment with a microcontroller, for which MicroPython's Unix port stands in."""

import subprocess
from pathlib import Path

import pytest

from broker_config.local import free_port
from tests.support.boards import micropython
from tests.support.brokers import deployed_broker
from tests.support.fleets import SMALL, host, monitoring
from tests.support.scenarios import write
from tests.support.tools import wait_for

GUARDED = SMALL | {"policy": {"name": "credit", "guard": True}, "corridor": {"low": 5, "high": 15}}
BOARD = "[hosts.sensor]\nboard = 'micropython'\naddress = '127.0.0.1'\nnodes = [0]\n"
PI = "[hosts.pi]\naddress = '127.0.0.1'\nnodes = 'rest'\n"


def deploy(srrw, hosts=BOARD + PI, *options, **tables):
    Path("hosts.toml").write_text(hosts)
    return srrw("deploy", write(**GUARDED | tables), "--hosts=hosts.toml", "--json", *options)


@pytest.mark.system
def test_a_board_joins_over_tls_and_comes_back_after_the_broker(srrw):
    deploy(srrw, f"port = {free_port()}\n{BOARD}{PI}")
    with (
        host("pi"),
        subprocess.Popen([*micropython(), "main.py"], cwd="deployment/boards/sensor") as node,
    ):
        try:
            for _ in range(2):
                with deployed_broker("deployment"), monitoring() as monitor:
                    wait_for(lambda: srrw("status").code == 0, 60)
                    assert monitor.seen()['srrw_node_online{node="0"}'] == 1
                    assert monitor.seen()["srrw_rejected_total"] == 0
            assert node.poll() is None
        finally:
            node.kill()


def test_a_board_has_a_folder_and_no_place_in_the_playbook(srrw):
    written = deploy(srrw).json
    assert "boards/sensor" in written["bundles"]
    assert {path.name for path in Path("deployment/boards/sensor").iterdir()} == {
        *("main.py", "mqtt.py", "rules.py", "config.json"),
        *("authority.pem", "node-0.pem", "node-0.key"),
    }
    assert "sensor" not in Path("deployment/ansible/inventory.yml").read_text()
    assert deploy(srrw, BOARD + PI, "--rotate=sensor").json["roll_out"] == ["pi", "sensor"]


@pytest.mark.parametrize(
    ("hosts", "options", "said"),
    [
        (BOARD.replace("[0]", "[0, 1]") + PI, [], "runs one node"),
        (f"monitor = 'sensor'\n{BOARD}{PI}", [], "no broker and no monitor"),
        (f"brokers = 'per-host'\n{BOARD}{PI}", [], 'brokers = "one"'),
        (BOARD + PI, ["--target=compose"], "--target systemd"),
        (BOARD + PI, ["--set=policy.name=census"], "not census"),
        (BOARD + PI, ["--set=tokens.handover=confirmed"], "confirmed hand-overs"),
        (BOARD + PI, ["--broker=ws://127.0.0.1:1"], "no WebSockets"),
        (BOARD.replace("address = '127.0.0.1'", "") + PI, [], "a broker on loopback"),
    ],
)
def test_what_a_board_cannot_do_is_refused(srrw, hosts, options, said):
    result = deploy(srrw, hosts, *options)
    assert (result.code, said in result.err) == (2, True), result.err
    assert not Path("deployment").exists()
