"""Calling the roll on a broker: the thin layer between `Roster` and the connections."""

import asyncio
import time
from typing import NoReturn

from node_daemon.core.messages import RollCall
from node_daemon.core.wire import Wire
from node_daemon.mqtt.client import Outgoing
from srrw.engines.monitor.brokers import Brokers
from srrw.engines.monitor.headcount import Headcount
from srrw.engines.monitor.roster import ANSWERS_PER_S, Roster

_LEAST_WAIT_S = 0.5
"""For nodes of which the broker has told nothing, so that nobody is known to owe an answer."""

_LOOK_EVERY_S, _ASKED_PER_S = 0.05, 100


async def call_roll(brokers: Brokers, wire: Wire, roster: Roster, patience_s: float) -> None:
    """Ask all nodes to answer, and wait, so that the roster learns which are online.

    The brokers must be subscribed to `roll` and to all presences, and feed the roster.
    """
    await brokers.fetch_presences(lambda: roster.nodes - roster.online.keys())
    call = roster.open_call()
    brokers.publish(Outgoing(wire.topic("roll"), wire.encode(call)))
    await asyncio.sleep(call.within_s + _LEAST_WAIT_S)
    deadline = time.monotonic() + patience_s
    while roster.unanswered and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    # If we or the broker were frozen, the answers are still on their way.
    if not roster.unanswered or await brokers.answering():
        roster.close_call()


async def clear_doubts(brokers: Brokers, wire: Wire, roster: Roster, count: Headcount) -> NoReturn:
    """Ask all nodes for a sign of life whenever a token has fallen silent, but not too often."""
    nodes, pause_s = len(roster.nodes), 0.0
    while True:
        await asyncio.sleep(pause_s or _LOOK_EVERY_S)
        if not (count.wants_roll_call and brokers.connected.is_set()):
            pause_s = 0.0
            continue
        brokers.publish(Outgoing(wire.topic("roll"), wire.encode(RollCall(nodes / ANSWERS_PER_S))))
        pause_s = max(_LEAST_WAIT_S, nodes / _ASKED_PER_S)
