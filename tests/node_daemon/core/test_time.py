"""Clocks, ages, the memory of visits, and the waits after an outage."""

import pytest

from node_daemon.backoff import longest_back_off_s, settling_time_s
from node_daemon.core.clocks.ages import HalfStepAge, SlotClock, slot_seconds
from node_daemon.core.seen import GENERATION_S, GENERATION_TOKENS, SeenVisits


def test_a_slot_has_no_length_in_lockstep():
    assert (slot_seconds(250), slot_seconds(None)) == (0.25, 0)


def test_a_clock_goes_on_from_its_reading_when_its_rate_changes():
    clock = SlotClock(250, now=100)
    assert (clock.read(102), clock.when(8)) == (8, 102)
    clock.set_rate(2, now=102)
    assert (clock.read(103), clock.when(16)) == (16, 103)


def test_a_visit_that_is_just_half_a_slot_old_resets_the_age():
    age = HalfStepAge(0)
    assert [age.visit(time) for time in (10, 10.5)] == [11, 1]


def test_the_back_off_grows_with_the_outage_between_two_limits():
    assert [longest_back_off_s(outage) for outage in (0, 2, 8, 3600)] == [0.1, 0.5, 2, 5]


@pytest.mark.parametrize("outage", [0, 8, 3600])
def test_the_settling_time_outlasts_the_back_off_by_a_moment(outage):
    assert 0 < settling_time_s(outage) - longest_back_off_s(outage) < 1


def test_a_visit_is_remembered_for_a_whole_generation_after_its_own():
    seen = SeenVisits(now=1000)
    seen.add(4, 5, now=1000)
    for number, time in enumerate([1, 2, GENERATION_S + 1]):
        seen.add(8, number, now=1000 + GENERATION_S + time)
    assert (seen.has(4, 5), seen.has(12, 0), len(seen)) == (True, False, 2)


def test_a_crowd_of_tokens_turns_the_generations_early():
    seen = SeenVisits(now=0)
    for token in range(2 * GENERATION_TOKENS + 1):
        seen.add(token, 0, now=0)
    assert (seen.has(GENERATION_TOKENS - 1, 0), seen.has(GENERATION_TOKENS, 0)) == (False, True)
