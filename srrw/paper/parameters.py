"""The experiments' parameters, and which of them the paper leaves open."""

from typing import Any, Literal

from msgspec import Struct

from srrw.model.fields import inner_band
from srrw.views.report.terminal import keys_text

CORRIDOR = (5, 9)
TRAPS = {"51": 0.5, "52": 0.5}
HYSTERESIS: dict[str, Any] = {
    "name": "hysteresis",
    "fork_age": 5,
    "fork_probability": 0.25,
    "terminate_age": 10,
    "terminate_probability": 0.25,
}
# If the policy switched at the corridor's edges, the mean would stay below the inner band.
INNER = HYSTERESIS | {"switch_low": 6, "switch_high": 8}
INITIAL = 7
FIRST_SHOCKS = {200: 2, 400: 16, 600: 1}
FORK_RANGE = (0.0007, 0.25)
DELETIONS, INSERTIONS = (1, 2, 3, 4), (11, 13, 15, 17, 20)
SHOCK_AT, SHOCKS_EVERY, SHOCK_ORDER = 200, 150, (1, 20, 2, 17, 3, 15, 4, 13, 11)
OTHER_CORRIDORS = ((2, 3), (12, 30))
PAPERS_CONSTANT = 1.61


class Parameter(Struct, frozen=True):
    name: str
    value: str
    source: Literal["paper", "ours"]
    """`ours` where the paper leaves it open."""


def parameters(runs: int, seed: int) -> list[Parameter]:
    levels = "{switch_low} and {switch_high}".format(**INNER)
    given = {
        "graph": "52 nodes in two communities",
        "traps": "nodes 51 and 52",
        "corridor": str(list(CORRIDOR)),
        "start, in 1": "one token, with regeneration",
        "start, in 2": f"{INITIAL} tokens",
        "range of q, in 2": "{} to {}".format(*FORK_RANGE),
        "shocks, in 3": f"to {list(DELETIONS)} and {list(INSERTIONS)} tokens",
    }
    ours = {
        "edges": "modular52",
        "laziness": "0.5",
        "probability of a trap": f"{TRAPS['51']}",
        "policy": keys_text(HYSTERESIS),
        "switching levels": f"the corridor's edges; in 3 and 4, {levels}",
        "inner band": "{:g} to {:g}".format(*inner_band(CORRIDOR)),
        "margins": "the exact method; in the worked examples, the paper's",
        "start, in 3 and 4": f"{INITIAL} tokens",
        "shocks, in 1": ", ".join(f"to {to} at step {at}" for at, to in FIRST_SHOCKS.items()),
        "shocks, in 4": f"those of 3, one every {SHOCKS_EVERY} steps",
        "runs behind each mean": f"{runs:,}, from seed {seed}",
    }
    return [
        *(Parameter(*one, "paper") for one in given.items()),
        *(Parameter(*one, "ours") for one in ours.items()),
    ]
