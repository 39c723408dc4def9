"""Runs in virtual time that several processes share."""

import multiprocessing
import os
import threading
from pathlib import Path

import numpy as np
import pytest

import srrw as api
from srrw.engines import executors
from srrw.engines.simulator import sampler
from srrw.engines.virtual import spreading
from srrw.engines.virtual.spreading import processes_for, spread
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import model, write

SMALL = {
    "graph": {"generator": "complete", "n": 8},
    "traps": {"7": 0.1},
    "policy": {"fork_age": 3, "fork_probability": 0.5},
    "timing": {"mode": "free", "latency_ms": 20, "jitter_ms": 10},
}
FAULTS = [{"kind": "shock", "at": 40, "to": 9}, {"kind": "monitor_crash", "at": 90, "down_ms": 300}]


@pytest.fixture
def cores(monkeypatch):
    """Sets the number of cores, and makes any job worth a helper."""
    monkeypatch.setattr(spreading, "LEAST_VISITS_A_PROCESS", 1)
    return lambda count: monkeypatch.setattr(executors, "usable_cores", lambda: count)


def maker(certified, run):
    return run, os.getpid(), certified.spec.steps


def fails_in_a_helper(certified, run):
    if run == 3 and multiprocessing.parent_process():
        os._exit(1)
    if run == 5:
        raise KeyError(run)
    return run


def test_the_processes_take_turns_and_end_with_the_last_run():
    runs, pids, steps = zip(
        *spread(maker, by_theory_alone(model(steps=7, **SMALL)), range(4, 9), 2), strict=True
    )
    assert (runs, set(steps)) == ((4, 5, 6, 7, 8), {7})
    assert [pid == os.getpid() for pid in pids] == [True, False, True, False, True]
    assert not multiprocessing.active_children()


def test_a_dead_helpers_runs_are_made_here_and_an_error_keeps_its_type():
    made = spread(fails_in_a_helper, by_theory_alone(model(**SMALL)), range(9), 2)
    assert [next(made) for _ in range(5)] == [0, 1, 2, 3, 4]
    with pytest.raises(KeyError):
        next(made)


def test_a_stop_waits_for_no_helper():
    (stop := threading.Event()).set()
    made = spread(maker, by_theory_alone(model(**SMALL)), range(9), 3, stop=stop)
    assert [run for run, *_ in made] == [0]
    assert not multiprocessing.active_children()


def test_a_system_without_semaphores_needs_no_helper(monkeypatch):
    def refuse(*arguments):
        raise OSError

    monkeypatch.setattr(executors, "ProcessPoolExecutor", refuse)
    made = spread(maker, by_theory_alone(model(**SMALL)), range(3), 2)
    assert [pid for _, pid, _ in made] == [os.getpid()] * 3


@pytest.mark.parametrize(
    ("keys", "runs", "slots", "expected"),
    [
        ({}, 100, 10**6, 8),
        ({}, 3, 10**6, 3),
        ({}, 8, 1000, 2),
        ({}, 8, 100, 1),
        ({"payload": {"handler": "tests.support.handlers:training"}}, 100, 10**6, 1),
    ],
)
def test_helpers_are_for_large_jobs_without_a_users_code(monkeypatch, keys, runs, slots, expected):
    monkeypatch.setattr(executors, "usable_cores", lambda: 8)
    certified = by_theory_alone(model(**SMALL, corridor={"low": 5, "high": 15}, **keys))
    assert processes_for(certified, runs, slots) == expected


def test_a_folder_and_its_populations_do_not_depend_on_the_cores(cores):
    scenario, made = write(steps=120, faults=FAULTS, **SMALL), []
    for count in (1, 2):
        cores(count)
        run = api.simulate(scenario, runs=5, out=str(count))
        log = Path(str(count), "events.jsonl").read_text().splitlines()[1:-1]
        made.append((log, run.summary.messages, np.nan_to_num(run.populations, nan=-1).tolist()))
    assert made[0] == made[1]
    assert len({tuple(path) for path in made[0][2]}) == 5


@pytest.mark.system
@pytest.mark.full_certificates
@pytest.mark.parametrize("with_faults", [False, True])
def test_a_certificate_does_not_depend_on_the_cores(cores, monkeypatch, srrw, with_faults):
    monkeypatch.setitem(sampler.DEFAULT_BUDGETS, "virtual", 4e4)
    monkeypatch.setitem(sampler.DEFAULT_BUDGETS, "table", 2e7)
    tiny = {
        "graph": {"generator": "complete", "n": 3},
        "traps": {"2": 0.15},
        "policy": {"fork_age": 3, "fork_probability": 0.8},
        "corridor": {"low": 1, "high": 6},
        "tokens": {"initial": 3},
    }
    scenario, made = write(steps=200, faults=FAULTS, **SMALL | tiny), []
    for count in (1, 2):
        cores(count)
        made.append(srrw("certify", scenario, "--json", *["--with-faults"] * with_faults).json)
    assert made[0] == made[1]
    assert made[0]["guarantee"]["mode"] == "free"
