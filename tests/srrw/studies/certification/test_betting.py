import math

import numpy as np
import pytest

from srrw.studies.certification.betting import interval, lower_bound


def test_values_that_are_all_one_give_the_bound_of_the_binomial_with_half_the_risk():
    assert 0.005 ** (1 / 300) < lower_bound(np.ones(300), 0.99) < 0.01 ** (1 / 300)
    assert lower_bound(np.zeros(300), 0.99) == 0


@pytest.mark.parametrize("mean", [0.3, 0.95])
def test_the_bound_keeps_its_confidence_for_someone_who_stops_at_its_highest(mean):
    trials, confidence = 300, 0.8
    draws = (np.random.default_rng(1).random((trials, 64)) < mean).astype(float)
    wrong = np.mean(
        [max(lower_bound(row[:size], confidence) for size in (8, 20, 64)) > mean for row in draws]
    )
    assert wrong <= 1 - confidence + 4 * math.sqrt(confidence * (1 - confidence) / trials)


def test_the_interval_narrows_with_the_variance():
    random = np.random.default_rng(1)
    steady, noisy = (interval(random.uniform(0.5 - by, 0.5 + by, 500), 0.99) for by in (0.02, 0.5))
    assert noisy[0] < steady[0] < 0.5 < steady[1] < noisy[1]
    assert steady[1] - steady[0] < 0.015


def test_each_end_of_an_interval_takes_half_of_the_risk():
    values = np.tile([0.2, 0.7, 0.9], 20)
    ends = lower_bound(values, 0.95), 1 - lower_bound(1 - values, 0.95)
    assert interval(values, 0.9) == pytest.approx(ends)


def test_the_bound_is_where_the_capital_reaches_one_over_the_risk():
    values = np.tile([0.5, 1.0], 30)
    mean = lower_bound(values, 0.99)
    shares = {1: 0.5, 0.75: 0.1, 0.5: 0.1, 0.3: 0.1, 0.15: 0.1, 0.06: 0.1}
    capital = sum(part * np.prod(1 + stake * (values / mean - 1)) for stake, part in shares.items())
    assert 100 <= capital < 100.01
