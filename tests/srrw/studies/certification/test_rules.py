"""The evidence and the decision on a few numbers, with exact answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from srrw.engines.simulator.sampler import Sample
from srrw.model.plan.certificate import Certificate, MeasuredDrift
from srrw.model.plan.guarantee import Guarantee, Simulated
from srrw.model.theory.curve import FOREVER
from srrw.studies.certification.decision import decide
from srrw.studies.certification.evidence import Evidence
from tests.support.scenarios import model

BLANK = Certificate(
    corridor=(5, 9), corridor_source="given", certified=False, certified_by=[], reasons=[],
    warnings=[], notes=[], method="measured", assumptions="",
)  # fmt: skip


def evidence_of(*paths, warmup=0, forks=100, regenerations=0, exploded=0):
    evidence = Evidence(warmup)
    evidence.add(Sample(np.array(paths, np.int32), forks, regenerations, exploded))
    return evidence


def decided(bound=0.9, evidence=None, **changes):
    certificate = replace(
        BLANK,
        guarantee=Guarantee(0.99, 50, 200, 100, bound, (6.0, 8.0), 20),
        simulated=Simulated(7.0, 0.1, 1.0, in_corridor=0.95),
        **changes,
    )
    return decide(certificate, model().scenario, None, evidence or evidence_of([7] * 9, [7] * 9))


def test_both_edges_of_a_corridor_are_inside_and_the_last_population_is_no_step():
    evidence = evidence_of([99, 4, 5, 9, 10, 7], [99, 5, 5, 9, 9, 99], warmup=1)
    assert evidence.shares((5, 9)).tolist() == [0.5, 1]
    assert evidence.shares((1, 4)).tolist() == [0.25, 0]
    assert evidence.shares((1, 2)).tolist() == evidence.shares((11, 20)).tolist() == [0, 0]
    assert (evidence.means.tolist(), evidence.peak, evidence.runs) == ([7, 7], 99, 2)


def test_the_estimates_are_over_runs_and_the_spread_over_steps():
    estimates = evidence_of([4, 6, 0], [8, 10, 0]).estimates((5, 9))
    assert estimates == Simulated(7, pytest.approx(2), pytest.approx(5**0.5), 0.5)


def test_the_drift_is_the_mean_change_from_each_population():
    drift = evidence_of([2, 3, 2, 5, 2]).drift
    assert list(drift.rows(2)) == [MeasuredDrift(2, 2, 2.0, 1.0)]
    assert not list(drift.rows(3))


@pytest.mark.parametrize(("bound", "bases"), [(0.8, ["simulation"]), (0.799, [])])
def test_the_bound_certifies_and_not_the_estimate(bound, bases):
    certificate = decided(bound)
    assert (certificate.certified, certificate.certified_by) == (bool(bases), bases)
    assert ("guarantees 79.9% (pass mark 80%)" in "".join(certificate.reasons)) == (not bases)


@pytest.mark.parametrize(("regenerations", "certified"), [(10, True), (11, False)])
def test_regeneration_may_make_at_most_a_token_for_ten_forks(regenerations, certified):
    evidence = evidence_of([7] * 9, [7] * 9, regenerations=regenerations)
    assert decided(evidence=evidence).certified == certified


def test_margins_that_hold_certify_without_a_good_bound_but_not_against_an_explosion():
    assert decided(0.1, margins_hold=True).certified_by == ["margins"]
    exploded = decided(evidence=evidence_of([7] * 9, [7] * 9, exploded=1), margins_hold=True)
    assert not exploded.certified
    assert (
        "margins hold, but in simulation the population exploded in 1 of 2" in exploded.reasons[0]
    )


@pytest.mark.parametrize(("warnings", "bases"), [([], ["margins"]), (["slow mixing"], [])])
def test_unchecked_margins_count_only_without_a_doubt(warnings, bases):
    certificate = replace(BLANK, margins_hold=True, warnings=warnings)
    assert decide(certificate, model().scenario, None, None).certified_by == bases


@pytest.mark.parametrize("away", [[4, 3], [10, 11]])
def test_a_drift_away_from_the_corridor_contradicts_it(away):
    [reason] = decided(evidence=evidence_of([7, 7, 7, *away] * 120)).reasons
    assert f"at {away[0]} tokens it drifts away from [5, 9] by 1 " in reason


def test_a_mean_outside_contradicts_a_corridor_unless_its_edge_pulls_back():
    assert "3.0, outside [5, 9]" in decided(evidence=evidence_of([3] * 200)).reasons[0]
    assert decided(evidence=evidence_of([4, 5] * 200)).certified


def theory_with(*, viable=True, last_rise=20, period=1):
    chain, walk = SimpleNamespace(last_rise=lambda: last_rise), SimpleNamespace(period=period)
    return SimpleNamespace(is_viable_alone=viable, chain=chain, walk=walk)


def reasons_of(certificate, theory, evidence, **tables):
    decision = decide(certificate, model(**tables).scenario, theory, evidence)
    assert decision.certified == (not decision.reasons)
    return decision.reasons


NO_GUARANTEE = "simulation gives no guarantee within its budget. Raise --budget"
DOUBT = "the margins hold, but they are in doubt here and could not be checked"
CLOCK = "by the clock, a slow network is not the process that the margins are for"
FREE = {"mode": "free", "pace": "clock"}


@pytest.mark.parametrize(
    ("changes", "tables", "reasons"),
    [
        ({"reasons": ["no margin"]}, {}, ["no margin", NO_GUARANTEE]),
        ({"margins_hold": True, "warnings": ["slow"]}, {}, [DOUBT, NO_GUARANTEE]),
        ({"margins_hold": True}, {"timing": FREE | {"latency_ms": 50}}, [CLOCK, NO_GUARANTEE]),
        ({"margins_hold": True}, {"timing": {"mode": "free", "latency_ms": 50}}, []),
        ({"margins_hold": True}, {"timing": FREE}, []),
    ],
)
def test_without_simulation_each_objection_is_named(changes, tables, reasons):
    assert reasons_of(replace(BLANK, **changes), theory_with(), None, **tables) == reasons


@pytest.mark.parametrize("missing", ["guarantee", "simulated"])
def test_a_guarantee_needs_its_runs(missing):
    certificate = replace(decided(), **{missing: None})
    assert reasons_of(certificate, None, evidence_of([7] * 9)) == [NO_GUARANTEE]


@pytest.mark.parametrize(
    ("theory", "regenerations", "reasons"),
    [
        (theory_with(), 1, []),
        (theory_with(viable=False), 0, []),
        (
            theory_with(viable=False),
            1,
            ["in simulation it is regeneration that keeps the population alive"],
        ),
        (
            theory_with(last_rise=FOREVER),
            0,
            ["simulation cannot rule out that a large population grows without end"],
        ),
    ],
)
def test_theory_can_object_to_a_good_bound(theory, regenerations, reasons):
    evidence = evidence_of([7] * 9, regenerations=regenerations)
    assert reasons_of(decided(), theory, evidence) == reasons


def test_an_explosion_is_named_with_its_fix():
    assert decided(evidence=evidence_of([7] * 9, exploded=1)).reasons == [
        "in simulation the population exploded in 1 of 1 runs. "
        "Fork less, or raise tokens.max_population"
    ]


def contradictions(mean, *rows):
    """Each row is a population, and its drift in standard errors."""
    drift = [MeasuredDrift(z, 100, errors / 4, 0.25) for z, errors in rows]
    evidence = evidence_of([7] * 9)
    evidence.drift.rows, evidence.mean_while_alive = lambda least: drift, lambda: mean
    return len(decided(evidence=evidence).reasons)


def test_a_drift_counts_beyond_the_noise_of_all_populations_outside():
    """One in 10,000 is 3.72 standard errors, and half of that 3.89."""
    assert (contradictions(7, (4, -3.71)), contradictions(7, (4, -3.73))) == (0, 1)
    assert [contradictions(7, (10, errors), (4, 9)) for errors in (3.88, 3.9)] == [0, 1]
    assert contradictions(7, (0, -99), (5, -99), (5, 99), (9, 99)) == 0


@pytest.mark.parametrize(("mean", "edge", "inwards"), [(4.9, 4, 1), (9.1, 10, -1)])
def test_a_mean_outside_needs_a_clear_pull_at_its_own_edge(mean, edge, inwards):
    assert contradictions(mean, (edge, 3.73 * inwards)) == 0
    assert contradictions(mean, (edge, 3.71 * inwards)) == 1
    assert contradictions(mean, (14 - edge, -9 * inwards)) == 1
    assert contradictions(round(mean)) == 0


def test_evidence_adds_up_over_samples_and_leaves_the_dead_out_of_the_living_mean():
    evidence = evidence_of([0, 2, 4, 0], forks=3, regenerations=1, exploded=1)
    evidence.add(Sample(np.array([[6, 6, 12, 9]], np.int32), 4, 2, 1))
    assert (evidence.forks, evidence.regenerations, evidence.exploded) == (7, 3, 2)
    assert (evidence.peak, evidence.mean_while_alive()) == (12, 6)
    assert evidence.shares((4, 6)).tolist() == pytest.approx([1 / 3, 2 / 3])
    assert list(evidence.drift.rows(0)) == [MeasuredDrift(6, 2, 3.0, 3.0)]
    assert evidence_of([0, 0, 0]).mean_while_alive() == 0
