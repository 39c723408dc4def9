import csv
import json
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import srrw

GRAPH = nx.petersen_graph()
KEYS = {"traps": {9: 0.2}, "corridor": (3, 20), "steps": 60, "warmup": 20}
AGES = {"policy.fork_age": [3, 5]}

SCRIPT = """
import json
import networkx as nx
import srrw

RATE = 0.3

class Mine:
    def __init__(self, place, age=3):
        self.age = age

    def decide(self, arrival):
        return RATE * (arrival.age >= self.age), 0.0

def count(call):
    call.record(number=call.number)
    return b"x"

graph = nx.petersen_graph()
keys = dict(policy=Mine, payload=count, traps={9: 0.2}, corridor=(3, 20), steps=40, budget=1e5)
"""


def output_of(last_lines):
    Path("script.py").write_text(SCRIPT + last_lines)
    return json.loads(subprocess.check_output([sys.executable, "script.py"], timeout=120))


def data_of(chart):
    chart.savefig("data.csv")
    return list(csv.DictReader(Path("data.csv").read_text().splitlines()))


@pytest.mark.system
def test_a_script_without_a_main_guard_sweeps_its_own_code_in_other_processes():
    apart, here = output_of(
        'keys |= dict(vary={"policy.age": [3, 5]}, runs=2)\n'
        "print(json.dumps([srrw.sweep(graph, jobs=jobs, **keys).rows for jobs in (2, 1)]))"
    )
    assert [(row["policy.age"], row["run"]) for row in apart] == [(3, 0), (3, 1), (5, 0), (5, 1)]
    for column in ("seed", "forks", "deaths", "mean_population", "measured.number"):
        assert [row.get(column) for row in apart] == [row.get(column) for row in here]
    assert any(row["forks"] and row["measured.number"] for row in apart)


@pytest.mark.system
def test_a_scripts_own_code_runs_over_a_broker_as_in_the_simulator():
    emulated, simulated = output_of(
        "runs = srrw.run(graph, processes=2, **keys), srrw.simulate(graph, **keys)\n"
        "print(json.dumps([[one.population.tolist(), one.measurements] for one in runs]))"
    )
    assert emulated == simulated
    assert emulated[1]


def test_code_that_cannot_be_sent_says_what_to_do_and_runs_in_this_process():
    data = np.arange(3)

    def handle(call):
        call.record(total=data.sum())
        return b"abc"

    keys = KEYS | {"traps": {}, "payload": {"handler": handle, "keep": True}}
    with pytest.raises(srrw.InputError, match=r"^handle .* uses data.*\.py file.*jobs=1"):
        srrw.sweep(GRAPH, runs=1, **keys)
    with pytest.raises(srrw.InputError, match=r"uses data.*srrw\.simulate"):
        srrw.run(GRAPH, **keys)
    assert srrw.sweep(GRAPH, runs=1, jobs=1, **keys).rows[0]["measured.total"] == 3
    result = srrw.simulate(GRAPH, **keys)
    assert list(result.payloads.values()) == [b"abc"] * result.summary.final_population
    assert len(result.to_pandas("measurements")) == len(result.measurements) > 0
    assert {float(row["mean"]) for row in data_of(result.plot("total", against="bytes"))} == {3}


def test_populations_has_every_runs_path():
    result = srrw.simulate(GRAPH, runs=4, out="out", **KEYS)
    assert result.populations.shape == (4, 60)
    assert result.populations.mean(axis=0) == pytest.approx(result.mean_population[:, 1])
    assert np.array_equal(srrw.load_run("out").populations, result.populations)
    table = result.to_pandas().pivot(index="run", columns="step", values="population")
    assert np.array_equal(table, result.populations)
    with pytest.raises(srrw.InputError, match="Did you mean 'distribution'"):
        result.plot("distrbution")


def test_a_sweeps_paths_are_those_of_its_rows_or_are_refused():
    rate = [0.5]

    class Mine:
        def __init__(self, place):
            pass

        def decide(self, arrival):
            return rate[0] * (arrival.age >= 2), 0.0

    keys = KEYS | {"traps": {}, "policy": Mine, "runs": 2, "jobs": 1}
    first, second = (srrw.sweep(GRAPH, **keys) for _ in range(2))
    assert [path[20:].mean() for path in first.populations] == pytest.approx(
        [row["mean_population"] for row in first.rows]
    )
    rate[0] = 0.0
    with pytest.raises(srrw.RunError, match="do not repeat"):
        _ = second.populations


