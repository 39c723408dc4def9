"""Real daemons on real brokers."""

import asyncio
import contextlib
import subprocess
import sys
from pathlib import Path

import msgspec
import psutil
import pytest

from controller_policies import Wac
from node_daemon.config import BrokerAccess, Free, Lockstep, NodeConfig, Rules
from tests.support.brokers import Outsider
from tests.support.processes import started
from tests.support.proxy import Proxy
from tests.support.tools import wait_for

FREE = Free(10, pace="clock")


@contextlib.contextmanager
def daemon(*urls, allow_faults=False, timing=FREE):
    rules = Rules("a", (("b", 1.0),), 1e-12, None, Wac(fork=()), seed=1)
    config = NodeConfig(
        rules=rules, timing=timing, broker=BrokerAccess(urls, "r"), allow_faults=allow_faults
    )
    Path("a.json").write_bytes(msgspec.json.encode(config))
    with started("node_daemon", "a.json") as process:
        yield process


def envelope(body, **changes):
    return {"version": 1, "run": "r", "body": body} | changes


def is_online(outsider):
    return [presence["online"] for presence in outsider.bodies("/presence/")][-1:] == [True]


def passes_a_token(outsider, token):
    wait_for(lambda: is_online(outsider))
    outsider.publish("srrw/r/token/a/b", envelope({"token": token, "visit": 0}))
    return wait_for(lambda: {"token": token, "visit": 1} in outsider.bodies("/token/b/a"))


def test_the_node_loads_no_numerics():
    code = "import sys, node_daemon.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "msgspec" in loaded
    assert not {"numpy", "networkx", "scipy", "srrw", "typer", "rich"} & set(loaded)


def test_a_daemon_is_small_and_says_goodbye(any_broker):
    # Python itself takes megabytes more in one version than in another.
    code = "import aiomqtt, msgspec, psutil; print(psutil.Process().memory_info().rss)"
    libraries = int(subprocess.check_output([sys.executable, "-c", code]))
    with Outsider(any_broker.port, "srrw/r/#") as outsider, daemon(any_broker.url) as process:
        assert passes_a_token(outsider, 4)
        assert psutil.Process(process.pid).memory_info().rss < 1.2 * libraries
        process.terminate()
        assert process.wait(10) == 0
        wait_for(lambda: not is_online(outsider))


def test_a_killed_daemon_leaves_its_will_retained(broker):
    with Outsider(broker.port, "srrw/r/#") as outsider, daemon(broker.url) as process:
        wait_for(lambda: is_online(outsider))
        process.kill()
        wait_for(lambda: not is_online(outsider))
    with Outsider(broker.port, "srrw/r/#") as latecomer:
        assert wait_for(lambda: latecomer.bodies("/presence/a"))[-1]["online"] is False


def test_a_daemon_waits_for_its_broker_and_survives_a_restart(broker):
    broker.kill()
    with daemon(broker.url) as process:
        assert "cannot reach the broker" in process.stderr.readline()
        for token in (4, 8):
            asyncio.run(broker.start())
            with Outsider(broker.port, "srrw/r/#") as outsider:
                assert passes_a_token(outsider, token)
            broker.kill()


def test_bad_messages_are_counted_and_the_daemon_goes_on(any_broker):
    token = {"token": 40, "visit": 0}
    with (
        Outsider(any_broker.port, "srrw/r/+/+") as reports,
        Outsider(any_broker.port, "srrw/r/token/b/a") as sent,
    ):
        reports.publish("srrw/r/token/a/b", envelope(token), retain=True)
        with daemon(any_broker.url) as process:
            wait_for(lambda: is_online(reports))
            for payload in [b"\x00garbage"] * 100 + [
                b" " * 1_000_001,
                envelope(token, run="other"),
                envelope(token, version=9),
            ]:
                reports.publish("srrw/r/token/a/b", payload)
            reports.publish("srrw/r/token/a/stranger", envelope(token))
            reports.publish("srrw/r/command/a", envelope({"type": "insert", "tokens": [43]}))
            reports.publish("srrw/r/token/a/b", envelope({"token": 4, "visit": 0}))
            assert wait_for(lambda: sent.bodies("token")) == [{"token": 4, "visit": 1}]
            assert wait_for(lambda: reports.bodies("/report/"))[0]["traffic"][3] == 106
            process.terminate()
            lines = process.communicate(timeout=10)[1].splitlines()
    assert len(lines) == 7  # One for each reason.


