"""Checks of a node's session, and of what it does with messages that are no new tokens."""

import json
from collections.abc import Callable

from node_daemon.core.messages import Begin, Presence, Token
from node_daemon.core.randomness import Origin, origin_of
from node_daemon.mqtt.client import Outgoing
from srrw.engines.conformance.rules import Message, ViolationError, require
from srrw.engines.conformance.tap import Login, Subscription
from srrw.engines.conformance.transcript import Visited
from srrw.engines.conformance.trial import NAME, Bench, Trial


async def session(bench: Bench) -> None:
    async with bench.trial() as node:
        presence, announced = node.heard.presences[0]
        require(announced.retain, "session", "its presence is not retained", announced)
        _check_order(node)
        login = next(one for one in node.order if isinstance(one, Login))
        require(login.is_clean, "session", "it asks the broker to keep its session", announced)
        if login.will is None or login.will.topic != announced.topic:
            raise ViolationError("session", "it has no will on its presence's topic", [announced])
        will = Message(0.0, True, *login.will[:4])
        last = node.heard.decode(will, Presence)
        problem = "its will must be a retained presence that is offline, with the same boot"
        is_right = will.retain and not last.online and last.boot == presence.boot
        require(is_right, "session", problem, will, announced)


async def topics(bench: Bench) -> None:
    """Pass a few tokens in all directions. A node that fails here would fail most other checks."""
    async with bench.trial(prefix="site/b") as node:
        token = node.new_token()
        await node.passage(token, node.send(token, "a"))
        await node.passage(token := node.new_token(), node.send(token), "topics")
        await node.sample(30)


def _check_order(node: Trial, rule: str = "session") -> None:
    """Require that in its latest connection it has subscribed to tokens before its presence."""
    inbox, has_subscribed = node.wire.any_below("token", NAME), False
    latest = max(at for at, one in enumerate(node.order) if isinstance(one, Login))
    for one in node.order[latest:]:
        if isinstance(one, Outgoing):
            break
        has_subscribed |= isinstance(one, Subscription) and one.topic == inbox and one.qos > 0
    problem = f"it was online before it had subscribed to {inbox} at QoS 1"
    require(has_subscribed, rule, problem, node.heard.presences[-1][1])


async def begin(bench: Bench) -> None:
    timing = {"wait_for_begin": True, "initial_tokens": 3, "regenerate_after_slots": 1000}
    async with bench.trial(timing=timing) as node:
        await node.pause(15)
        early = [one.message for one in node.heard.visits.values()]
        require(not early, "begin", "it made tokens before `begin`", *early)
        await _initial_tokens(node, 3, node.command(Begin()))
        await _initial_tokens(node, 3, node.command(Begin()))
        await _cut(node, 2, lambda topic: False)
        await _initial_tokens(node, 3, node.command(Begin()))
    async with bench.trial(timing={"initial_tokens": 3}) as node:
        await _initial_tokens(node, 3)
        await _cut(node, 2, lambda topic: False)
        await _initial_tokens(node, 3, node.heard.presences[-1][1])


async def _initial_tokens(node: Trial, count: int, *before: Message) -> list[Visited]:
    await node.until(lambda: len(node.heard.visits) >= count)
    await node.pause(5)
    made = list(node.heard.visits.values())
    shown = [*before, *(one.message for one in made)]
    problem = f"it made {len(made)} different tokens, and initial_tokens is {count}"
    require(len(made) == count, "begin", problem, *shown)
    for visit, _, message in made:
        require(visit.number == 0, "begin", "a new token's first visit has the number 0", message)
        problem = "the two low bits of an initial token's id must be 0"
        require(origin_of(visit.token) is Origin.INITIAL, "ids", problem, message)
    return made


async def restart(bench: Bench) -> None:
    async with bench.trial(timing={"initial_tokens": 1}) as node:
        lives = []
        for life in range(2):
            if life:
                await node.start()
            ((visit, _, report),) = await _initial_tokens(node, 1)
            meter = node.heard.reports[0][0].traffic.meter
            presence, announced = node.heard.presences[0]
            lives.append([(presence.boot, announced), (meter, report), (visit.token, report)])
        for what, old, new in zip(("boot", "meter", "token id"), *lives, strict=True):
            problem = f"it has the same {what} after a restart"
            require(old[0] != new[0], "restart", problem, old[1], new[1])


