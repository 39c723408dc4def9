"""Checks of what a node may leave out. What it claims to have, it must have right."""

from collections.abc import Awaitable, Callable

from controller_policies import Wac
from node_daemon.config import DEFAULT_PAYLOAD_BYTES, Contacts, Link
from node_daemon.core import effects
from node_daemon.core.clocks.pace import Journey, Stamp
from node_daemon.core.messages import Cull, Impose, Insert, Receipt, RollCall
from node_daemon.core.moves.guard import BURST_TOKENS
from node_daemon.core.node import Outcome
from srrw.engines.conformance.rules import AbsentError, Message, ViolationError, require
from srrw.engines.conformance.trial import NAME, NEIGHBOURS, Bench, Passage, Trial


def _absent_unless(is_there: object) -> None:
    if not is_there:
        raise AbsentError


async def senders(bench: Bench) -> None:
    async with bench.trial() as node:
        ((sent, visited, _),) = await node.sample(1)
    _absent_unless(visited.sender)
    is_right = visited.sender == NEIGHBOURS[-1][0]
    require(is_right, "senders", "it names another sender", sent, visited.message)


async def large_payloads(bench: Bench) -> None:
    async with bench.trial() as node:
        token = node.new_token(payload=bytes(range(256)) * (DEFAULT_PAYLOAD_BYTES // 256))
        sent = node.send(token)
        await node.pass_through([node.new_token()], "large payloads")
        _absent_unless((token.token, token.visit) in node.heard.visits)
        passage = await node.passage(token, sent)
    is_whole = all(one.token.payload == token.payload for one in passage.left)
    require(is_whole, "payloads", "it took a token, and not all its payload", *passage.messages)


async def pace(bench: Bench) -> None:
    async with bench.trial() as node:
        (passage,) = await node.sample(1, journey=Journey(990, 4, 10.0))
    for token, _, _ in passage.left:
        journey = token.journey
        _absent_unless(journey)
        is_right = journey and (journey.since, journey.moves) == (990, 5) and journey.held > 10.9
        problem = "its journey should begin with 990, 5 and at least 11, or be dropped"
        require(is_right, "pace", problem, *passage.messages)


async def stalls(bench: Bench) -> None:
    async with bench.trial() as node:
        (passage,) = await node.sample(1, journey=Journey(990), stamp=Stamp(5000.0, 0.0))
    for token, _, _ in passage.left:
        _absent_unless(token.stamp)
        is_right = token.stamp and token.stamp.tick == 5001
        problem = "its tick should be 5001, or its stamp be dropped"
        require(is_right, "stalls", problem, *passage.messages)


async def receipts(bench: Bench) -> None:
    async with bench.trial() as node:
        _absent_unless(node.presence.receipts)
        token, answers = node.new_token(confirm=True), node.heard.receipts
        for count in (1, 2):
            sent = node.send(token, "b")
            await node.until(lambda: len(answers) >= count)  # noqa: B023
            is_taken = answers[count - 1 :] and (token.token, token.visit) in answers[-1][0].taken
            problem = "it gave no receipt with this token in `taken`"
            require(is_taken, "receipts", problem, sent, *(message for _, message in answers))
        if "handover" not in (node.presence.offers or ()):
            return
    async with bench.trial(handover="confirmed") as node:
        asks = Receipt(asks=((token.token, token.visit),))
        sent = node.publish(node.wire.encode(asks), "receipt", NAME, "b")
        await node.until(lambda: any(one.asks is None for one, _ in node.heard.receipts))
        answers = [one for one in node.heard.receipts if one[0].asks is None]
        problem = "it should answer that it has not had this token"
        is_right = answers and not answers[0][0].had
        require(is_right, "receipts", problem, sent, *(message for _, message in answers))


async def roll_call(bench: Bench) -> None:
    async with bench.trial() as node:
        _absent_unless(node.presence.version)
        before, sent = (
            len(node.heard.presences),
            node.publish(node.wire.encode(RollCall(0)), "roll"),
        )
        has_answered = await node.until(lambda: node.heard.presences[before:])
        problem = "its presence has a version, and it did not answer"
        require(has_answered, "roll call", problem, node.heard.presences[0][1], sent)


async def guard(bench: Bench) -> None:
    async with bench.trial() as node:
        _absent_unless("guard" in (node.presence.offers or ()))
    async with bench.trial(guard=tuple((name, 1e-6) for name, _ in NEIGHBOURS)) as node:
        flood, other = [node.new_token() for _ in range(30)], node.new_token()
        sent = [node.send(token, "a") for token in flood]
        await node.passage(other, node.send(other, "b"), "guard")
    refused = [token for report, _ in node.heard.reports for token, _ in report.refused]
    right = [token.token for token in flood[int(BURST_TOKENS) :]]
    problem = f"of 30 tokens from one link, all after the first {BURST_TOKENS:g} should be reported"
    is_right = refused == right == [*node.heard.removed] and len(node.heard.visits) == 17
    shown = [sent[int(BURST_TOKENS)], *(message for _, message in node.heard.reports[-3:])]
    require(is_right, "guard", f"{problem} as `removed` and as `refused`", *shown)
    async with bench.trial(guard=tuple((name, 1.0) for name, _ in NEIGHBOURS)) as node:
        flood = [node.new_token() for _ in range(150)]
        for token in flood:
            node.send(token, "a")
        await node.until(lambda: len(node.heard.removed) + len(node.heard.visits) >= len(flood))
        await node.pause(12)
        token = node.new_token()
        last = node.send(token, "a")
        await node.until(lambda: len(node.heard.removed) + len(node.heard.visits) > len(flood))
    problem = "with a limit of 1, the level is at most 27.5, and so below the burst 12 steps later"
    require(token.token not in node.heard.removed, "guard", problem, last)


async def walks(bench: Bench) -> None:
    async with bench.trial() as node:
        _absent_unless(offers := {"senders", "contacts", "links"} & {*(node.presence.offers or ())})
    if "senders" in offers:
        async with bench.trial(senders=("upstream",)) as node:
            wrong, right = node.send(node.new_token(), "a"), node.new_token()
            await node.passage(right, node.send(right, "upstream"), "walks")
        problem = "it took a token from a node that is not among its `senders`"
        require(len(node.heard.visits) == 1, "walks", problem, wrong)
    only_to_a = Contacts(10**9, ((0, 10**9), (0, 1), (0, 1)), rests=False)
    lossy = (Link(), Link(loss=1.0), Link(loss=1.0))
    for key, value in (("contacts", only_to_a), ("links", lossy)):
        if key in offers:
            async with bench.trial(20, None, "srrw", **{key: value}) as node:
                for passage in await node.sample(20):
                    is_right = all(one.to == "a" for one in passage.left)
                    problem = f"by its `{key}`, tokens can reach only 'a'"
                    require(is_right, "walks", problem, *passage.messages)


async def faults(bench: Bench) -> None:
    async with bench.trial() as node:
        offered = [one for one in _FAULTS if one in (node.presence.offers or ())]
        _absent_unless(node.presence.allows_faults and offered)
    for name in offered:
        async with bench.trial(50) as node:
            sent, is_carried_out = await _FAULTS[name](node)
        if not is_carried_out:
            shown = [sent, *(message for _, message in node.heard.reports[-2:])]
            raise ViolationError("faults", f"it offers `{name}`, and did not carry it out", shown)


Tried = tuple[Message, bool]


async def _insert(node: Trial) -> Tried:
    token = node.new_token().token | 3
    return node.command(Insert((token,))), await node.until(lambda: (token, 0) in node.heard.visits)


async def _cull(node: Trial) -> Tried:
    token = node.new_token()
    sent = node.command(Cull(None, frozenset([token.token])))
    await node.pause(2)
    node.send(token)
    return sent, await node.until(lambda: token.token in node.heard.removed)


async def _flood(node: Trial) -> Tried:
    sent = node.command(Impose(effects.Flood(2, fault=1), None))
    return sent, await node.until(lambda: len(node.heard.left) > 5) and not node.heard.visits


def _imposed(
    effect: effects.Effect, shows: Callable[[Trial, Passage], object]
) -> Callable[[Trial], Awaitable[Tried]]:
    async def check(node: Trial) -> Tried:
        sent = node.command(Impose(effect, None))
        await node.pause(2)
        (passage,) = await node.sample(1)
        await node.pause(3)
        return sent, bool(shows(node, passage))

    return check


def _ends_in(outcome: Outcome) -> Callable[[Trial, Passage], bool]:
    return lambda node, passage: passage.visited.visit.outcome is outcome


def _leaves(times: int) -> Callable[[Trial, Passage], bool]:
    return lambda node, passage: sum(map(len, node.heard.left.values())) == times


def _is_late(node: Trial, passage: Passage) -> bool:
    return all(one.message.time - passage.sent.time > 0.35 for one in passage.left)


_FAULTS: dict[str, Callable[[Trial], Awaitable[Tried]]] = {
    "insert": _insert,
    "cull": _cull,
    "flood": _flood,
    "trap": _imposed(effects.Trap(1.0, fault=1), _ends_in(Outcome.DEATH)),
    "policy": _imposed(effects.OtherPolicy(Wac(((0, 1.0),)), fault=1), _ends_in(Outcome.FORK)),
    "drop": _imposed(effects.Drop(1.0, fault=1), _leaves(0)),
    "duplicate": _imposed(effects.Duplicate(1.0, fault=1), _leaves(2)),
    "delay": _imposed(effects.Delay(400, 0, fault=1), _is_late),
    "clock": _imposed(effects.Clock(0.1, fault=1), _is_late),
}
