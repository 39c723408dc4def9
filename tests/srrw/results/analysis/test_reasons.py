"""The verdict on the totals of one run or several, and the figures that its reasons give."""

import re

import pytest
from msgspec.structs import replace

from srrw.model.faults.kinds import Shock, Trap, incident
from srrw.results.analysis.counts import Counts, Moments
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.recovery.episodes import Episode
from srrw.results.analysis.tally import PopulationCounts, RunTotals
from srrw.results.analysis.verdict import HandlerFailures, judge
from tests.support.scenarios import SPEC

CALM = Counts(steps=500, token_steps=3000, final_population=6, counted=400, inside=360)
SHOCK = incident(0, Shock(at=300, to=2), None)
LATER_SHOCK = incident(1, Shock(at=400, to=2), None)
LASTING = incident(2, Trap(at=100, nodes=("1",)), None)


def run(*episodes, gaps=(), exploded_at=None, **counts):
    return RunTotals(replace(CALM, **counts), list(episodes), list(gaps), 100, exploded_at)


def recovery(steps, fault=SHOCK):
    back = fault.end + steps
    return Episode(fault, fault.end, recovered_at=back, outside_until=back - 1)


def pooled(first, *others, **spec):
    pool = Pool(replace(SPEC, **spec), first, PopulationCounts())
    for other in others:
        pool.add(other)
    return pool


def judged(*runs, failures=(), flaws=(), **spec):
    return judge(pooled(*runs, **spec), HandlerFailures(*failures), list(flaws))


def figures(result, fragment=""):
    """The verdict, and the numbers in its only reason, in any order."""
    verdict, [reason] = result
    assert fragment in reason
    return verdict, set(re.findall(r"-?\d+(?:[.,]\d+)*%?", reason))


@pytest.mark.parametrize(
    ("inside", "verdict", "share"), [(360, "held", "90.0%"), (100, "violated", "25.0%")]
)
def test_the_share_is_given_with_the_steps_the_corridor_and_the_pass_mark(inside, verdict, share):
    assert figures(judged(run(inside=inside))) == (verdict, {share, "400", "5", "9", "80%"})


def test_a_flaw_in_the_record_overrules_even_a_violation():
    assert judged(run(inside=0), flaws=["damaged"]) == ("inconclusive", ["damaged"])


def test_too_few_steps_are_inconclusive_however_bad():
    short = run(steps=299, counted=199, inside=0)
    assert figures(judged(short)) == ("inconclusive", {"199", "200"})


def test_only_the_share_that_misses_its_mark_is_blamed():
    [reason] = judged(run(counted=400, inside=300))[1]
    assert reason == "only 75.0% of 400 steps were inside [5, 9] (pass mark 80%)"
    [reason] = judged(run(counted=390, inside=300))[1]
    assert re.match(r"75\.0% of 400 .*, but only 76\.9% of the 390", reason)


def test_a_doubt_gives_the_number_of_unknown_steps():
    assert figures(judged(run(unknown=70)), "unknown") == ("inconclusive", {"70"})


def test_an_explosion_is_dated_by_the_first_run_that_had_one():
    result = judged(run(), run(exploded_at=42), run(exploded_at=7), run(), corridor=None)
    assert figures(result, "cap") == ("violated", {"100", "42"})


def test_a_run_without_a_corridor_is_violated():
    assert figures(judged(run(inside=0), corridor=None), "corridor") == ("violated", set())


def test_dying_out_is_a_violation_only_without_regeneration():
    dead = run(final_population=0)
    assert judged(dead)[0] == "held"
    assert figures(judged(dead, regenerate=False), "died out") == ("violated", set())
    assert figures(judged(dead, run(), regenerate=False)) == ("violated", {"1", "2"})
    assert figures(judged(dead, run(), dead, regenerate=False)) == ("violated", {"2", "3"})


