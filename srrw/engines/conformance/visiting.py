"""Checks of a node's visits: their ages and outcomes, and where and when tokens go.

A visit happens between the sending of its token and its report. Checks of time allow any moment in
that span, so a busy machine blunts them, and does not make them fail.
"""

import math
import statistics
from collections import Counter
from collections.abc import Sequence

from controller_policies import Wac
from node_daemon.core.messages import Token
from node_daemon.core.node import Outcome
from node_daemon.core.randomness import Origin, origin_of
from srrw.engines.conformance.rules import Message, require, require_share
from srrw.engines.conformance.transcript import Left, Visited
from srrw.engines.conformance.trial import NAME, NEIGHBOURS, Bench, Passage, Trial

SLACK_STEPS = 0.08
"""For a node's coarse clock."""

GAPS = (2.0, 0.2, 3.7, 0.3, 0.3, 1.3, 3.0, 5.0)
"""In steps. They tell rounding from cutting off, and test the rule of half a step."""

LONGEST_HOLD_STEPS = 1.5


async def spaced(node: Trial, gaps: Sequence[float]) -> list[Passage]:
    """Send a token, and then one after each gap, in steps."""
    sent = []
    for gap in (0, *gaps):
        await node.pause(gap)
        sent.append((token := node.new_token(), node.send(token)))
    return [await node.passage(*one) for one in sent]


def steps_between(node: Trial, earlier: Passage, later: Passage) -> tuple[float, float]:
    """Return the least and the most steps that can lie between two visits."""
    least = (later.sent.time - earlier.visited.message.time) / node.slot_s
    most = (later.visited.message.time - earlier.sent.time) / node.slot_s
    return max(0.0, least - SLACK_STEPS), most + SLACK_STEPS


async def ages(bench: Bench) -> None:
    async with bench.trial(150) as node:
        passages = await spaced(node, GAPS)
    for index, passage in enumerate(passages[1:], start=1):
        allowed: set[int] = set()
        for earlier in reversed(passages[:index]):
            least, most = steps_between(node, earlier, passage)
            allowed |= {*range(math.floor(max(least, 0.5) + 0.5), math.floor(most + 0.5) + 1)}
            if least >= 0.5:
                break
        else:
            continue  # Its age may count from the node's start.
        age, right = passage.visited.visit.age, " or ".join(map(str, sorted(allowed)))
        problem = f"the age is {age}, and should be {right}, with slots of 150 ms"
        shown = [earlier.sent, passages[index - 1].sent, passage.sent, passage.visited.message]
        require(age in allowed, "ages", problem, *set(shown))


async def odds(bench: Bench) -> None:
    by_age = Wac(fork=((2, 1.0), (4, 0.0)), terminate=((4, 1.0), (6, 0.0)))
    async with bench.trial(60, policy=by_age) as node:
        for _, (visit, _, message), _ in await spaced(node, range(1, 8)):
            right = Outcome.FORK if visit.age in (2, 3) else Outcome.PASS
            right = Outcome.TERMINATION if visit.age in (4, 5) else right
            problem = (
                f"with fork = [[2, 1], [4, 0]] and terminate = [[4, 1], [6, 0]], a visit at the "
                f"age {visit.age} must be a {right}"
            )
            require(visit.outcome is right, "odds", problem, message)
    async with bench.trial(10, policy=Wac(fork=((0, 0.4),), terminate=((0, 0.3),))) as node:
        passages = await node.sample(3000)
    require_outcome("odds", passages, Outcome.FORK, 0.4)
    require_outcome("odds", passages, Outcome.TERMINATION, 0.3)


def require_outcome(rule: str, passages: list[Passage], outcome: Outcome, chance: float) -> None:
    hits = sum(one.visited.visit.outcome is outcome for one in passages)
    shown = [one.visited.message for one in passages[-3:]]
    require_share(rule, f"visits ended in a {outcome}", hits, len(passages), chance, shown)


async def traps(bench: Bench) -> None:
    timing = {"regenerate_after_slots": 5}
    async with bench.trial(10, timing, trap_probability=0.3, policy=bench.forking) as node:
        passages = await node.sample(900, note=b"kept")
        await node.pause(20)
        for visit, _, message in node.heard.visits.values():
            is_right = visit.number and visit.outcome in (Outcome.DEATH, Outcome.PASS)
            require(is_right, "traps", "a trap has forked, terminated or regenerated", message)
    require_outcome("traps", passages, Outcome.DEATH, 0.3)
    for passage in passages:
        is_kept = all(one.token.note == b"kept" for one in passage.left)
        require(is_kept, "notes", "a trap has changed a note", *passage.messages)
    async with bench.trial(10, trap_probability=0.0, policy=bench.forking) as node:
        for passage in await node.sample(10):
            is_right = passage.visited.visit.outcome is Outcome.PASS
            require(is_right, "traps", "a trap of 0 is a trap, and passes all", *passage.messages)


