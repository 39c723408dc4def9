"""The second find of `srrw stress`, which is to break nine seeds in ten."""

import threading
import tomllib
from pathlib import Path

import pytest

import srrw as api
from srrw.engines import executors
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.stress import search
from srrw.studies.stress.trials import Bench, Judgement
from tests.support.scenarios import model, simulated, write

SMALL = {
    "steps": 300,
    "warmup": 0,
    "graph": {"generator": "complete", "n": 5},
    "traps": {},
    "tokens": {"initial": 30},
    "policy": {"name": "credit"},
    "corridor": {"low": 20, "high": 40, "budget": 0},
    "stress": {"kinds": ["trap"], "max_faults": 1, "max_nodes": 1, "max_steps": 120},
}


@pytest.fixture
def breaks_if(monkeypatch):
    """Puts a rule in place of the simulator, so that the true rate of a schedule is known."""

    def install(rule):
        def run(bench, case):
            is_broken = bool(case.schedule) and rule(case.seed, case.schedule[0])
            verdict = "violated" if is_broken else "held"
            return case, Judgement(verdict, ["it broke"], float(is_broken), float(is_broken), 0)

        monkeypatch.setattr(Bench, "__call__", run)

    return install


def found(jobs=1, stop=None, on_run=lambda doing, runs: None):
    certified = by_theory_alone(model(**SMALL))
    workers = executors.threads(jobs)
    result = search.stress(certified, workers, stop or threading.Event(), Path(), on_run)
    return api.Stress._of(result)


def test_it_is_shrunk_only_while_nearly_all_seeds_break(breaks_if):
    breaks_if(lambda seed, strike: strike.steps > seed % 100)
    result = found()
    robust = result.robust
    assert (result.faults[0]["steps"], result.other_seeds.broken) == (2, 2)
    assert (robust.faults[0]["steps"], robust.broken, robust.held_without) == (97, 97, 100)
    assert (robust.is_robust, robust.is_strengthened) == (True, False)
    assert found(jobs=3) == result


def test_its_rate_is_that_of_seeds_which_did_not_choose_it(breaks_if):
    breaks_if(lambda seed, strike: seed <= 101 or seed % 2 == 0)
    result = found()
    assert (result.robust.first_seed, result.robust.broken) == (102, 50)
    assert not result.robust.is_robust
    assert "fewer than nine in ten" in str(result)
    assert "fewer than nine in ten" in result.robust.scenario.replace("\n# ", " ")


def test_a_weak_first_find_is_strengthened(breaks_if):
    breaks_if(lambda seed, strike: seed % 3 == 1 or strike.at > 150)
    result = found()
    assert result.other_seeds.broken_before_shrinking == 33
    assert (result.robust.is_strengthened, result.robust.broken) == (True, 100)
    assert "Even the first find broke fewer than nine in ten" in str(result)


def test_a_find_that_cannot_be_strengthened_is_not_shrunk_and_says_so(breaks_if):
    breaks_if(lambda seed, strike: seed % 4 == 1)
    result = found()
    assert (result.robust.is_robust, result.robust.broken) == (False, 25)
    assert result.robust.faults[0]["steps"] == 120
    assert "none that is stronger" in str(result)


def test_a_stop_keeps_the_first_find(breaks_if):
    breaks_if(lambda seed, strike: True)
    stop = threading.Event()
    result = found(stop=stop, on_run=lambda doing, runs: "fresh" in doing and stop.set())
    assert (result.is_minimal, result.interrupted, result.robust) == (True, True, None)
    assert result.scenario


def test_the_second_file_replays_at_the_rate_that_is_reported(srrw, monkeypatch):
    monkeypatch.setattr(search, "QUICK_SEEDS", 20)
    result = srrw("stress", write(**SMALL), "--out", "x.toml", "--json")
    robust, text = result.json["robust"], Path("x-robust.toml").read_text()
    assert (result.code, robust["scenario"]) == (1, text)
    assert Path("x.toml").read_text() == result.json["scenario"] != text
    tables = {"traps": {}} | tomllib.loads(text)
    seeds = [1, *range(robust["first_seed"], robust["first_seed"] + robust["seeds"])]
    own, *fresh = (simulated(**tables | {"seed": seed})[0].verdict for seed in seeds)
    assert (own, robust["held_without"]) == ("violated", 20)
    assert fresh.count("violated") == robust["broken"] >= 18


def test_a_second_file_that_exists_is_refused_before_the_search(srrw, breaks_if):
    breaks_if(lambda seed, strike: pytest.fail("it searched"))
    Path("x-robust.toml").write_text("mine")
    result = srrw("stress", write(**SMALL), "--out", "x.toml")
    assert (result.code, "x-robust.toml exists already" in result.err) == (2, True)
    with pytest.raises(api.InputError, match=r"x-robust\.toml exists already"):
        api.stress("scenario.toml", out="x.toml")
    assert (Path("x-robust.toml").read_text(), Path("x.toml").exists()) == ("mine", False)
