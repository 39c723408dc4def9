"""What `credit`, `create_if_late` and scaled fork ages do to a whole population."""

import statistics

import pytest

import srrw as api
from tests.support.scenarios import balance, model, write

KARATE = {"generator": "karate_club"}
CREDIT = {"policy": {"name": "credit"}, "corridor": {"low": 20, "high": 40}}


@pytest.mark.parametrize("traps", [(), (0, 33), (32, 33), (11, 16)])
def test_credit_keeps_its_corridor_without_knowing_the_traps(traps):
    scenario = write(graph=KARATE, traps={str(node): 0.3 for node in traps}, **CREDIT)
    assert api.simulate(scenario, steps=50_000).summary.in_corridor >= 0.95


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "shock", "to": 0},
        {"kind": "shock", "to": 1},
        {"kind": "shock", "to": 500},
        {"kind": "crash", "nodes": list(range(34)), "steps": 50},
        {"kind": "crash", "nodes": [0, 33], "steps": 2000},
        {"kind": "drop", "probability": 0.5, "steps": 2000},
    ],
    ids=str,
)
def test_credit_comes_back_and_stays(fault):
    scenario = write(graph=KARATE, traps={"5": 0.3}, faults=[fault | {"at": 1000}], **CREDIT)
    settled = 1000 + fault.get("steps", 0) + 500
    summary = api.simulate(scenario, steps=settled + 1000, warmup=settled, runs=20).summary
    assert summary.recoveries[0].recovered_runs == 20
    assert summary.in_corridor >= 0.95


def test_late_nodes_create_and_their_tokens_visit_them_in_the_next_step(srrw):
    """The only token stays at node 1, so node 2 is idle from the start. Node 3 is a trap."""
    scenario = write(
        steps=12,
        graph={"edges": [[1, 2], [2, 3]], "laziness": 0.999999},
        traps={"3": 0.5},
        policy={"name": "create_if_late", "create_age": 4, "create_probability": 1},
        corridor={"low": 1, "high": 2},
    )
    summary = srrw("simulate", scenario, "--out", "out", "--json").json
    assert api.load_run("out").population.tolist() == [1] * 4 + [2] * 8
    assert (summary["forks"], summary["creations"], balance(summary)) == (1, 1, 2)


@pytest.mark.parametrize("latency_ms", [0, 100])
@pytest.mark.parametrize(
    "policy", [{"name": "credit"}, {"name": "create_if_late", "create_age": 3}], ids=str
)
@pytest.mark.system
@pytest.mark.computes
def test_free_mode_has_the_stepped_models_mean(policy, latency_ms):
    """Free mode is held to 5% of the stepped model; the runs' standard error comes on top."""
    scenario = write(
        graph={"generator": "complete", "n": 8},
        traps={"7": 0.1},
        policy=policy,
        tokens={"initial": 6},
        corridor={"low": 4, "high": 10},
        warmup=200,
    )
    stepped = api.simulate(scenario, steps=200_000).summary.mean_population
    timing = {"mode": "free", "latency_ms": latency_ms, "jitter_ms": latency_ms / 2}
    runs = [api.simulate(scenario, steps=1200, timing=timing, seed=n).summary for n in range(4)]
    means = [run.mean_population for run in runs]
    error = statistics.stdev(means) / len(means) ** 0.5
    assert statistics.fmean(means) == pytest.approx(stepped, abs=0.05 * stepped + 3 * error)
    for run in runs:
        assert (run.lost, run.creations) == (0, 0 if policy["name"] == "credit" else run.forks)


def test_a_scaled_fork_age_is_the_age_over_the_nodes_share_of_visits():
    star = model(
        graph={"edges": [[0, leaf] for leaf in range(1, 10)]},
        traps={},
        policy={"fork_age": 20, "scale_fork_age": True},
    )
    assert [star.rules(name).policy.fork for name in "01"] == [((4, 0.25),), ((36, 0.25),)]
