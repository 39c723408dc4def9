"""A fault changes nothing before its step."""

import random
import threading
import typing

import pytest

from srrw.engines.simulator.free import one_run
from srrw.engines.simulator.simulation import fits_kernel, simulate
from srrw.model.faults import kinds
from srrw.results.runlog.folder import replay
from srrw.studies.certification.certify import by_theory_alone
from tests.support.free_runs import free_run
from tests.support.scenarios import case, model
from tests.support.stepped import conducted

STEPS = 50
KINDS = [one.__struct_config__.tag for one in typing.get_args(kinds.Fault | kinds.Schedule)]
STEPPED = sorted(
    one for one in KINDS if one not in kinds.KINDS or kinds.KINDS[one].needs == "steps"
)
EARLIER = [one for one in KINDS if not one.startswith("host_") and one != "broker_pause"]
"""Reports wait behind the others, where a later fault can destroy them."""

NETWORKS = {
    "instant": {},
    "latency": {"latency_ms": 80},
    "jitter": {"latency_ms": 40, "jitter_ms": 40},
    "limited": {"broker_messages_per_s": 250},
}
TABLES = {
    "steps": STEPS,
    "graph": {"generator": "complete", "n": 5},
    "traps": {"4": 0.1},
    "tokens": {"initial": 6},
    "corridor": {"low": 4, "high": 9},
    "policy": {  # It follows the monitor's count, so a loss that is noticed late changes the run.
        "name": "hysteresis",
        "fork_age": 1,
        "fork_probability": 0.2,
        "terminate_age": 1,
        "terminate_probability": 0.2,
    },
}


def fault_of(kind, at, dice):
    lasting = {"steps": dice.randint(1, 25)}
    nodes = {"nodes": dice.sample(range(5), dice.randint(1, 2)), **lasting}
    outage = {"down_ms": dice.choice([10, 300])}
    hosts = {"hosts": [1 + at % 3], **lasting}
    keys = {
        "shock": {"to": dice.choice([0, 2, 12])},
        "trap": nodes | dice.choice([{}, {"silent": True}]),
        **dict.fromkeys(("crash", "pause", "partition"), nodes),
        "clock": nodes | {"rate": dice.choice([0.05, 3])},
        **dict.fromkeys(("drop", "duplicate"), lasting | {"probability": 0.2}),
        "delay": lasting | {"delay_ms": dice.choice([100, 900]), "jitter_ms": 100},
        **dict.fromkeys(("broker_crash", "monitor_crash"), outage),
        **dict.fromkeys(("host_crash", "host_partition", "host_pause"), hosts),
        "broker_pause": lasting,
        "flood": nodes | {"tokens_per_step": 0.7},
        "policy": nodes | {"policy": {"fork_age": 1}},
        "churn": {"mean_steps_to_failure": 40, "mean_steps_to_repair": 4},
        "shocks": {"mean_steps_between": 20, "to": [2, 12]},
    }
    return {"kind": kind, "at": at, **keys[kind]}


def pair(kind, seed, others):
    """Returns a scenario, the same with one more fault, and the step of that fault."""
    dice = random.Random(f"{kind} {seed}")
    faults = [fault_of("crash", dice.randrange(3, 20), dice)]
    faults += (fault_of(one, dice.randrange(3, 45), dice) for one in dice.choices(others, k=2))
    at = dice.randrange(25, 45)
    more = [*faults, fault_of(kind, at, dice)]
    tables = TABLES | {"seed": dice.getrandbits(32)}
    tables["network"] = {"hosts": 3, "brokers": dice.choice(["one", "per-host"])}
    return tables | {"faults": faults}, tables | {"faults": more}, at


def stepped_paths(tables):
    certified, paths = by_theory_alone(model(**tables)), {}
    for engine in ("reference", "kernel")[: 1 + fits_kernel(certified.model)]:
        steps = []
        replay(simulate(certified, None, 1, threading.Event(), choice=engine), steps.append)
        paths[engine] = [step.population for step in steps]
    steps = conducted(certified.model, certified.spec)[0]
    return paths | {"conductor": [step.population for step in steps]}


@pytest.mark.parametrize("kind", STEPPED)
def test_in_the_stepped_engines(kind):
    without, added, at = pair(kind, 0, ["drop", "churn", "shocks"])
    before = stepped_paths(without)
    for engine, path in stepped_paths(added).items():
        assert path[:at] == before[engine][:at], engine


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 12), marks=pytest.mark.system)])
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.computes
def test_in_virtual_time(kind, network, seeds):
    for seed in seeds:
        *both, at = pair(kind, f"{network} {seed}", EARLIER)
        without, added = (free_run(**one, timing=NETWORKS[network])[1] for one in both)
        if kind not in EARLIER:
            without = [
                None if one is None else other for one, other in zip(added, without, strict=True)
            ]
        assert added[:at] == without[:at], seed


@pytest.mark.parametrize(
    "holding", [{"kind": "pause", "nodes": [2]}, {"kind": "delay", "delay_ms": 2000}], ids=str
)
def test_a_token_that_was_held_up_is_not_lost_before_the_crash_that_took_it(holding):
    faults = [holding | {"at": 5, "steps": 50}, {"kind": "crash", "nodes": [2], "at": 40}]
    _, path = free_run(steps=45, faults=faults)
    assert (path[:40], path[40] < 10) == ([10] * 40, True)


def test_a_late_delay_leaves_an_early_recovery_as_it_is():
    tables = case("crash-then-delay")
    tables["steps"], tables["faults"][1]["at"] = 140, 135
    assert one_run(by_theory_alone(model(**tables | {"traps": {}}))).recoveries[0].steps == 27


def test_a_delayed_token_is_lost_when_it_reaches_a_crashed_node_and_no_sooner():
    faults = [
        {"kind": "delay", "at": 5, "delay_ms": 1000},
        {"kind": "crash", "nodes": [2], "at": 10},
    ]
    _, path = free_run(steps=45, faults=faults)
    assert len(set(path[12:23])) == 1
    assert path[35] < path[22]
