"""Whether the user's broker carries the messages of a scenario's payloads.

MQTT 3.1.1 cannot tell a client a broker's limit. One that is too low drops tokens without a word.
"""

import asyncio
import contextlib
import math

from node_daemon.config import BrokerAccess
from node_daemon.core.wire import Wire
from node_daemon.mqtt import parts
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from node_daemon.tasks import race
from srrw.errors import InputError
from srrw.model.scenario.model import Model

PATIENCE_S = 5.0
_ENVELOPE_BYTES = 1000


def largest_message_bytes(model: Model) -> int:
    """Return the size of the largest message with a payload, as far as the scenario shows.

    By default a handler's payloads may be of any small size.
    """
    if (handling := model.handling) is None:
        return 0
    if handling.max_bytes and handling.max_bytes > parts.MAX_INLINE_BYTES:
        payload = max(min(handling.max_bytes, parts.PART_BYTES), 4 / 3 * parts.MAX_INLINE_BYTES)
    else:
        payload = 4 / 3 * (handling.max_bytes or len(model.first_payload))  # In base64.
    return math.ceil(payload) + _ENVELOPE_BYTES if payload else 0


async def check_message_size(access: BrokerAccess, model: Model) -> None:
    """Raise `InputError` if the broker does not carry a token of the largest size.

    The test sends such a token to itself, before any node listens.
    """
    if not (size := largest_message_bytes(model)):
        return
    topic, echo = Wire(access).topic("token", model.start, model.start), asyncio.Event()
    connection = Connection(access, "probe", [(topic, 0)], lambda message: echo.set(), quiet=True)

    async def comes_back(payload: bytes) -> bool:
        await connection.connected.wait()
        echo.clear()
        connection.publish(Outgoing(topic, payload))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(echo.wait(), PATIENCE_S)
        return echo.is_set()

    async def is_too_large() -> bool:
        return await comes_back(b"0") and not await comes_back(bytes(size))

    if await race(connection.run(wait_for_broker=False), is_too_large()):
        raise InputError(
            f"the broker at {access.urls[0]} does not carry messages of {size:,} bytes, which "
            "these payloads need. Raise max_packet_size and message_size_limit in Mosquitto, "
            "max_payload in NATS, or mqtt.max_packet_size_authenticated in RabbitMQ."
        )
