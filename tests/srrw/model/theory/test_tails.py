import itertools
import json
import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srrw.model.theory.envelope import Envelopes
from srrw.model.theory.tails import return_tails
from srrw.model.theory.theory import Theory
from srrw.studies.certification.by_margins import by_margins
from tests.support.scenarios import HYSTERESIS, REFERENCE, model, reference_tables, simulated, write

SEEDS = st.integers(0, 10**6)


def random_theory(seed, **tables):
    dice = random.Random(seed)
    size = dice.randint(2, 5)
    nodes = [*range(1, size), *dice.choices(range(1, size), k=2)]
    edges = [[node, dice.randrange(node), dice.uniform(0.1, 9)] for node in nodes]
    return Theory(
        model(
            graph={"edges": edges, "laziness": dice.uniform(0.05, 0.95)}, traps={"0": 0.5}, **tables
        )
    )


def lazy_matrix(walk):
    return walk.laziness * np.eye(walk.size) + (1 - walk.laziness) * walk.moves.toarray()


@given(SEEDS, st.integers(1, 6))
def test_tails_agree_with_listing_every_path(seed, age):
    walk = random_theory(seed).walk
    step, tails = lazy_matrix(walk), return_tails(walk, np.arange(walk.size), [age])
    for node in range(walk.size):
        avoiding = list(itertools.product(set(range(walk.size)) - {node}, repeat=age - 1))

        def chance(path):
            return math.prod(step[u, v] for u, v in itertools.pairwise(path))

        returning = sum(chance((node, *path)) for path in avoiding)
        missed = sum(walk.stationary[path[0]] * chance(path) if path else 1 for path in avoiding)
        assert (tails.returning[0, node], tails.missed[0, node]) == pytest.approx(
            (returning, missed), abs=1e-12
        )


@pytest.mark.parametrize("age", [300, 20_000, 1_000_000])
def test_old_ages_agree_with_matrix_powers_across_twelve_orders_of_weight(age):
    edges = [[1, 2, 1e6], [2, 3, 1], [3, 4, 1e-6], [4, 5, 1e-3], [1, 3, 30]]
    walk = Theory(
        model(graph={"edges": edges}, traps={"2": 0.1}, corridor={"low": 1, "high": 2})
    ).walk
    step, tails = lazy_matrix(walk), return_tails(walk, np.arange(5), [age])
    for node in range(5):
        rest = np.arange(5) != node
        avoids = np.linalg.matrix_power(step[rest][:, rest], age - 2).sum(axis=1)
        expected = step[node, rest] @ avoids, walk.stationary[rest] @ avoids
        assert (tails.returning[0, node], tails.missed[0, node]) == pytest.approx(
            expected, abs=1e-9
        )


@given(SEEDS, st.integers(1, 9), st.integers(2, 9))
def test_the_envelopes_bracket_the_exact_term_and_are_tight(seed, fork_age, terminate_age):
    policy = HYSTERESIS | {"fork_age": fork_age, "terminate_age": terminate_age}
    law = random_theory(seed, policy=policy, corridor={"low": 2, "high": 4}).ages
    bounds, z = Envelopes.of(law, {fork_age, terminate_age}), np.arange(1, 60)
    for age in (fork_age, terminate_age):
        exact = law.eligibility(age).over(z)
        assert (bounds.lower(age).over(z) <= exact * (1 + 1e-9)).all()
        assert (bounds.upper(age).over(z) >= exact * (1 - 1e-9)).all()
    alone = Envelopes.of(law, {terminate_age})
    assert alone.lower(terminate_age)(1) * alone.upper(terminate_age)(1) == pytest.approx(
        (law.mass @ np.minimum(*law.tails(terminate_age)))
        * (law.mass @ np.maximum(*law.tails(terminate_age)))
    )


