"""`python -m tests.support.vectors` prints docs/protocol-vectors.json, from the daemon's code."""

import base64
import json
import math
import struct
from bisect import bisect_right

import msgspec

from controller_policies import Arrival, Credit, Place, Regime, Wac
from node_daemon.config import Rules
from node_daemon.core.clocks.ages import HalfStepAge
from node_daemon.core.moves.guard import Guard
from node_daemon.core.moves.neighbours import Neighbours
from node_daemon.core.randomness import Origin, run_key, token_id, uniform
from node_daemon.core.wire import escape

WAC = Wac(((3, 0.25), (12, 0.5)), ((1, 0.125), (3, 0.0)))
RULES = Rules(
    "1", (("a", 1.0), ("b", 3.0), ("c", 6.0)), 0.5, None, WAC, 1, 0.25, guard=(("a", 0.5),)
)
TIMES = (0.0, 0.25, 1.0, 1.25, 1.5, 4.0, 4.25, 40.0, 40.0, 41.75, 42.0)
NOTES = (None, (1.5, 0.7), (0.41, -0.5), (1.7, 0.0), (1.0, math.nan), (1.6, 0.8), (0.4, -0.25))
CREDITS = (
    Credit(30, 0.08, 0.01),
    Credit(2, 0.15, 0.0, 2.0, 0.5),
    Credit(1, 0.1, 0.05, first_bonus=-0.25, max_bonus_gap=0.04),
)


def ages():
    age = HalfStepAge(0.0)
    return [{"time": time, "age": age.visit(time)} for time in TIMES]


def credit_visits(policy):
    node, before = policy.start(Place("1", (), RULES.stationary)), -1.0
    for index, visit in enumerate(ages()):
        values, time = NOTES[index % len(NOTES)], visit["time"]
        note = struct.pack("<dd", *values) if values else b""
        odds = node.decide(arrival := Arrival(visit["age"], time, 0, None, Regime.IN, 0.0, note))
        given = {
            "steps": time - before,
            "age": visit["age"],
            "note": base64.b64encode(note).decode(),
        }
        result = [*odds, *struct.unpack("<dd", arrival.note)]
        yield given | dict(zip(("fork", "terminate", "c", "b"), result, strict=True))
        before = time


def vectors():
    moves, guard, key = Neighbours(RULES), Guard(RULES), run_key(RULES.seed, 0)
    times = [0] * 26 + [7, 8, 9, 14, 60]
    return {
        "about": "Times are in steps from the node's start. Each list is one node's, in order. "
        "In `credit`, `steps`, `age` and `note` are given; the odds follow, and the `c` and `b` "
        "of the note that leaves. docs/protocol.md has the rules.",
        "rules": msgspec.to_builtins(RULES),
        "topics": [{"name": one, "level": escape(one)} for one in ("a-1_B", "ç/d.e", "+ #~%")],
        "ages": ages(),
        "wac": [{"age": age, **WAC.odds(age, Regime.IN)._asdict()} for age in (0, 1, 2, 3, 11, 12)],
        "moves": [
            {"v": draw, "to": moves.choices[bisect_right(moves.thresholds, draw)]}
            for draw in (0.0, 0.499, 0.5, 0.549, 0.551, 0.699, 0.701, 0.999)
        ],
        "guard": [{"time": time, "refused": guard.refuses("a", time)} for time in times],
        "credit": [
            {"policy": msgspec.to_builtins(one), "visits": [*credit_visits(one)]} for one in CREDITS
        ],
        "draws": [
            {
                "token": str(token),
                "visit": visit,
                "u": uniform(key, token, visit, 0),
                "v": uniform(key, token, visit, 1),
                "copy": str(token_id(key, token, visit, Origin.FORK)),
            }
            for token, visit in ((0, 0), (6456711399294051902, 15), (2**63 - 1, 10**6))
        ],
    }


def text(value, indent=""):
    """Lays out JSON with one case on each line."""
    inner = indent + "  "
    if isinstance(value, dict) and ("visits" in value or "about" in value):
        lines = (f"{inner}{json.dumps(key)}: {text(one, inner)}" for key, one in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + text(one, inner) for one in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)


if __name__ == "__main__":
    print(text(vectors()))
