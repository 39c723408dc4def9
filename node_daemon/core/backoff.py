"""How long clients wait after an outage of the broker. The monitor allows for these times."""


def longest_back_off_s(outage_s: float) -> float:
    """The pause between attempts grows with the outage, and so exponentially with the attempts."""
    return min(max(outage_s / 4, 0.1), 5.0)


def settling_time_s(outage_s: float) -> float:
    """How long after one client all others that shared its outage have subscribed again."""
    return longest_back_off_s(outage_s) + 0.3