async def duplicates(bench: Bench) -> None:
    async with bench.trial() as node:
        token = node.new_token()
        (first,) = await node.pass_through([token])
        await node.sample(20)
        again = [node.send(token), node.send(Token(token.token, token.visit - 1), "a")]
        await node.sample(1)
        earlier = node.heard.visits.get((token.token, token.visit - 1))
        twice = [one.message for one in (*node.heard.revisits, earlier) if one]
        problem = "it made a visit whose number is no higher than the last that it saw"
        require(not twice, "duplicates", problem, first.sent, *again, *twice)
        await node.pass_through([Token(token.token, token.visit + 2)], "duplicates")
        report, message = node.heard.reports[-1]
        problem = "its traffic should count 2 duplicates"
        require(report.traffic.duplicates == 2, "duplicates", problem, *again, message)


async def garbage(bench: Bench) -> None:
    async with bench.trial() as node:
        node.stop()
        kept = node.publish(node.wire.encode(node.new_token()), "token", NAME, "a", retain=True)
        await node.pause(5)
        await node.start()
        sent = [kept]
        await _require_dropped(node, sent)
        for payload in _bad_payloads(node):
            sent.append(node.publish(payload, "token", NAME, "b"))
            await _require_dropped(node, sent)
        sent.append(node.send(node.new_token(), "stranger"))
        await _require_dropped(node, sent)
        token = node.new_token()
        envelope = json.loads(node.wire.encode(token)) | {"later": [1]}
        envelope["body"]["later"] = {"a": None}
        with_more = node.publish(json.dumps(envelope, indent=1).encode(), "token", NAME, "a")
        await node.passage(token, with_more, "garbage")


def _bad_payloads(node: Trial) -> list[bytes]:
    def changed(**keys: object) -> bytes:
        envelope = json.loads(node.wire.encode(node.new_token()))
        for key, value in keys.items():
            (envelope if key in envelope else envelope["body"])[key] = value
        return json.dumps(envelope).encode()

    plain = [b"\xff\xfe{", b"[]", b"null", node.wire.encode(node.new_token())[:-12]]
    envelopes = [changed(version=2), changed(run="another"), changed(body=7), changed(body={})]
    return [*plain, *envelopes, changed(token="7"), changed(visit=-1), changed(token=1 << 63)]


async def _require_dropped(node: Trial, sent: list[Message]) -> None:
    """Send a good token after the bad ones, and require that only the good ones have visited."""
    try:
        await node.pass_through([node.new_token()], "garbage")
    except ViolationError as violation:  # Whatever has gone wrong, the bad message has caused it.
        shown = [sent[-1], *violation.messages[-2:]]
        raise ViolationError("garbage", f"after a bad message, {violation}", shown) from None
    visits = [one.message for one in node.heard.visits.values()]
    require(len(visits) == len(sent), "garbage", "it took this", sent[-1], *visits[-2:])
    report, message = node.heard.reports[-1]
    problem = f"its traffic should count {len(sent)} rejected messages"
    require(report.traffic.rejected == len(sent), "garbage", problem, sent[-1], message)


async def reconnect(bench: Bench) -> None:
    async with bench.trial() as node:
        boot = node.presence.boot
        node.tap.swallows = lambda topic: "/token/" in topic
        (passage,) = await node.sample(1)
        await _cut(node, 2, lambda topic: "/report/" in topic)
        token = node.new_token()
        unconfirmed = await node.visit_of(token, node.send(token), "reconnect")
        repeats = len(node.heard.repeated_reports)
        await _cut(node, 3, lambda topic: False)
        is_repeated = await node.until(lambda: node.heard.repeated_reports[repeats:], 8)
        problem = "it did not send again a report that the broker had not acknowledged"
        require(is_repeated, "reconnect", problem, unconfirmed.message)
        await node.pass_through([node.new_token()], "reconnect")
        sent = [
            one.message for one in node.heard.left[passage.left[0].token.token, token.visit + 1]
        ]
        problem = "it sent again a token that the broker had not acknowledged"
        require(len(sent) == 1, "reconnect", problem, *sent)
        presences = [message for _, message in node.heard.presences]
        problem = "its boot has changed without a restart"
        require(node.presence.boot == boot, "reconnect", problem, *presences)


async def _cut(node: Trial, logins: int, swallows: Callable[[str], bool]) -> None:
    node.tap.hang_up()
    node.tap.swallows = swallows
    problem = "it did not come online again after its connection was cut"
    require(await node.comes_online(logins), "reconnect", problem, node.heard.presences[-1][1])
    _check_order(node, "reconnect")
