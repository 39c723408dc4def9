"""The check of `credit`, with our own policy as the judge.

Pay depends on time, which we know only roughly. So there is a node with no income, one with so much
that every visit gets the most, and one whose pay is held to the span that the times allow.
"""

import math
import struct
from itertools import pairwise

from controller_policies import Arrival, Credit, Place, Regime
from node_daemon.core.node import Outcome
from srrw.engines.conformance.rules import require
from srrw.engines.conformance.trial import NAME, Bench, Passage, Trial
from srrw.engines.conformance.visiting import require_outcome, spaced, steps_between

NOTE = struct.Struct("<dd")
TOLERANCE = 1e-4
"""A microcontroller may have only single precision."""

_NOTES = (
    *(b"", NOTE.pack(1.5, 0.7), NOTE.pack(0.9, -0.4), NOTE.pack(1.7, 0.3), NOTE.pack(0.3, 0.3)),
    *(NOTE.pack(1.2, 0.9), NOTE.pack(math.nan, 0.0), b"short", NOTE.pack(0.7, 0.2)),
    *(NOTE.pack(0.41, -0.45),) * 8,
    *(NOTE.pack(1.3, -0.6), NOTE.pack(1.55, 0.75)),
)


async def credit(bench: Bench) -> None:
    poor = Credit(target=1e-9, gain=0.12, learning_rate=0.05, first_bonus=0.3)
    rich = Credit(target=400, gain=0.1, learning_rate=0.001)
    for policy, notes in ((poor, _NOTES), (rich, _NOTES[1:6])):
        async with bench.trial(200, policy=policy) as node:
            await node.pause(9 if policy is rich else 0)  # Its purse fills, and then spills.
            await _require_exact(node, policy, notes)
    gap = {"max_bonus_gap": 0.04} if "guard" in (node.presence.offers or ()) else {}
    wary = Credit(target=1e-9, gain=0.12, learning_rate=0.05, first_bonus=0.0, **gap)
    async with bench.trial(200, policy=wary) as node:
        await _require_exact(node, wary, _NOTES[:6])
    async with bench.trial(10, policy=Credit(target=1e-9, gain=0.15)) as node:
        gambles = (await node.sample(600, note=NOTE.pack(0.41, 0.0)))[1:]
    require_outcome("credit", gambles, Outcome.TERMINATION, 1 - 0.41 * 0.85)
    paid = Credit(target=20, gain=0.02, share_exponent=2, share_total=0.5)
    async with bench.trial(150, policy=paid) as node:
        await _require_income(node, paid.gain, 20 * 0.25**2 / 0.5)


async def _require_exact(node: Trial, policy: Credit, notes: tuple[bytes, ...]) -> None:
    judge = policy.start(Place(NAME, (), 0.25))
    passages = await node.pass_through(node.new_token(note=note) for note in notes)
    for index, (note, passage) in enumerate(zip(notes, passages, strict=True)):
        fork, terminate = judge.decide(arrival := Arrival(9, 9.0, 0, "a", Regime.IN, 0.0, note))
        allowed = [Outcome.FORK if fork else Outcome.PASS, *[Outcome.TERMINATION] * (terminate > 0)]
        given = f"with {_keys_text(policy)}, its visit {index + 1}"
        problem = f"{given} should be a {' or a '.join(allowed)}"
        require(passage.visited.visit.outcome in allowed, "credit", problem, *passage.messages)
        right = NOTE.unpack(arrival.note)
        for found in _notes_of(passage):
            problem = f"{given} should leave the credit {right[0]:.5f} and the bonus {right[1]:.5f}"
            problem += f", and not {found[0]:.5f} and {found[1]:.5f}"
            require(math.dist(found, right) < TOLERANCE, "credit", problem, *passage.messages)


async def _require_income(node: Trial, gain: float, income: float) -> None:
    await node.sample(3)  # They empty its purse.
    passages = await spaced(node, (2.0, 0.3, 1.0, 3.0))
    for earlier, passage in pairwise(passages):
        least, most = (income * steps for steps in steps_between(node, earlier, passage))
        for found, _ in _notes_of(passage):
            pay = (found - 1) / gain + 1
            problem = f"with an income of {income:g} a step, it paid {pay:.2f}"
            problem += f", and not {least:.2f} to {most:.2f}"
            require(least - 0.01 <= pay <= most, "credit", problem, earlier.sent, *passage.messages)


def _notes_of(passage: Passage) -> list[tuple[float, ...]]:
    for one in passage.left:
        is_whole = len(one.token.note) == NOTE.size
        require(is_whole, "credit", "the note must have 16 bytes", *passage.messages)
    return [NOTE.unpack(one.token.note) for one in passage.left]


def _keys_text(policy: Credit) -> str:
    keys = ("target", "gain", "learning_rate", "first_bonus", "max_bonus_gap")
    return ", ".join(
        f"{key} {one:g}" for key in keys if isinstance(one := getattr(policy, key), float | int)
    )