def test_a_sweeps_figure_has_the_means_and_keeps_its_bars_apart():
    vary = AGES | {"policy.fork_probability": [0.3, 0.6]}
    result = srrw.sweep(GRAPH, vary=vary, runs=3, jobs=1, **KEYS | {"traps": {}})
    means = result.to_pandas().groupby(list(vary))["mean_population"].mean()
    chart = result.plot()
    drawn = {
        (int(row["policy.fork_age"]), float(row["policy.fork_probability"])): float(row["mean"])
        for row in data_of(chart)
        if row["measure"] == "visits a step"
    }
    assert drawn == pytest.approx(means.to_dict())
    chart.draw_without_rendering()
    series = [line for line in chart.axes[1].lines if line.get_label().startswith("policy")]
    left, right = (line.get_transform().transform((3, 0))[0] for line in series)
    assert (right - left) * 72 / chart.dpi > series[0].get_markersize()
    assert "<th" in result._repr_html_()


def test_classes_of_one_name_stay_apart_in_a_sweep():
    def policy(rate):
        class Mine:
            def __init__(self, place):
                pass

            def decide(self, arrival):
                return rate * (arrival.age >= 3), 0.0

        return Mine

    result = srrw.sweep(GRAPH, vary={"policy": [policy(0.0), policy(0.5)]}, runs=1, jobs=1, **KEYS)
    assert [row["policy"] for row in result.rows] == ["Mine", "Mine #2"]
    assert {row["policy"] for row in data_of(result.plot())} == {"Mine", "Mine #2"}


def test_a_comparison_draws_each_labels_mean_and_range():
    runs = [srrw.simulate(GRAPH, seed=seed, **KEYS) for seed in range(3)]
    result = srrw.compare({"<pooled>": runs, "one": runs[0]})
    paths = np.array([run.population for run in runs])
    chart = result.plot()
    rows = [row for row in data_of(chart) if row["label"] == "<pooled>"]
    for column, expected in (
        ("mean", paths.mean(0)),
        ("low", paths.min(0)),
        ("high", paths.max(0)),
    ):
        assert [float(row[column]) for row in rows] == pytest.approx(expected)
    labels = [text.get_text() for text in chart.legends[0].get_texts()]
    assert labels == ["corridor [3, 20]", "<pooled> (3 runs)", "one (1 run)"]
    assert len(chart.axes[0].collections) == 1
    assert result.to_pandas()["forks"][0] == sum(run.summary.forks for run in runs)
    assert repr(result).splitlines()[2].startswith("one ")
    assert "&lt;pooled&gt;" in result._repr_html_()


def test_a_comparison_marks_only_the_faults_that_all_its_runs_share():
    def run(kind, **keys):
        return srrw.simulate(GRAPH, faults=[{"at": 30, "kind": kind, "steps": 5, **keys}], **KEYS)

    def marks_a_fault(*runs):
        legend = srrw.compare({"all": runs}).plot().legends[0]
        return "fault" in [text.get_text() for text in legend.get_texts()]

    crash, drop = run("crash", nodes=[3]), run("drop", probability=0.1)
    others = run("crash", nodes=[3]), run("crash", nodes=[4]), drop
    assert [marks_a_fault(crash, other) for other in others] == [True, False, False]
    (row,) = srrw.compare({"all": [crash, drop]}).rows
    assert row["counted_steps"] == crash.summary.counted_steps + drop.summary.counted_steps


def test_a_run_that_exploded_does_not_flatten_the_others():
    calm = srrw.simulate(GRAPH, **KEYS)
    wild = srrw.simulate(GRAPH, **KEYS | {"policy": {"fork_age": 1, "fork_probability": 1}})
    (axes,) = srrw.compare({"calm": calm, "wild": wild}).plot().axes
    assert calm.population.max() < axes.get_ylim()[1] < wild.population.max() / 10
    assert "exploded" in axes.get_title()


def test_summaries_and_certificates_are_strict_json_and_show_themselves():
    summary, certificate = srrw.simulate(GRAPH, **KEYS).summary, srrw.certify(GRAPH, **KEYS)
    for result in (summary, certificate):
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
        assert result.to_dict()["corridor"] == [3, 20]
        assert "<table" in result._repr_html_()
        assert ("[3, 20]" in str(result), len(str(result).splitlines()) < 20) == (True, True)
        assert data_of(result.plot())
    assert str(summary).startswith("inconclusive: only 40 steps were counted")
    assert certificate.to_pandas()["z"].tolist() == certificate.column("z").tolist()


