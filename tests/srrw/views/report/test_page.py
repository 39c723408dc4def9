import json
import shutil
from pathlib import Path

import pytest

from srrw import compare, simulate
from srrw.model.faults import kinds
from srrw.results.runlog.log import EventLog, read_log
from srrw.results.runlog.records import FaultLogged
from srrw.views.report.figures import styled
from srrw.views.report.graph_figure import graph_figure
from srrw.views.report.panels import Panel, Series, draw
from tests.support.browser import browser_page
from tests.support.scenarios import NASTY, NASTY_NAMES, model, write
from tests.support.tools import ROOT


def test_the_report_shows_the_summarys_numbers_offline_and_without_scripts(srrw):
    faults = [
        {"at": 300, "kind": "shock", "to": 2},
        {"at": 500, "kind": "crash", "nodes": ["plain"], "steps": 20},
    ]
    srrw("simulate", write(faults=faults, **NASTY), "--out", "out", "--report")
    summary, address = (
        json.loads(Path("out/summary.json").read_text()),
        Path("out/report.html").absolute().as_uri(),
    )
    with browser_page(
        address, java_script_enabled=False, viewport={"width": 375, "height": 800}
    ) as page:
        page.goto(address)
        assert (
            page.locator("h1")
            .inner_text()
            .startswith(f"{summary['verdict'].capitalize()}: {summary['reasons'][0]}")
        )
        shown = {
            cell.get_attribute("data-key"): cell.inner_text()
            for cell in page.locator("[data-key]").all()
        }
        assert page.locator("#traps bdi").all_inner_texts() == NASTY_NAMES[::2]
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert len(shown) > 15
    for key, text in shown.items():
        if summary[key] is None:
            assert text == "–"
        else:
            number, scale = text.replace(",", "").removesuffix("%"), 100 if "%" in text else 1
            assert float(number) == round(summary[key] * scale, len(number.partition(".")[2]))


def test_names_in_a_figure_are_never_mathematics():
    built = model(**NASTY)
    figure = graph_figure(built.graph, {NASTY_NAMES[2]: 0.5})
    with styled():
        texts = [text._preprocess_math(text.get_text()) for text in figure.axes[0].texts]
    assert texts[0] == (NASTY_NAMES[2], False)


@pytest.mark.parametrize("kind", ["pdf", "svg"])
def test_runs_are_compared_and_figures_saved(srrw, kind):
    srrw("simulate", "--steps", 300, "--out", "$a$")
    srrw("simulate", "--steps", 300, "--runs", 3, "--out", "<b>")
    assert srrw("report", "$a$", "<b>", "--figures", kind).code == 0
    assert "<bdi>&lt;b&gt;</bdi></th>" in Path("comparison.html").read_text()
    assert Path(f"comparison-population.{kind}").stat().st_size > 1000
    Path("mine.html").write_text("mine")
    assert (srrw("report", "<b>", "--out", "mine.html").code, Path("mine.html").read_text()) == (
        2,
        "mine",
    )


def test_a_folder_is_not_pooled_with_itself(srrw):
    srrw("simulate", "--steps", 10, "--out", "a", "--no-report")
    result = srrw("report", "a", Path("a").absolute(), "--label", "x", "--label", "x")
    assert (result.code, "given twice" in result.err) == (2, True)


def test_a_panel_draws_every_series_in_a_look_of_its_own():
    series = [Series(str(number), [0, 1], [number, number]) for number in range(20)]
    lines = draw(Panel("", "x", "y", series)).axes[0].lines
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 20


@pytest.mark.system
def test_a_wide_window_shows_the_numbers_of_all_seven_labels():
    run = simulate(steps=10, budget=0)
    compare({f"policy number {number}": run for number in range(7)}, out="page.html")
    address = Path("page.html").absolute().as_uri()
    with browser_page(address, viewport={"width": 1000, "height": 800}) as page:
        page.goto(address)
        assert page.locator(".scroll").evaluate("box => box.scrollWidth - box.clientWidth") == 0


def test_a_log_with_faults_that_cannot_be_still_gives_its_report(srrw):
    """An earlier monitor logged whatever a `fault` message said."""
    shutil.copytree(ROOT / "tests/compatibility/v1/free", "run")
    faults = {
        -1: kinds.Trap(at=5, nodes=("ghost",)),
        10**30: kinds.Crash(at=5, nodes=("ghost", 10**30), steps=10**9),
        0: kinds.Shock(at=6, to=10**6),
        1: kinds.Delay(at=7, delay_ms=3.6e6, edges=(("a", "ghost"),)),
        2: kinds.BrokerCrash(at=8, down_ms=3.6e6),
    }
    header, logged = read_log(Path("run"))
    struck = [FaultLogged(kinds.incident(*one, header.spec.slot_ms)) for one in faults.items()]
    everything = [header, *struck, *logged]
    Path("run/events.jsonl").unlink()
    with EventLog(Path("run")) as log:
        for record in everything:
            log.write(record)
    assert srrw("report", "run").code == 0
    assert "ghost" in Path("run/report.html").read_text()