@pytest.mark.parametrize(
    ("graph", "trap", "fork_age", "paper", "exact"),
    [
        (None, None, 12, 4, 30),
        (None, None, 6, 5, 58),
        ({"generator": "grid_2d", "m": 8, "n": 8}, "(3, 3)", 10, 3, 46),
        ({"generator": "cycle", "n": 30}, "0", 10, 2, 26),
    ],
)
def test_balance_points(graph, trap, fork_age, paper, exact):
    tables = {"graph": graph, "traps": {trap: 0.5}} if graph else {}
    for method, expected in (("paper", paper), ("exact", exact)):
        levels = by_margins(
            Theory(model(policy={"fork_age": fork_age}, corridor={"method": method}, **tables))
        ).levels
        assert next(level.z for level in levels if level.viability_margin < 0) == expected


@pytest.mark.parametrize("name", ["path3", "irregular5"])
def test_the_limits_of_the_worked_examples(name):
    paper, shocks = REFERENCE[name]["paper"], [{"at": 1, "kind": "shock", "to": 1}]
    low, high = paper["corridor"]
    result = by_margins(
        Theory(
            model(
                **reference_tables(name),
                corridor={"low": low, "high": high, "method": "paper"},
                faults=shocks,
            )
        )
    )
    above, below = map(int, paper["growth_limit"].split("/"))
    edge = 0.75 * low + 0.25 * high
    assert result.recovery.growth_limit == pytest.approx(above / below, abs=1e-9)
    assert result.recovery.shocks[0].at_least_steps == pytest.approx(
        math.log(edge) / math.log(1 + above / below)
    )
    assert result.recovery.shocks[0].always_at_least_steps == pytest.approx(
        math.log(edge) / math.log(1.5)
    )
    assert result.cost.least_fork_cap == pytest.approx(
        result.absorption_pressure * 0.5 * below / above
    )
    least = min(result.stationary.values())
    assert result.mixing_time == math.ceil(math.log(100 / least) / REFERENCE[name]["spectral_gap"])
    assert result.block_length == result.mixing_time + 4 * REFERENCE[name]["policy"]["fork_age"]


def test_a_failed_certificates_advice_mends_it():
    corridor = {"low": 40, "high": 60}
    failed = by_margins(Theory(model(corridor=corridor)))
    assert failed.obstructions.not_viable_at == 30
    assert "lower corridor.low to 30" in failed.reasons[0]
    factor = float(failed.reasons[0].rpartition(" ")[2])
    assert by_margins(
        Theory(model(corridor=corridor, policy={"fork_probability": 0.25 * factor}))
    ).certified
    assert not by_margins(
        Theory(model(corridor=corridor, policy={"fork_probability": 0.24 * factor}))
    ).certified
    unsafe = by_margins(Theory(model(corridor={"low": 5, "high": 20})))
    assert (unsafe.obstructions.not_safe_at, "raise corridor.high to 29" in unsafe.reasons[0]) == (
        21,
        True,
    )


def test_a_sample_brackets_the_exact_answer_and_widens_the_corridor():
    tables = {
        "graph": {"generator": "barabasi_albert", "n": 900, "m": 2},
        "traps": {"0": 0.5},
        "policy": {"fork_age": 100},
    }
    exact, sampled = (
        by_margins(Theory(model(**tables, corridor={"tails": how}))) for how in ("exact", "sampled")
    )
    assert (exact.sampled_nodes, sampled.sampled_nodes <= 256) == (None, True)
    assert 0 < abs(sampled.forecast.mean - exact.forecast.mean) < sampled.forecast.mean_error
    assert sampled.corridor[0] <= exact.corridor[0] < exact.corridor[1] <= sampled.corridor[1]
    assert sampled.corridor != exact.corridor
    balance = next(level.z for level in exact.levels if level.viability_margin < 0)
    tight = {"low": balance, "high": balance}
    assert by_margins(Theory(model(**tables, corridor=tight))).certified
    assert not by_margins(Theory(model(**tables, corridor=tight | {"tails": "sampled"}))).certified


