"""The evidence and the decision on a few numbers, with exact answers."""

import numpy as np
import pytest
from msgspec.structs import replace

from srrw.engines.simulator.sampler import Sample
from srrw.model.plan.certificate import Certificate, MeasuredDrift
from srrw.model.plan.guarantee import Guarantee, Simulated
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
