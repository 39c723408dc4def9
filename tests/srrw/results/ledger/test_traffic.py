from itertools import permutations

from node_daemon.core.messages import Traffic
from srrw.results.ledger import traffic
from srrw.results.ledger.traffic import TrafficTotals


def test_the_highest_reading_of_each_meter_counts_in_whatever_order():
    readings = [Traffic("a", 5, 1, 0, 2), Traffic("a", 9, 2, 3, 4), Traffic("b", 1, 1, 1, 1)]
    for order in permutations(readings):
        totals = TrafficTotals()
        for reading in order * 2:
            totals.read(reading)
        assert totals.total == Traffic("total", 10, 3, 4, 5)


def test_the_longest_silent_meter_is_forgotten_but_its_counts_stay(monkeypatch):
    monkeypatch.setattr(traffic, "MAX_SENDERS", 2)
    totals = TrafficTotals()
    for meter in "abac":
        totals.read(Traffic(meter, published=1))
    assert totals.latest == {meter: Traffic(meter, published=1) for meter in "ac"}
    assert totals.total.published == 3
