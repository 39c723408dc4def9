import logging
import math
import threading

import pytest

import srrw as api
from srrw.api import waiting
from srrw.engines.monitor.progress import Meter, duration_text, telling


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_the_time_left_follows_the_speed_since_the_first_report():
    meter = Meter("step", 1000, opening="compiling", clock=(clock := Clock()))
    clock.now = 20
    assert str(meter) == "compiling, 20 s so far"
    meter(100, 7)
    assert str(meter) == "step 100 of 1,000  7 tokens, 20 s so far"
    clock.now = 30
    meter(400, 1200)
    assert str(meter) == "step 400 of 1,000  1,200 tokens, about 20 s left"


def test_each_part_is_timed_by_itself():
    meter = Meter("part {part}, run", is_limit=True, clock=(clock := Clock()))
    for clock.now, done, size in ((0, 0, 4), (500, 4, 4), (500, 0, 20), (510, 1, 20)):
        meter.of_part(done, size)
    assert str(meter) == "part 2, run 1 of at most 20, up to 3 min left of it, 8 min so far"
    meter.of_part(2, math.inf)
    assert str(meter) == "part 2, run 2, 8 min so far"


@pytest.mark.parametrize(("seconds", "text"), [(0.2, "1 s"), (600, "10 min"), (9000, "2.5 h")])
def test_a_duration_has_a_fitting_unit(seconds, text):
    assert duration_text(seconds) == text


def test_silent_work_is_told_of_all_the_same():
    told = threading.Event()
    with telling(Meter("run", opening="thinking"), lambda text: told.set(), 0, 60):
        assert told.wait(30)


def test_the_api_says_how_far_it_is(monkeypatch, caplog):
    keys = {"steps": 60, "corridor": (20, 40), "timing": {"mode": "free"}}
    monkeypatch.setattr(waiting, "FIRST_S", 0.01)
    monkeypatch.setattr(waiting, "EVERY_S", 0.01)
    with caplog.at_level(logging.WARNING, "srrw.progress"):
        assert len(api.simulate(**keys, runs=2).populations) == 2
    assert "of 120" in caplog.text
    assert "simulating again: run 1 of 2" in caplog.text
