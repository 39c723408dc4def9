"""`replay.html` in a browser, against the run's other files."""

import contextlib
import csv
from pathlib import Path

import pytest
from playwright.sync_api import expect

from srrw.model.scenario.files import load
from srrw.views.live import replay
from tests.support.browser import Canvases, browser_page
from tests.support.scenarios import NASTY, NASTY_NAMES, populations, write

TOKEN, FOLLOWED, KIN, FAULT, EDGE_UP = "#e69f00", "#009e73", "#f0e442", "#d55e00", "#999999"
CREDIT = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}


@contextlib.contextmanager
def replayed(srrw, *arguments, width=1100):
    srrw("simulate", *arguments, "--out", "out")
    assert srrw("history", "out").code == 0
    address = Path("out/replay.html").absolute().as_uri()
    with browser_page(address, viewport={"width": width, "height": 900}, offline=True) as page:
        canvases = Canvases(page)
        page.goto(address)
        expect(page.locator("#step")).not_to_have_text("–")
        yield page, canvases


def go_to(page, step):
    page.fill("#time", str(step))
    expect(page.locator("#step")).to_have_text(f"{step:,}")


def test_a_replay_shows_the_run_and_follows_a_token_on_a_phone(srrw):
    faults = [
        {"kind": "shock", "at": 100, "to": 0},
        {"kind": "crash", "at": 102, "nodes": [NASTY_NAMES[1]], "steps": 9, "name": "</script>"},
    ]
    tables = NASTY | {"faults": faults, "corridor": {"low": 1, "high": 30}}
    with replayed(srrw, write(steps=200, **tables), width=375) as (page, canvases):
        path = populations("out")
        for step in (0, 57, 100, 199):
            go_to(page, step)
            expect(page.locator("#population")).to_have_text(str(path[step]))
            assert len(canvases.given("graph", "fill", TOKEN)) == path[step]
        page.select_option("#jump", label="shock to 0 at step 100")
        expect(page.locator("#outside")).to_have_text("below the corridor")
        page.click("#forward")
        page.keyboard.press("ArrowRight")
        page.fill("#find", NASTY_NAMES[1])
        expect(page.locator("#chosen")).to_have_text(
            f"Node {NASTY_NAMES[1]}: absent, under </script>"
        )
        names = canvases.texts("chart")
        assert abs(names["shock"][1] - names["</script>"][1]) > 13

        rows = list(csv.DictReader(Path("out/tokens.csv").read_text().splitlines()))
        child = next(row for row in rows if row["parent"])
        page.fill("#token", child["token"])
        expect(page.locator("#step")).to_have_text(child["born"])
        expect(page.locator("#life")).to_contain_text(f"forked at node {child['born_at']} and")
        assert len(canvases.given("graph", "fill", FOLLOWED)) == 1
        assert len(canvases.given("graph", "fill", KIN)) == 2
        page.locator("#family button").first.click()
        expect(page.locator("#token")).to_have_value(child["parent"])
        page.select_option("#speed", "500")
        page.click("#play")
        expect(page.locator("#step")).to_have_text("199")
        assert page.evaluate("document.documentElement.scrollWidth") <= 375


@pytest.mark.system
def test_among_500_nodes_every_token_is_drawn_below_the_marks_and_names(srrw):
    graph = {"generator": "random_regular", "n": 500, "d": 4, "seed": 1}
    tables = {"graph": graph, "tokens": {"initial": 900}, "corridor": {"low": 800, "high": 999}}
    with replayed(srrw, write(steps=30, **CREDIT | tables)) as (page, canvases):
        go_to(page, 29)
        page.fill("#find", "250")
        colours = [one["colour"] for one in canvases.strokes("graph")]
        assert colours.count(TOKEN) == populations("out")[29] > 400
        last_token = len(colours) - colours[::-1].index(TOKEN)
        on_top = canvases.strokes("graph")[last_token:]
        assert {"250", "51"} <= {one["given"][0] for one in on_top if one["name"] == "fillText"}
        assert {FAULT, "#ffffff"} <= {one["colour"] for one in on_top}
        for _ in range(3):
            page.click("#closer")
        assert len(canvases.texts("graph")) > 3


@pytest.mark.system
def test_a_trace_shows_the_edges_that_are_up_and_a_resting_node_keeps_its_age(srrw):
    graph = {"edges": [["a", "b"], ["b", "c"], ["c", "a"]], "up": [[0, 40], [0, 10], [30, 40]]}
    tables = {"graph": graph, "traps": {}, "tokens": {"start": "a"}}
    with replayed(srrw, write(steps=80, **CREDIT | tables)) as (page, canvases):
        page.fill("#find", "c")
        for step, edges in {5: 2, 10: 1, 29: 1, 30: 2, 52: 1}.items():
            go_to(page, step)
            assert [len(one) for one in canvases.given("graph", "stroke", EDGE_UP)] == [edges]
        go_to(page, 9)
        before = page.inner_text("#chosen")
        go_to(page, 29)
        assert page.inner_text("#chosen") == f"{before}, resting"


@pytest.mark.system
def test_a_swarm_moves(srrw):
    with replayed(srrw, "swarm", "--steps", 60) as (page, canvases):
        places = load("out").graph.tracks.places()
        for step in (0, 50):
            go_to(page, step)
            drawn = [x for [(x, _)] in canvases.given("graph", "stroke", "#556677")]
            assert sorted(range(len(drawn)), key=drawn.__getitem__) == [
                *places[step, :, 0].argsort()
            ]


@pytest.mark.system
def test_hosts_are_told_apart_and_a_gap_is_unknown(srrw):
    tables = {"timing": {"mode": "free", "slot_ms": 50}, "network": {"hosts": 3}}
    faults = [{"kind": "broker_crash", "at": 40, "down_ms": 1000}]
    with replayed(srrw, write(steps=100, faults=faults, **CREDIT | tables)) as (page, _):
        expect(page.locator("#hosts span")).to_have_text(["host 1", "host 2", "host 3"])
        go_to(page, 50)
        expect(page.locator("#population")).to_have_text("unknown")
        expect(page.locator("#outside")).to_be_hidden()


@pytest.mark.system
@pytest.mark.parametrize(("limit", "most"), [("MAX_TOKEN_STEPS", 3000), ("MAX_STEPS", 100)])
def test_a_long_run_is_cut_around_its_worst_stretch_with_a_word(srrw, monkeypatch, limit, most):
    monkeypatch.setattr(replay, limit, most)
    trap = [{"kind": "trap", "at": 300, "steps": 30, "nodes": [*range(1, 30)]}]
    with replayed(srrw, write(steps=500, faults=trap, **CREDIT)) as (page, _):
        expect(page.locator("#notes")).to_contain_text("the replay is cut to the steps 2")
        go_to(page, 325)
        expect(page.locator("#population")).to_have_text(str(populations("out")[325]))
    assert (
        "cut to the steps 7 to"
        in srrw("history", "out", "--from-step", 7, "--json").json["notes"][0]
    )
    assert srrw("history", "out", "--from-step", 490, "--json").json["notes"] == []
    assert srrw("history", "out", "--from-step", 500).code == 2


def test_anothers_file_is_not_overwritten(srrw):
    srrw("simulate", "--steps", 10, "--out", "out")
    Path("out/replay.html").write_text("mine")
    assert (srrw("history", "out").code, Path("out/replay.html").read_text()) == (2, "mine")
