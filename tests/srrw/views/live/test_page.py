import contextlib
import json
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.browser import browser_page
from tests.support.processes import line_with, outcome, running, started
from tests.support.scenarios import NASTY, NASTY_NAMES, populations, write
from tests.support.tools import wait_for

SHOCK = json.dumps({"kind": "shock", "to": 0}).encode()


@contextlib.contextmanager
def watched(*arguments):
    with running(*arguments, "--watch", "--steps", 10**6) as process:
        yield process, *line_with(process.stderr, "watch it at").split()[-1].split("#")


def status_of(url, data=None, **headers):
    try:
        return urllib.request.urlopen(urllib.request.Request(url, data, headers)).status
    except urllib.error.HTTPError as refusal:
        return refusal.code


@pytest.mark.system
def test_clicks_reach_the_ledger_and_the_page_shows_its_numbers():
    with watched(write(**NASTY), "--step-ms", 40) as (process, address, token):
        with browser_page(address) as page:
            page.goto(f"{address}#{token}")
            in_order = [NASTY_NAMES[at] for at in (1, 3, 0, 2)]
            expect(page.locator("#node option")).to_have_text([*in_order, "plain"])
            page.fill("#to", "77")
            page.click("#shock")
            expect(page.locator("#status")).to_have_text("Sent the shock.")
            page.select_option("#node", label=NASTY_NAMES[3])
            page.check("#silent")
            page.click("#trap")
            expect(page.locator("#suspects")).to_contain_text(f"Suspect {NASTY_NAMES[3]}:")
            page.select_option("#node", label=NASTY_NAMES[1])
            page.click("#crash")
            expect(page.locator("#absent")).to_have_text("1")
            step, population = page.evaluate(
                "['step', 'population'].map(id => +document.getElementById(id).textContent)"
            )
            corridor = page.inner_text("#corridor")
        process.terminate()
        summary = outcome(process)
    shock, _, crash = summary["recoveries"]
    assert (populations("out")[shock["at"]], crash["nodes"]) == (77, [NASTY_NAMES[1]])
    assert (population, corridor) == (populations("out")[step - 1], str(summary["corridor"]))


def test_acting_needs_the_token_and_the_pages_own_origin():
    with watched() as (process, address, token):
        bearer = {"Authorization": f"Bearer {token}"}
        assert status_of(f"{address}graph") == 200
        assert status_of(f"{address}fault", SHOCK) == 403
        assert status_of(f"{address}fault", SHOCK, Authorization="Bearer wrong") == 403
        assert status_of(f"{address}fault", SHOCK, Origin="http://other.test", **bearer) == 403
        assert status_of(f"{address}graph", Host="other.test:80") == 403
        assert status_of(f"{address}fault", b"{nonsense", **bearer) == 400
        process.terminate()
        assert outcome(process)["recoveries"] == []


@pytest.mark.system
def test_a_viewer_that_reads_nothing_does_not_stop_the_run():
    with watched("--step-ms", 0) as (_, address, _), socket.socket() as viewer:
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        port = int(address.split(":")[2].strip("/"))
        viewer.connect(("127.0.0.1", port))
        viewer.send(f"GET /frames HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n\r\n".encode())
        assert wait_for(lambda: Path("out/events.jsonl").read_bytes().count(b"\n") > 700, 60)


@pytest.mark.system
def test_a_deployment_can_be_watched_and_shows_absent_nodes(srrw, any_broker):
    Path("hosts.toml").write_text("[hosts.a]\nnodes = 'rest'\n[hosts.b]\nnodes = [7]")
    srrw(
        "deploy",
        "--hosts",
        "hosts.toml",
        "--broker",
        any_broker.url,
        "--set=timing.slot_ms=40",
        "--set=tokens.initial=20",
    )
    with started("node_daemon", "deployment/hosts/a/config"), started("srrw", "watch") as watcher:
        address = line_with(watcher.stderr, "watch it at").split()[-1].partition("#")[0]
        with urllib.request.urlopen(f"{address}frames") as stream:
            frames = (json.loads(line[6:]) for line in stream if line.startswith(b"data"))
            frame = next(
                one
                for one in frames
                if len(one["absent"]) == 1 and one["moves"] and one["population"]
            )
    assert (len(frame["ages"]), len(frame["traps"]), frame["allows_faults"]) == (52, 2, False)
