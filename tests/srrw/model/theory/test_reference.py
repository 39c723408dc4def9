"""Against values from an independent implementation."""

from fractions import Fraction

import numpy as np
import pytest

from srrw.model.theory.tails import return_tails
from srrw.model.theory.theory import Theory
from srrw.studies.certification.by_margins import by_margins
from tests.support.scenarios import REFERENCE, model, reference_tables

SMALL = ["path3", "irregular5"]


def close(expected):
    return pytest.approx(
        float(Fraction(expected)) if isinstance(expected, str) else expected, abs=1e-9, rel=0
    )


def theory(name, **corridor):
    return Theory(model(**reference_tables(name), corridor=corridor or {"low": 2, "high": 5}))


@pytest.mark.parametrize("name", [*SMALL, "modular52"])
def test_the_walk(name):
    case, certificate = REFERENCE[name], by_margins(theory(name))
    assert certificate.absorption_pressure == close(case["absorption_pressure"])
    assert certificate.spectral_gap == close(case["spectral_gap"])
    assert certificate.death_rate == close(case["exact"]["death_rate"])
    for node, share in case.get("stationary", {}).items():
        assert certificate.stationary[node] == close(share)


@pytest.mark.parametrize("name", SMALL)
def test_tails_and_exact_eligibility(name):
    case, worked = REFERENCE[name], theory(name)
    for age, tails in case["return_tails"].items():
        nodes = np.array([worked.model.graph.index[node] for node in tails])
        assert return_tails(worked.walk, nodes, [int(age)]).returning[0].tolist() == [
            close(v) for v in tails.values()
        ]
    for age, values in case["exact"]["eligibility_z1_to_6"].items():
        assert worked.ages.eligibility(int(age)).over(range(1, 7)).tolist() == close(values)


@pytest.mark.parametrize("name", SMALL)
def test_the_papers_margins_and_corridors(name):
    paper = REFERENCE[name]["paper"]
    viability, safety = paper["wanted_margins"]
    certificate = by_margins(
        theory(name, viability_margin=viability, safety_margin=safety, method="paper")
    )
    assert [level.viability_margin for level in certificate.levels[:6]] == close(
        paper["viability_margin_z1_to_6"]
    )
    assert [level.safety_margin for level in certificate.levels[:6]] == close(
        paper["safety_margin_z1_to_6"]
    )
    assert (list(certificate.corridor), certificate.certified) == (paper["corridor"], True)


def test_the_demo(srrw):
    result = srrw("certify", "--json")
    certificate = result.json
    assert (result.code, certificate["corridor"], certificate["certified"]) == (0, [22, 38], True)
    assert [round(certificate["forecast"][key], 2) for key in ("mean", "sd")] == [29.82, 3.25]
    for population, value in REFERENCE["modular52"]["exact"]["eligibility_by_population"].items():
        level = certificate["levels"][int(population) - 1]
        assert (level["z"], level["eligibility"]) == (int(population), close(value))