def test_the_reason_for_a_single_run_does_not_speak_of_runs():
    dead = run(final_population=0)
    [one], [two] = (judged(*runs, regenerate=False)[1] for runs in ([dead], [dead, dead]))
    assert two.startswith(one)


@pytest.mark.parametrize(("last_unknown", "verdict"), [(498, "violated"), (499, "inconclusive")])
def test_dying_out_must_be_seen_at_the_last_step(last_unknown, verdict):
    dead = run(final_population=0, gaps=[(1, 2), (5, 6), (490, last_unknown)])
    assert figures(judged(dead, regenerate=False), "died out")[0] == verdict


def test_two_regenerations_in_one_run_violate_if_one_token_is_not_viable():
    once, twice = run(regenerations=1), run(regenerations=2)
    assert judged(twice)[0] == judged(once, once, viable_alone=False)[0] == "held"
    assert figures(judged(twice, once, viable_alone=False), "viable") == ("violated", {"3"})


def test_the_runs_that_only_regeneration_kept_alive_are_counted():
    runs = [run(regenerations=count) for count in (2, 1, 5)]
    assert pooled(*runs, viable_alone=False).kept_regenerating == 2


def test_one_late_recovery_violates_and_the_first_is_named():
    late, in_time = run(recovery(21), recovery(30, LATER_SHOCK)), run(recovery(20))
    result = judged(in_time, late, run(recovery(30, LATER_SHOCK)), in_time, in_time)
    assert figures(result, "shock") == ("violated", {"300", "20", "2", "5"})
    assert judged(late, recover_within_steps=None)[0] == "held"


def test_a_fault_that_lasts_has_no_recovery_and_hides_no_later_one():
    lasting = Episode(LASTING, None, in_gap=True)
    assert judged(run(lasting))[0] == "held"
    assert judged(run(lasting, recovery(21)))[0] == "violated"


@pytest.mark.parametrize(
    ("seen_back", "limit", "verdict"),
    [
        (320, 20, "held"),
        (321, 20, "inconclusive"),
        (None, 20, "inconclusive"),
        (None, 200, "held"),
        (None, None, "held"),
    ],
)
def test_a_gap_in_a_recovery_matters_if_it_reaches_past_the_limit(seen_back, limit, verdict):
    hidden = run(Episode(SHOCK, 300, recovered_at=seen_back, in_gap=True))
    found, numbers = figures(judged(hidden, recover_within_steps=limit))
    assert (found, "300" in numbers) == (verdict, verdict == "inconclusive")


def test_recovery_times_are_pooled_over_the_runs_that_came_back():
    never = run(Episode(SHOCK, 300))
    pool = pooled(run(recovery(4)), never, run(recovery(7), recovery(9, LATER_SHOCK)))
    assert pool.recovery_times == {SHOCK: (Moments(2, 4 + 7, 16 + 49), Moments())}


def test_by_default_one_failure_of_the_handler_violates_and_its_error_is_quoted():
    result = judged(run(), failures=(1, "KeyError"))
    assert figures(result, "KeyError") == ("violated", {"1", "3,000"})
    assert "None" not in judged(run(), failures=(1, None))[1][0]


@pytest.mark.parametrize(
    ("failures", "allowed", "verdict"),
    [(750, 0.25, "held"), (751, 0.25, "violated"), (3001, 1.0, "held")],
)
def test_a_share_of_the_visits_may_be_allowed_to_fail(failures, allowed, verdict):
    assert judged(run(), failures=(failures,), allowed_handler_failures=allowed)[0] == verdict


def test_every_violation_is_given():
    verdict, reasons = judged(run(recovery(21), inside=0, exploded_at=42), failures=(1,))
    assert (verdict, len(reasons)) == ("violated", 4)


def test_many_short_runs_on_a_slow_network_are_still_too_short():
    short = run(inside=100, paced=1, pace_slots=3)
    assert figures(judged(short, short), "too few steps")[0] == "inconclusive"
