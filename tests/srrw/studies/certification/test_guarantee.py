"""The guarantee against exact chains and long runs."""

import pytest

import srrw as api
from benchmarks.bounds import PATH, TRIANGLE, exact, tiny
from benchmarks.support.chain import Chain
from srrw.engines.simulator.sampler import Sampler
from srrw.studies.certification.certify import certify
from tests.support.scenarios import REFERENCE, model, reference_tables, write

pytestmark = pytest.mark.full_certificates


def test_the_exact_chain_gives_the_reference_values():
    policy = {"fork_age": 2, "fork_probability": 0.5}
    chain = Chain(model(**reference_tables("path3") | {"policy": policy}))
    long_run = REFERENCE["path3"]["long_run_from_the_full_markov_chain"]
    expected = long_run["wac, fork_age 2, fork_probability 0.5"]["share_z1_onward"]
    law = chain.laws(300)[-1]  # A few runs have passed the chain's cap by then.
    assert law[1:5] / law.sum() == pytest.approx(expected[:4], abs=1e-4)


@pytest.mark.parametrize("case", [tiny(PATH, 0.2, 2, 4, fork_age=2), tiny(TRIANGLE, 0.05, 3, 5)])
def test_the_bounds_hold_and_are_tight_on_exact_chains(case):
    found = [certify(case.changed(seed=seed)).certificate.guarantee for seed in range(3)]
    share, mean = exact(case).share_and_mean(
        case.scenario.corridor.levels, found[0].warmup, found[0].steps
    )
    assert len(set(found)) == 3
    for guarantee in found:
        assert share - 0.03 < guarantee.in_corridor < share
        assert 0.95 * mean < guarantee.mean[0] < mean < guarantee.mean[1] < 1.05 * mean


def test_the_demo_keeps_the_forecasts_interval_and_is_certified_twice(srrw):
    result, truth = (
        srrw("certify", "--json"),
        REFERENCE["modular52"]["simulated_over_2_million_steps"],
    )
    certificate, guarantee = result.json, result.json["guarantee"]
    assert (result.code, certificate["corridor"], certificate["corridor_source"]) == (
        0,
        [22, 38],
        "forecast",
    )
    assert (certificate["certified_by"], guarantee["confidence"]) == (
        ["margins", "simulation"],
        0.99,
    )
    assert truth["share_in_22_38"] - 0.03 < guarantee["in_corridor"] < truth["share_in_22_38"]
    assert guarantee["mean"][0] < truth["mean"] < guarantee["mean"][1]


def test_faults_and_the_length_of_a_run_change_no_guarantee():
    with_faults = api.certify("node-faults", timing={"mode": "free"})
    assert with_faults.guarantee == api.certify("demo").guarantee


def test_no_run_of_a_certificate_is_used_twice_or_could_be_a_users(monkeypatch):
    used, sample = [], Sampler.sample

    def noting(sampler, seed, runs, *rest):
        used.extend(runs)
        return sample(sampler, seed, runs, *rest)

    monkeypatch.setattr(Sampler, "sample", noting)
    assert api.certify(seed=0).guarantee.runs < len(used) == len(set(used))
    assert min(used) > 10**9


def test_more_confidence_takes_more_runs():
    usual, sure = (api.certify(corridor={"confidence": one}).guarantee for one in (0.9, 0.9999))
    assert (sure.confidence, sure.runs > 2 * usual.runs) == (0.9999, True)


@pytest.mark.parametrize("budget", [0, 1e5, 5e5, 1e6])
def test_a_small_budget_is_kept_and_claims_nothing(budget):
    spent = [0]
    scenario = model(corridor={"budget": budget})
    certificate = certify(scenario, lambda done, of: spent.append(done)).certificate
    assert (certificate.guarantee, certificate.certified_by) == (None, ["margins"])
    assert "there is no guarantee" in certificate.warnings[-1]
    assert spent[-1] <= 1.2 * budget


def test_margins_that_are_in_doubt_certify_nothing_unchecked(srrw):
    ring = write(graph={"generator": "cycle", "n": 30}, traps={"0": 0.5})
    result = srrw("certify", ring, "--budget", 0, "--json")
    assert (result.code, result.json["certified_by"], result.json["margins_hold"]) == (1, [], True)


def test_runs_that_die_out_for_good_lower_the_guarantee():
    keys = {"tokens": {"regenerate": False}, "corridor": {"budget": 2e7}}
    certificate = api.certify(extinction_within=30, **keys)
    assert certificate.guarantee.in_corridor < 1 - certificate.extinction.low < 0.99
    assert certificate.corridor == (22, 38)
