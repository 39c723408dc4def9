from srrw.studies.certification.certify import by_theory_alone
from tests.support.outages import EAGER, without_the_monitor
from tests.support.scenarios import model


def test_the_corridor_survives_a_monitor_that_is_killed_or_frozen():
    """From two tokens, so that the monitor often stops while its regime is `low`."""
    timing = {"mode": "free", "latency_ms": 5, "jitter_ms": 4}
    scenario = model(
        policy=EAGER, corridor={"low": 5, "high": 9}, tokens={"initial": 2}, timing=timing
    )
    certified = by_theory_alone(scenario)
    runs = [without_the_monitor(certified, run, down_slots=150) for run in range(16)]
    assert max(max(during + after) for during, after in runs) <= 18
    assert all(3 <= during[-1] <= 12 and 5 <= max(after[-20:]) <= 10 for during, after in runs)
