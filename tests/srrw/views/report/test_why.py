"""What a report says of the stretches outside the corridor, and how figures bear many faults."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

import srrw as api
from srrw.results.analysis.excursions import JOINED_STEPS, Excursions
from srrw.results.ledger.steps import StepTotals
from srrw.views.report.sweeps.values import short_text
from tests.support.browser import browser_page
from tests.support.scenarios import populations, write
from tests.support.weaknesses import PLANTED

CREDIT = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}
PHONE, LAPTOP = {"width": 375, "height": 800}, {"width": 1280, "height": 720}
ON_THE_FIRST_SCREEN = """[...document.querySelectorAll('#why li')]
    .filter(item => item.getBoundingClientRect().bottom < innerHeight)
    .map(item => item.innerText).join(' ')"""


def address_of(path):
    return Path(path).absolute().as_uri()


@given(st.lists(st.tuples(st.sampled_from([None, 0, 4, 7, 12]), st.integers(1, 30)), max_size=12))
def test_the_stretches_have_every_step_outside_and_no_other(pieces):
    path, found = [level for level, steps in pieces for _ in range(steps)], Excursions((5, 9))
    found.warmup = 0
    for step, level in enumerate(path):
        found.add(StepTotals(step, population=level or 0, known=level is not None))
    for is_below, levels in ((True, (0, 4)), (False, (12,))):
        outside = [step for step, level in enumerate(path) if level in levels]
        own = sorted(
            (one.first, one.last, one.steps) for one in found.worst() if one.is_below == is_below
        )
        parts = np.split(outside, np.flatnonzero(np.diff(outside) > JOINED_STEPS + 1) + 1)
        assert own == [(part[0], part[-1], len(part)) for part in parts if len(part)]


def test_the_sentences_have_the_counts_of_the_history(srrw):
    trap = [{"kind": "trap", "at": 100, "steps": 40, "nodes": [*range(1, 9)]}]
    srrw("simulate", write(steps=300, warmup=80, faults=trap, **CREDIT), "--out", "out", "--report")
    page, path = Path("out/report.html").read_text(), populations("out")
    page = page[page.index(": below for") :]
    told = re.search(r"From step (\d+) to (\d+) the population went from (\d+) to (\d+)", page)
    first, last, before, after = map(int, told.groups())
    assert (before, after, after) == (path[first], path[last], min(path[100:]))
    count, node = re.search(r"(\d+) died at node (\d+) \(fault 1\)", page).groups()
    ends = [row for row in api.load_run("out").history if first < (row["ended"] or 0) <= last]
    assert int(count) == sum(row["ended_at"] == node and "fault 1" in row["cause"] for row in ends)
    taken = sum("fault 1" in row["cause"] for row in ends)
    assert f"Over all places, fault 1 took {taken}." in page


@pytest.mark.system
def test_an_explosion_is_compared_with_no_other_steps_and_a_guards_refusals_are_told(srrw):
    wild = {"policy": {"fork_age": 1}, "tokens": {"initial": 30, "max_population": 500}}
    srrw("simulate", write(**CREDIT | wild), "--out", "wild", "--report")
    page = Path("wild/report.html").read_text()
    assert ("were forked at node" in page, "in the other steps" in page) == (True, False)
    faults = [{"kind": "flood", "at": 50, "nodes": [3], "tokens_per_step": 20}]
    guarded = {"policy": {"name": "credit", "guard": True}, "faults": faults, "warmup": 45}
    srrw("simulate", write(steps=150, **CREDIT | guarded), "--out", "guarded", "--report")
    assert "Besides, guards refused" in Path("guarded/report.html").read_text()


def test_values_that_differ_have_different_words():
    crash = {"kind": "crash", "at": 5, "steps": 2, "every_steps": 9, "pick": "random"}
    values = [[crash], [crash | {"hops": 1}], [crash] * 5, [crash] * 6]
    assert len({short_text({"faults": value}, "faults") for value in values}) == len(values)


@pytest.mark.system
@pytest.mark.parametrize("name", PLANTED)
def test_the_first_screen_names_what_a_planted_weakness_struck(srrw, name):
    srrw("stress", write(**{"traps": {}} | PLANTED[name].tables), "--out", "found.toml")
    assert srrw("simulate", "found.toml", "--out", "out", "--report").code == 1
    with browser_page(address := address_of("out/report.html"), viewport=LAPTOP) as page:
        page.goto(address)
        text = page.evaluate(ON_THE_FIRST_SCREEN)
    for fault in tomllib.loads(Path("found.toml").read_text())["faults"]:
        names = [*fault.get("nodes", ()), *map("–".join, fault.get("edges", ()))]
        wanted = [rf"(node|link)s? [^.;]*\b{one}\b" for one in names] or [f"shock to {fault['to']}"]
        assert all(re.search(pattern, text) for pattern in wanted), text


@pytest.mark.system
def test_a_comparison_keeps_long_labels_whole_and_says_what_differs(srrw):
    labels = [f"2027-01-02-120000-{word}-with-a-long-name" for word in ("first", "second", "third")]
    for place, label in enumerate(labels):
        corridor, shock = (
            {"low": 10 + place, "high": 40},
            {"kind": "shock", "at": 9 + place, "to": 3},
        )
        srrw(
            "simulate",
            write(steps=1500, **CREDIT | {"corridor": corridor}, faults=[shock]),
            "--out",
            label,
        )
    srrw("report", *labels, "--figures", "png")
    for name in ("population", "distribution"):
        image = imread(f"comparison-{name}.png")[..., :3]
        assert image[:, [0, -1]].min() == image[[0, -1]].min() == 1
    with browser_page(address := address_of("comparison.html"), viewport=PHONE) as page:
        page.goto(address)
        figure = page.locator("img").first
        image = imread(io.BytesIO(figure.screenshot()))[..., :3]
        assert image[1:-1, [1, -2]].min() > 0.9
        svg = figure.evaluate("image => atob(image.currentSrc.split(',')[1])")
        assert svg.count("differ:") == 2
        cells = page.locator("td:visible").evaluate_all(
            "cells => cells.map(cell => cell.getBoundingClientRect().right)"
        )
        assert (len(cells) > 50, max(cells) <= PHONE["width"]) == (True, True)
        page.set_viewport_size({"width": 660, "height": 800})
        page.locator(".scroll").evaluate(
            "box => { box.style.width = '250px'; box.scrollLeft = 999 }"
        )
        assert page.locator(".scroll tbody th").first.bounding_box()["x"] >= 0


@pytest.mark.system
def test_overlapping_faults_leave_the_corridor_in_view(srrw):
    faults = [
        {"kind": "drop", "at": at, "steps": 900, "probability": 1e-6} for at in range(0, 300, 5)
    ]
    srrw("simulate", write(steps=1000, faults=faults, **CREDIT), "--out", "out", "--report")
    with browser_page(address := address_of("out/report.html"), viewport=LAPTOP) as page:
        page.goto(address)
        image = imread(io.BytesIO(page.locator("img").first.screenshot()))[..., :3]
        assert not {"extreme", "steps back"} & {*page.locator("th").all_inner_texts()}
    is_grey = (np.ptp(image, axis=2) < 0.01) & (image[..., 0] > 0.8) & (image[..., 0] < 0.95)
    is_orange = image[..., 0] > image[..., 2] + 0.1
    assert is_grey.mean() > 0.15 > 0.05 > is_orange.mean()


@pytest.mark.system
@pytest.mark.parametrize(
    ("labels", "shown"),
    [(["--label", "faults=calm,storm"], "storm"), ([], "crash at nodes 1 and 2")],
)
def test_a_sweep_over_faults_has_words_for_its_values(srrw, labels, shown):
    storm = ", ".join(
        f'{{kind = "crash", at = {at}, steps = 1, nodes = [1, 2]}}' for at in range(40)
    )
    options = ("--vary", f"faults=[],[{storm}]", *labels, "--runs", 2, "--jobs", 1, "--out", "out")
    result = srrw("sweep", write(steps=60, **CREDIT), *options)
    assert shown in result.out, result.err
    assert max(map(len, result.out.splitlines())) < 200
    assert "kind" not in result.out
    assert ("storm" in Path("out/means.csv").read_text()) == bool(labels)


def test_the_losses_on_links_are_set_against_their_usual_rate(srrw):
    trap = [{"kind": "trap", "at": 100, "steps": 40, "nodes": [*range(1, 9)]}]
    scenario = write(steps=300, warmup=80, faults=trap, links={"loss": 0.02}, **CREDIT)
    summary = srrw("simulate", scenario, "--out", "out", "--report", "--json").json
    page = Path("out/report.html").read_text().partition(": below for")[2]
    first, last = map(int, re.search(r"From step (\d+) to (\d+)", page).groups())
    rows = [
        row for row in api.load_run("out").history if "lost: on the way" in (row["cause"] or "")
    ]
    lost = sum(first < row["ended"] <= last for row in rows)
    now, usual = lost / (last - first), (summary["lost_on_links"] - lost) / (300 - last + first)
    assert lost
    assert f"Lossy links took {lost}: {now:.2f} a step, against {usual:.2f} in" in page
