"""Calling the roll on a broker: the thin layer between `Roster` and a connection."""

import asyncio
import time

from node_daemon.core.wire import Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from srrw.engines.monitor.roster import Roster

_LEAST_WAIT_S = 0.5
"""For nodes of which the broker has told nothing, so that nobody is known to owe an answer."""


async def call_roll(connection: Connection, wire: Wire, roster: Roster, patience_s: float) -> None:
    """Ask all nodes to answer, and wait, so that the roster learns which are online.

    The connection must be subscribed to `roll` and to all presences, and feed the roster.
    """
    await connection.answers()  # By then the broker has sent the retained presences that it will.
    unheard = roster.nodes - roster.online.keys()
    await connection.fetch_retained([wire.topic("presence", node) for node in unheard])
    call = roster.open_call()
    connection.publish(Outgoing(wire.topic("roll"), wire.encode(call)))
    await asyncio.sleep(call.within_s + _LEAST_WAIT_S)
    deadline = time.monotonic() + patience_s
    while roster.unanswered and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    # If we or the broker were frozen, the answers are still on their way.
    if not roster.unanswered or await connection.answers():
        roster.close_call()
