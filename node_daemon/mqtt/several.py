"""Connections to several brokers at once, of which any may be out of reach."""

import asyncio
import contextlib
import logging
from collections.abc import Collection
from typing import NoReturn

from node_daemon.errors import BrokerError
from node_daemon.mqtt.connection import Connection
from node_daemon.tasks import race

FIRST_ATTEMPT_S = 2.0
RETRY_REFUSED_S = 30.0

log = logging.getLogger(__name__)


async def keep_up(connections: Collection[Connection], *, needs_one: bool = False) -> NoReturn:
    """Keep the connections up until cancelled, and try a broker that refuses again later.

    If it `needs_one`, it raises `BrokerError` when all refuse.
    """
    refused: set[Connection] = set()

    async def run(connection: Connection) -> NoReturn:
        while True:
            try:
                await connection.run()
            except BrokerError as error:
                refused.add(connection)
                if needs_one and len(refused) == len(connections):
                    raise
                log.warning("%s Trying again later.", error)
            await asyncio.sleep(RETRY_REFUSED_S)
            refused.remove(connection)

    await race(*map(run, connections))


async def first_attempts(connections: Collection[Connection], *, patient: bool = False) -> None:
    """Wait until each broker has answered or failed, but only briefly unless `patient`."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(None if patient else FIRST_ATTEMPT_S):
            for connection in connections:
                await connection.tried.wait()
