import contextlib
import json
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.browser import Canvases, browser_page
from tests.support.processes import line_with, outcome, running, started
from tests.support.scenarios import NASTY, NASTY_NAMES, populations, write
from tests.support.tools import wait_for

CREDIT = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}
SHOCK = json.dumps({"kind": "shock", "to": 0}).encode()


@contextlib.contextmanager
def watched(*arguments, steps=10**6):
    with running(*arguments, "--watch", "--steps", steps) as process:
        yield process, *line_with(process.stderr, "watch it at").split()[-1].split("#")


def numbers_on(page):
    texts = page.evaluate(
        "['step', 'population'].map(id => document.getElementById(id).textContent)"
    )
    return [int(text) if text.isdigit() else text for text in texts]


def wait_for_step(page, step):
    page.wait_for_function(
        f"() => +document.getElementById('step').textContent >= {step}", timeout=60_000
    )


def status_of(url, data=None, **headers):
    try:
        return urllib.request.urlopen(urllib.request.Request(url, data, headers)).status
    except urllib.error.HTTPError as refusal:
        return refusal.code


@pytest.mark.system
def test_clicks_reach_the_ledger_and_a_scenario_that_repeats_the_run(srrw):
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
            step, population = numbers_on(page)
            corridor = page.inner_text("#corridor")
        process.terminate()
        summary = outcome(process)
    shock, _, crash = summary["recoveries"]
    assert (populations("out")[shock["at"]], crash["nodes"]) == (77, [NASTY_NAMES[1]])
    assert (population, corridor) == (populations("out")[step], str(summary["corridor"]))
    srrw("report", "out")
    assert "srrw run scenario-injected.toml" in Path("out/report.html").read_text()
    srrw("simulate", "out/scenario-injected.toml", "--out", "again", "--steps", summary["steps"])
    assert populations("again") == populations("out")


@pytest.mark.system
def test_the_page_shows_an_extinction_and_refuses_a_fault_of_no_steps():
    tables = CREDIT | {"tokens": {"initial": 30, "regenerate": False}}
    with watched(write(**tables), "--step-ms", 20) as (process, address, token):
        with browser_page(address) as page:
            page.goto(f"{address}#{token}")
            page.fill("#steps", "0")
            page.click("#crash")
            expect(page.locator("#status")).to_contain_text("Nothing was sent.")
            page.fill("#to", "0")
            page.click("#shock")
            expect(page.locator("#population")).to_have_text("0")
            expect(page.locator("#outside")).to_have_text("below the corridor")
            expect(page.locator("#status")).to_have_text("Sent the shock.")
            process.terminate()
            summary = outcome(process)
            expect(page.locator("#ending")).to_contain_text("files: out")
            page.wait_for_timeout(200)  # An error about the stream's end would be logged by now.
        assert [one["kind"] for one in summary["recoveries"]] == ["shock"]


@pytest.mark.system
def test_faults_close_together_have_their_own_names_for_as_long_as_the_curve():
    faults = [
        {"kind": "trap", "at": 100, "steps": 5, "nodes": [3]},
        {"kind": "partition", "at": 101, "steps": 5, "nodes": [4]},
        {"kind": "shock", "at": 102, "to": 0},
    ]
    scenario = write(faults=faults, **CREDIT)
    with watched(scenario, "--step-ms", 10) as (_, address, _), browser_page(address) as page:
        canvases = Canvases(page)
        page.goto(address)
        wait_for_step(page, 620)
        texts = canvases.texts("chart")
        assert min(int(text) for text in texts if text.isdigit() and texts[text][0] == 58) <= 100
        assert len({texts[fault["kind"]][1] for fault in faults}) == 3
        wait_for_step(page, 710)
        assert "shock" not in canvases.texts("chart")


@pytest.mark.system
def test_a_late_watcher_of_free_mode_has_the_runs_steps_faults_outage_and_end(srrw):
    faults = [
        {"kind": "trap", "at": 5, "steps": 10, "nodes": [3]},
        {"kind": "broker_crash", "at": 300, "down_ms": 2000},
    ]
    timing = {"mode": "free", "slot_ms": 50}
    scenario = write(faults=faults, timing=timing, steps=440, **CREDIT)
    with started("srrw", "run", scenario, "--out=out", "--budget=0", "--json") as process:
        wait_for(
            lambda: (
                Path("out/network.json").exists()
                and b"visits" in Path("out/events.jsonl").read_bytes()
            )
        )
        assert srrw("inject", "out", "drop", "probability=0.001", "steps=3").code == 0
        with started("srrw", "watch", "out") as watcher:
            address = line_with(watcher.stderr, "watch it at").split()[-1].partition("#")[0]
            with browser_page(address) as page:
                page.goto(address)
                expect(page.locator("#marks")).to_contain_text(
                    "trap of 1 at node 3 in steps 5 to 14"
                )
                expect(page.locator("#marks")).to_contain_text("drop of 0.001 on all links")
                seen = {}
                while not page.inner_text("#ending"):
                    step, seen[step] = numbers_on(page)
                    page.wait_for_timeout(20)
                summary = outcome(process)
                expect(page.locator("#ending")).to_contain_text(f"{summary['verdict']}: ")
                expect(page.locator("#ending")).to_contain_text("report: out/report.html")
                assert numbers_on(page) == [439, populations("out")[-1]]
            assert "The run has ended" in line_with(watcher.stderr, summary["verdict"])
    assert {count for step, count in seen.items() if 305 <= step <= 335} == {"unknown"}
    assert 0 not in seen.values()
    assert any(isinstance(count, int) for step, count in seen.items() if 280 <= step < 298)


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
                if len(one["absent"]) == 1
                and one["moves"]
                and (one["population"] or one["at_least"])
            )
    assert (len(frame["ages"]), frame["is_own_step"], frame["allows_faults"]) == (52, True, False)
