"""The handler of survey.toml. A payload is JSON: the lowest temperature so far, and its node."""

import json
import random


def read_celsius(node):
    """Make up a reading. On a real host, read the sensor here."""
    return round(random.Random(node).gauss(15, 5), 1)


def coldest(call):
    known = [json.loads(payload) for payload in (call.payload, call.previous) if payload]
    celsius, node = min([[read_celsius(call.node), call.node], *known])
    call.record(celsius=celsius)
    return json.dumps([celsius, node]).encode()
