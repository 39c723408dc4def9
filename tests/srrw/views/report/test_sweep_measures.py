import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srrw.views.report.sweeps.measures import MEASURES, estimate_mean, estimate_share
from srrw.views.report.sweeps.text import cell_rows


def test_the_interval_of_a_mean_is_students_and_stops_at_zero():
    margin = 4.302653 / 3**0.5
    assert estimate_mean([11, 12, 13]).interval == pytest.approx((12 - margin, 12 + margin))
    assert estimate_mean([1, 2, 3]).interval == pytest.approx((0, 2 + margin))
    assert estimate_mean([4]).interval is None


@given(st.lists(st.floats(0, 1) | st.sampled_from([0.0, 1.0]), min_size=2, max_size=9))
def test_the_interval_of_a_share_holds_the_mean_and_stays_within_0_and_1(shares):
    mean, interval, _ = estimate_share(shares)
    low, high = interval or (mean, mean)
    assert 0 <= low <= mean <= high <= 1


@pytest.mark.parametrize("shape", [(20, 20), (40, 2), (3, 1)])
def test_the_interval_of_a_share_covers_the_truth_19_times_in_20(shape):
    trials, truth = 1000, shape[0] / sum(shape)
    samples = np.random.default_rng(1).beta(*shape, (trials, 10)).tolist()
    covered = [low <= truth <= high for _, (low, high), _ in map(estimate_share, samples)]
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / trials) ** 0.5)


def test_an_older_row_gives_its_share_with_the_recoveries_counted():
    row = {"in_corridor": 0.5, "counted_steps": 600, "steps": 1100, "warmup": 100}
    assert MEASURES[0].estimate([row, {"error": "failed"}]).mean == 0.3


def test_a_time_to_recover_says_how_few_runs_it_rests_on():
    row = {"cell": 0, "k": 1, "share_inside": 1, "mean_population": 1, "forks": 0, "steps": 1}
    rows = [row | {"mean_recovery_steps": steps} for steps in (7, None, None)]
    assert cell_rows(rows, ["k"])[1][-2] == "7 in 1"