@pytest.mark.system
def test_stress_writes_a_scenario_that_breaks(monkeypatch):
    monkeypatch.setattr("srrw.studies.stress.search.QUICK_SEEDS", 10)
    result = srrw.stress("stress", out="found.toml")
    assert result.outcome == "found"
    assert result.to_pandas()["kind"].tolist() == ["trap"]
    assert srrw.simulate("found.toml").summary.verdict == "violated"
    assert Path("found-robust.toml").read_text() == result.robust.scenario


@pytest.mark.parametrize(
    ("function", "keys", "advice"),
    [
        (srrw.sweep, {"vary": {"seed": [1, 2]}}, "Use `runs`, and `seed`"),
        (srrw.sweep, {"vary": {"policy.fork_age": 8}}, "needs a list"),
        (srrw.design, {}, "corridor=(low, high)"),
        (srrw.design, {"corridor": (3, 20), "share": 3}, "`share`"),
        (srrw.simulate, {"out": "used"}, "another `out`"),
    ],
)
def test_errors_name_keywords_and_no_flags(function, keys, advice):
    Path("used/inner").mkdir(parents=True)
    with pytest.raises(srrw.InputError) as raised:
        function(GRAPH, **keys)
    assert advice in str(raised.value)
    assert "--" not in str(raised.value)


def test_an_instance_of_a_policy_is_refused_with_the_fix():
    class Mine:
        def decide(self, arrival):
            return 0, 0

    with pytest.raises(srrw.InputError, match="give the class and not an instance"):
        srrw.simulate(GRAPH, policy=Mine(), **KEYS)


@pytest.mark.parametrize("vary", [{"policy": ["wac", "credit"]}, {"policy.name": ["credit"]}])
def test_a_sweep_refuses_a_parameter_that_all_its_cells_would_drop(vary):
    with pytest.raises(srrw.InputError, match=r"policy\.fork_age applies to no cell"):
        srrw.sweep(GRAPH, vary=vary, policy={"fork_age": 3}, **KEYS)


def test_corridors_can_be_varied_under_one_budget():
    vary = {"corridor": [(3, 12), (4, 9)]}
    rows = srrw.sweep(GRAPH, vary=vary, budget=0, runs=1, jobs=1, **KEYS).rows
    assert [row["corridor"] for row in rows] == [{"low": 3, "high": 12}, {"low": 4, "high": 9}]
    assert [row["corridor_high"] for row in rows] == [12, 9]


def test_a_sweep_does_not_go_on_with_data_that_it_cannot_compare():
    weights = np.ones(1)

    def handle(call):
        return weights.tobytes()

    keys = KEYS | {"payload": handle, "jobs": 1, "out": "grid"}
    assert srrw.sweep(GRAPH, runs=1, **keys).rows[0]["bytes_moved"]
    with pytest.raises(srrw.InputError, match="may have changed"):
        srrw.sweep(GRAPH, runs=2, **keys)


def test_a_legend_shows_every_label_whole():
    run = srrw.simulate(GRAPH, **KEYS)
    labels = ["_base", *(f"{name} with a learning rate of 0.01 and 6 tokens" for name in "ab")]
    comparison = srrw.compare(dict.fromkeys(labels, run))
    texts = comparison.plot("distribution").legends[0].get_texts()
    assert [" ".join(text.get_text().split()) for text in texts[1:]] == labels


def test_a_comparison_refuses_what_would_mislead():
    run = srrw.simulate(GRAPH, **KEYS)
    with pytest.raises(srrw.InputError, match="given twice"):
        srrw.compare({"a": [run, run]})
    with pytest.raises(srrw.InputError, match=r"ends in \.html"):
        srrw.compare({"a": run}, out="figure.pdf")
    with pytest.raises(srrw.InputError, match="no payload was sent"):
        srrw.compare({"a": run}).plot(against="bytes")


def record_one(call):
    call.record(one=1)
    return b"x"


def test_the_mean_of_equal_measurements_is_exact():
    keys = {"policy": {"fork_probability": 0}, "traps": {}, "tokens": {"initial": 7}}
    assert srrw.simulate(GRAPH, payload=record_one, **KEYS | keys).summary.measurements == {
        "one": 1
    }


def test_a_gap_says_that_it_lacks_measurements():
    keys = KEYS | {"payload": record_one, "timing": {"mode": "free"}}
    outage = [{"kind": "monitor_crash", "at": 10, "down_ms": 500}]
    notes = [" ".join(srrw.simulate(GRAPH, faults=one, **keys).notes) for one in ([], outage)]
    assert ["bytes_moved is a lower bound" in text for text in notes] == [False, True]
