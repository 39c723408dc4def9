"""How long clients wait after an outage of the broker. The monitor allows for these times."""

MAX_WAITING = 20_000
"""The messages that a client keeps meanwhile."""

EAGER_PAUSE_S = 0.1
"""The longest pause of an emulation's monitor, so that it is back before a restarted host is."""


def longest_back_off_s(outage_s: float) -> float:
    """Return the longest pause between attempts: a quarter of the outage, from 0.1 s to 5 s."""
    return min(max(outage_s / 4, 0.1), 5.0)


def settling_time_s(outage_s: float) -> float:
    """Return how long other clients may take to subscribe again once one is back from an outage."""
    return longest_back_off_s(outage_s) + 0.3
