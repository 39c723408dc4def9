"""The date and time, for people to read. Nothing is computed from it: a clock can be set."""

import datetime


def now() -> str:
    """Return the date and time in ISO 8601, with this machine's offset from UTC."""
    return datetime.datetime.now().astimezone().isoformat(timespec="seconds")