def test_a_daemon_that_allows_faults_obeys_them(any_broker):
    with (
        Outsider(any_broker.port, "srrw/r/#") as outsider,
        daemon(any_broker.url, allow_faults=True),
    ):
        wait_for(lambda: is_online(outsider))
        outsider.publish("srrw/r/command/a", envelope({"type": "crash", "slots": 30}))
        wait_for(lambda: len({presence["boot"] for presence in outsider.bodies("/presence/")}) == 2)
        assert [presence["online"] for presence in outsider.bodies("/presence/")] == [
            True,
            False,
            True,
        ]
        assert passes_a_token(outsider, 4)


def test_an_unconfirmed_report_is_sent_again_and_an_unconfirmed_token_is_not(any_broker):
    with (
        Outsider(any_broker.port, "srrw/r/#") as outsider,
        Proxy(any_broker.port) as link,
        daemon(link.url),
    ):
        assert passes_a_token(outsider, 4)
        link.swallowed = b""
        outsider.publish("srrw/r/token/a/b", envelope({"token": 8, "visit": 0}))
        wait_for(lambda: b"report/a" in link.swallowed and b"token/b/a" in link.swallowed)
        outsider.messages.clear()
        link.cut()
        assert passes_a_token(outsider, 12)  # It leaves after all that was waiting.
        reported = [visit[1] for body in outsider.bodies("/report/") for visit in body["visits"]]
        sent = [body["token"] for body in outsider.bodies("/token/b/a")]
    assert ([token for token in reported if token != 4], sent) == ([8, 12], [12])


@pytest.mark.parametrize("allow_faults", [False, True])
def test_a_lockstep_daemon_crashes_on_an_order_only_if_it_allows_faults(any_broker, allow_faults):
    def tick(step, **order):
        body = {"step": step, "regime": "in", "orders": [{"node": "a", **order}]}
        outsider.publish("srrw/r/tick/a", envelope(body))

    with (
        Outsider(any_broker.port, "srrw/r/#") as outsider,
        daemon(any_broker.url, allow_faults=allow_faults, timing=Lockstep()),
    ):
        wait_for(lambda: is_online(outsider))
        tick(0, create=[4])
        tick(1, crash=True)
        tick(5, create=[8])
        wait_for(lambda: len(outsider.bodies("/done/")) == 2)
    # A node that crashed has forgotten its visit at step 0.
    assert outsider.bodies("/done/")[1]["visits"][0][3] == (6 if allow_faults else 5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "cannot read"), ("{}", "missing required"), ('{"version":2}', "version")],
)
def test_a_bad_config_gets_one_message(content, cause):
    if content:
        Path("a.json").write_text(content)
    with started("node_daemon", "a.json") as process:
        error = process.communicate(timeout=20)[1]
    assert (process.returncode, error.count("\n")) == (2, 1)
    assert cause in error


def test_a_daemon_regenerates_after_an_echo_and_sends_the_tokens_journey(broker):
    with (
        Outsider(broker.port, "srrw/r/token/#") as outsider,
        daemon(broker.url, timing=Free(10, regenerate_after_slots=10)),
    ):
        token = wait_for(lambda: outsider.bodies("/token/b/a"))[0]
    since, moves, held, latency = token["journey"]
    assert (token["token"] & 3, since, moves, latency) == (2, 0, 1, None)
    assert held >= 1  # It is longer if the token has waited out a stall of this machine.
