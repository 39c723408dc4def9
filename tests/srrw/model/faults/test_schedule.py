import math
import statistics
from itertools import pairwise

from tests.support.scenarios import model

CHURN = {"kind": "churn", "mean_steps_to_failure": 200, "mean_steps_to_repair": 20}


def drawn(fault, run=0, **tables):
    built = model(faults=[fault], **tables)
    return [incident.fault for incident in built.incidents(run)]


def assert_geometric_mean(waits, mean):
    assert abs(statistics.fmean(waits) - mean) < 4 * math.sqrt(mean * (mean - 1) / len(waits))


def test_churn_has_the_asked_means():
    crashes = drawn(CHURN | {"nodes": [7]}, steps=1_000_000)
    assert_geometric_mean([crash.steps for crash in crashes], 20)
    assert_geometric_mean([b.at - a.at - a.steps for a, b in pairwise(crashes)], 200)


def test_a_schedule_depends_on_the_seed_and_the_run_and_nothing_else():
    assert drawn(CHURN) == drawn(CHURN)
    assert drawn(CHURN) != drawn(CHURN, seed=2)
    assert drawn(CHURN) != drawn(CHURN, run=1)
    assert drawn(CHURN | {"nodes": [7]}) == [
        crash for crash in drawn(CHURN) if crash.nodes == ("7",)
    ]


def test_repeated_shocks_keep_to_their_window():
    shocks = drawn({"kind": "shocks", "at": 100, "steps": 500, "every_steps": 10, "to": [2, 50]})
    assert [shock.at for shock in shocks] == list(range(110, 600, 10))
    assert {shock.to for shock in shocks} == {2, 50}
