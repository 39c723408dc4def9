"""A walk that never stays."""

import pytest

from srrw.model.theory.traps import WalkWithTraps
from srrw.studies.certification.certify import certify
from tests.support.scenarios import model


def ring(size, **keys):
    return {"edges": [[node, (node + 1) % size] for node in range(size)], "laziness": 0, **keys}


@pytest.mark.parametrize(
    ("graph", "period"),
    [
        (ring(6), 2),
        (ring(7), 1),
        (ring(6, laziness=0.01), 1),
        (ring(7, directed=True), 7),
        (ring(6, stationary="uniform"), 2),
        ({"edges": [[0, 1], [1, 2]], "laziness": 0, "stationary": "uniform"}, 1),
    ],
)
def test_the_period_is_that_of_the_return_times(graph, period):
    walk = WalkWithTraps(model(graph=graph, traps={}))
    assert (walk.period, walk.spectral_gap > 0) == (period, period == 1)


@pytest.mark.full_certificates
@pytest.mark.parametrize(("size", "bases"), [(6, ["simulation"]), (7, ["margins", "simulation"])])
def test_only_simulation_certifies_a_periodic_walk(size, bases):
    policy = {"name": "hysteresis", "fork_age": 1, "terminate_age": 1, "terminate_probability": 0.1}
    tables = {"traps": {"1": 0.1}, "corridor": {"low": 10, "high": 30}}
    policy |= {"switch_low": 17, "switch_high": 22}
    certificate = certify(model(graph=ring(size), policy=policy, **tables)).certificate
    is_periodic = size == 6
    assert certificate.certified_by == bases
    assert any("periodic" in one for one in certificate.warnings) == is_periodic
    assert (certificate.mixing_time is None) == is_periodic