async def neighbours(bench: Bench) -> None:
    total = sum(weight for _, weight in NEIGHBOURS)
    async with bench.trial(10, laziness=0.3) as node:
        passages = await node.sample(2400)
    chances = {NAME: 0.3} | {name: 0.7 * weight / total for name, weight in NEIGHBOURS}
    moves = Counter(move.to for one in passages for move in one.visited.visit.moves)
    shown = [one.visited.message for one in passages[-3:]]
    for name, chance in chances.items():
        what = "tokens stayed" if name == NAME else f"tokens went to {name!r}"
        require_share("neighbours", what, moves[name], moves.total(), chance, shown)
    async with bench.trial(10, policy=bench.forking) as node:
        forks = [one.visited for one in await node.sample(300) if len(one.left) == 2]
    together = sum(one.visit.moves[0].to == one.visit.moves[1].to for one in forks)
    chance, shown = sum((w / total) ** 2 for _, w in NEIGHBOURS), [one.message for one in forks]
    require_share(
        "neighbours", "copies went with their tokens", together, len(forks), chance, shown
    )


async def holds(bench: Bench) -> None:
    async with bench.trial(200, laziness=0.5) as node:
        spans: dict[str, list[list[Message]]] = {"moves": [], "stays": []}
        for passage in await node.sample(30):
            for move in passage.visited.visit.moves:
                token = Token(move.token, passage.visited.visit.number + 1)
                goes_on: Left | Visited = (
                    passage.left[0] if passage.left else await node.visit_of(token, passage.sent)
                )
                shown = [passage.sent, passage.visited.message, goes_on.message]
                spans["moves" if passage.left else "stays"].append(shown)
    for what, held in spans.items():
        for sent, report, onward in held:
            steps = (onward.time - sent.time) / node.slot_s
            problem = f"a token that {what} was held for at most {steps:.2f} slots of 200 ms"
            require(steps >= 1 - SLACK_STEPS, "holds", problem, sent, report, onward)
        if held:
            steps = statistics.median(on.time - report.time for _, report, on in held) / node.slot_s
            problem = f"a token that {what} is usually held for {steps:.2f} slots of 200 ms"
            require(steps <= LONGEST_HOLD_STEPS, "holds", problem, *held[-1])


async def notes(bench: Bench) -> None:
    await _carried(bench, "notes", "note", bytes(range(256)))


async def payloads(bench: Bench) -> None:
    await _carried(bench, "payloads", "payload", bytes(range(256)) * 4 + b"\xfb")


async def _carried(bench: Bench, rule: str, key: str, value: bytes) -> None:
    """Require that the value leaves with a token, with a copy, and after stays."""
    for keys in ({"policy": bench.forking}, {"laziness": 0.6}):
        async with bench.trial(**keys) as node:
            sent: dict[int, Message] = {}
            for _ in range(3):
                for passage in await node.sample(6, **{key: value}):
                    sent |= {move.token: passage.sent for move in passage.visited.visit.moves}
                await node.until(lambda: not _is_staying(node))
            for one, *_ in (node.heard.left[at] for at in node.heard.left if at[0] in sent):
                problem = f"a token has left without the {key} that it came with"
                require(
                    getattr(one.token, key) == value,
                    rule,
                    problem,
                    sent[one.token.token],
                    one.message,
                )


def _is_staying(node: Trial) -> bool:
    heard = node.heard
    onward = (
        (move.token, one.visit.number + 1)
        for one in heard.visits.values()
        for move in one.visit.moves
    )
    return any(key not in heard.visits and key not in heard.left for key in onward)


async def regeneration(bench: Bench) -> None:
    async with bench.trial(60, {"regenerate_after_slots": 10}) as node:
        last = (await spaced(node, [4, 4, 4]))[-1]
        visits = node.heard.visits
        await node.until(lambda: next(reversed(visits.values())).visit.number == 0)
        visit, _, message = next(reversed(visits.values()))
    problem = "it made no token after 10 slots of 60 ms without a visit"
    require(visit.number == 0, "regeneration", problem, *last.messages)
    problem = "the two low bits of a regenerated token's id must be 2"
    require(origin_of(visit.token) is Origin.REGENERATION, "ids", problem, message)
    steps = (message.time - last.sent.time) / node.slot_s
    problem = f"it made a token {steps:.1f} slots after a visit, and should wait for 10"
    require(8.9 <= steps <= 15, "regeneration", problem, last.sent, message)