def test_a_ring_gets_a_warning_with_a_better_mean_and_the_demo_none():
    ring = {
        "graph": {"generator": "cycle", "n": 30},
        "traps": {"0": 0.5},
        "policy": {"fork_age": 10},
    }
    result, observed = (
        by_margins(Theory(model(**ring))),
        simulated(steps=60_000, **ring)[0].mean_population,
    )
    assert "mixes too slowly" in result.warnings[0]
    assert abs(result.forecast.spatial_mean - observed) < abs(result.forecast.mean - observed) / 2
    assert by_margins(Theory(model())).warnings == []


PATH = {"edges": [[1, 2], [2, 3]]}
AWKWARD = {
    "no traps": ({"traps": {}}, False),
    "all traps": ({"graph": PATH, "traps": dict.fromkeys("123", 0.5)}, False),
    "all deadly": ({"graph": PATH, "traps": dict.fromkeys("123", 1)}, False),
    "harmless trap": ({"traps": {"51": 0}}, False),
    "cut": ({"graph": PATH, "traps": {"2": 1}}, False),
    "threshold 0": ({"policy": {"fork_age": 0}}, False),
    "threshold 1": ({"policy": {"fork_age": 1, "fork_probability": 0.001}}, False),
    "threshold 1e6": ({"policy": {"fork_age": 10**6}}, False),
    "never forks": ({"policy": {"fork_probability": 0}}, False),
    "two nodes": (
        {"graph": {"edges": [[1, 2]]}, "traps": {"2": 0.01}, "policy": {"fork_age": 2}},
        True,
    ),
    "weights": (
        {
            "graph": {"edges": [[1, 2, 1e6], [2, 3, 1e-6], [1, 4, 1]]},
            "traps": {"3": 0.5},
            "policy": {"fork_age": 3},
        },
        False,
    ),
}


@pytest.mark.sampled(4)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["exact", "paper", "envelope"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_cases_give_an_answer_or_a_reason(srrw, case, method):
    tables, certified = AWKWARD[case]
    scenario = write(
        **tables, faults=[{"at": 5, "kind": "shock", "to": 0}, {"at": 9, "kind": "shock", "to": 99}]
    )
    result = srrw("certify", scenario, "--budget=2e7", "--method", method, "--json")
    assert result.code == (not result.json["certified"]) == bool(result.json["reasons"])
    assert "null" not in json.dumps(
        [result.json[key] for key in ("levels", "stationary", "death_rate")]
    )
    assert " nan" not in srrw("certify", scenario, "--budget=2e7", "--method", method).out.lower()
    if method == "exact":
        assert result.json["certified"] is certified
        assert srrw("simulate", scenario, "--steps", 20).code in (1, 3)


def test_a_deadly_trap_that_cuts_the_graph_is_pointed_out():
    assert "cut the graph" in by_margins(Theory(model(**AWKWARD["cut"][0]))).warnings[0]


def test_a_balance_beyond_the_limit_is_told_from_none():
    assert "only above the limit" in by_margins(Theory(model(**AWKWARD["weights"][0]))).reasons[0]
    assert "no corridor" in by_margins(Theory(model(traps={}))).reasons[0]


def test_ages_beyond_mixing_agree_with_matrix_powers():
    graph = {"generator": "random_regular", "d": 6, "n": 120}
    walk = Theory(model(graph=graph, traps={"0": 0.5})).walk
    step, tails = lazy_matrix(walk), return_tails(walk, np.array([0]), [2000])
    avoids = np.linalg.matrix_power(step[1:, 1:], 1998).sum(axis=1)
    expected = step[0, 1:] @ avoids, walk.stationary[1:] @ avoids
    assert (tails.returning[0, 0], tails.missed[0, 0]) == pytest.approx(expected, rel=1e-10)


def test_a_policy_that_reacts_after_its_tokens_have_died_is_pointed_out():
    traps = {str(node): 0.5 for node in range(0, 400, 10)}
    tables = {"graph": {"generator": "random_regular", "d": 8, "n": 400}, "traps": traps}
    tables["policy"] = {"fork_age": 80, "fork_probability": 1}
    result = by_margins(Theory(model(**tables)))
    assert "will swing" in result.warnings[0]
    assert simulated(steps=20_000, **tables)[0].sd_population > 2 * result.forecast.sd
