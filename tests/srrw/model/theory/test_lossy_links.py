"""The death rate where links lose tokens."""

import numpy as np
import pytest

from srrw.errors import InputError
from srrw.model.theory.traps import WalkWithTraps
from srrw.studies.certification.certify import by_theory_alone
from tests.support.graphs import MESHES
from tests.support.random_scenarios import random_walk_tables
from tests.support.scenarios import model, simulated


@pytest.mark.parametrize(("city", "rate"), [("leipzig", 0.0251820296), ("ulm", 0.1463994029)])
def test_the_death_rates_of_two_measured_meshes(city, rate):
    if not (path := MESHES / f"freifunk_{city}.json").exists():
        pytest.skip("the maps of the meshes are not here")
    links = {"quality": ["source_tq", "target_tq"]}
    walk = WalkWithTraps(model(graph={"file": str(path)}, traps={}, links=links))
    assert walk.death_rate == pytest.approx(rate, abs=1e-10)


@pytest.mark.parametrize("walk", ["directed", "metropolis", "absent"])
@pytest.mark.parametrize("seed", range(6))
def test_the_death_rate_is_that_of_the_matrix_that_the_nodes_rules_give(walk, seed):
    made = model(**random_walk_tables(seed, "wac", walk, with_links=True))
    theory, index = WalkWithTraps(made), made.graph.index
    surviving = theory.lazy.toarray()
    for name in made.graph.names:
        rules = made.rules(name)
        surviving[index[name]] *= 1 - (rules.trap_probability or 0)
        for (to, _), link in zip(rules.neighbours, rules.links, strict=True):
            surviving[index[name], index[to]] *= 1 - link.loss
    assert theory.pressure == pytest.approx(1 - theory.stationary @ surviving.sum(axis=1))
    assert theory.death_rate == pytest.approx(1 - np.linalg.eigvals(surviving).real.max(), abs=1e-8)


@pytest.mark.parametrize("walk", ["directed", "metropolis", "absent"])
@pytest.mark.parametrize("seed", range(6))
def test_with_confirmed_hand_overs_the_failed_part_of_each_row_stays(walk, seed):
    tables = random_walk_tables(seed, "wac", walk, with_links=True)
    tables["tokens"]["handover"] = "confirmed"
    made = model(**tables)
    theory, index = WalkWithTraps(made), made.graph.index
    steps = np.zeros((len(index), len(index)))
    for name, row in zip(made.graph.names, steps, strict=True):
        rules = made.rules(name)
        total = sum(weight for _, weight in rules.neighbours)
        for (to, weight), link in zip(rules.neighbours, rules.links, strict=True):
            row[index[to]] = (1 - rules.laziness) * weight / total * (1 - link.loss)
        row[index[name]] = 1 - row.sum()
    shares = np.array([made.rules(name).stationary for name in made.graph.names])
    assert theory.lazy.toarray() == pytest.approx(steps, abs=1e-12)
    assert shares @ steps == pytest.approx(shares, rel=1e-6)
    top = np.linalg.eigvals((1 - theory.trap_probabilities)[:, None] * steps).real.max()
    assert theory.death_rate == pytest.approx(1 - top, abs=1e-8)


def test_conserve_is_refused_where_confirmed_hand_overs_flow_in_circles():
    edges = [[node, (node + 1) % 3, {"there": 0.5, "back": 0}] for node in range(3)]
    tables = {"graph": {"edges": edges}, "links": {"loss": ["there", "back"]}, "traps": {}}
    tables |= {"policy": {"name": "conserve"}, "corridor": {"low": 3, "high": 8}}
    with pytest.raises(InputError, match="directions differ"):
        model(**tables, tokens={"handover": "confirmed"})


def test_the_forecast_and_the_ledger_have_the_losses():
    tables = {"graph": {"generator": "complete", "n": 30}, "traps": {}, "links": {"loss": 0.04}}
    tables |= {
        "policy": {"fork_age": 3, "fork_probability": 0.2},
        "corridor": {"low": 5, "high": 90},
    }
    certificate = by_theory_alone(model(**tables)).certificate
    summary, _ = simulated(steps=3000, **tables)
    assert certificate.death_rate == pytest.approx(0.02)
    assert (summary.deaths, summary.lost) == (0, summary.lost_on_links)
    assert abs(summary.cost.deaths - 0.02) < 4 * (0.02 / summary.token_steps) ** 0.5
    assert abs(summary.mean_population - certificate.forecast.mean) < certificate.forecast.sd
