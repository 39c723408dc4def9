"""Whether the user's broker carries the messages of a scenario's payloads.

MQTT 3.1.1 cannot tell a client a broker's limit. One that is too low drops tokens without a word.
"""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable

from node_daemon.config import BrokerAccess
from node_daemon.core.wire import Incoming, Wire
from node_daemon.mqtt import parts
from node_daemon.mqtt.client import Outgoing
from node_daemon.mqtt.connection import Connection
from node_daemon.tasks import race
from srrw.errors import InputError
from srrw.model.scenario.model import Model

PATIENCE_S = 5.0
FEW_PARTS = 500
"""Every broker that we know of queues more."""

_ENVELOPE_BYTES, _END = 1000, b"end"

log = logging.getLogger(__name__)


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
    """Raise `InputError` if the broker does not carry a message of the largest size.

    Warn if it does not queue all parts of a token. The tests go to a topic that no node reads.
    """
    if not (size := largest_message_bytes(model)) or model.handling is None:
        return
    try:
        async with asyncio.timeout(PATIENCE_S):
            await _Probe(access, model).delivers([])
    except TimeoutError:
        return  # Its access rules do not let us tell.
    if not await _Probe(access, model).delivers([bytes(size)]):
        raise InputError(
            f"the broker at {access.urls[0]} does not carry messages of {size:,} bytes, which "
            "these payloads need. Raise max_packet_size and message_size_limit in Mosquitto, "
            "max_payload in NATS, or mqtt.max_packet_size_authenticated in RabbitMQ."
        )
    count = math.ceil(model.handling.limit_bytes / parts.PART_BYTES)
    if count < FEW_PARTS or not model.scenario.slot_ms:
        return
    if not await _Probe(access, model).delivers([b"part"] * count, while_away=True):
        log.warning(
            "warning: the broker at %s does not queue the %s parts of a token of the largest size, "
            "so such a token can be lost. In Mosquitto, raise max_queued_messages.",
            *(access.urls[0], f"{count:,}"),
        )


class _Probe:
    """It goes by the order of messages and not by the time, so a slow link only takes longer."""

    def __init__(self, access: BrokerAccess, model: Model) -> None:
        self._access, self._topic = access, Wire(access).topic("token", model.start, model.start)
        self._heard, self._has_ended = 0, asyncio.Event()

    async def delivers(self, payloads: list[bytes], *, while_away: bool = False) -> bool:
        """Say whether all of these arrive, or `while_away`, wait for a client that is not there."""

        async def send(connection: Connection) -> None:
            for payload in payloads:
                connection.publish(Outgoing(self._topic, payload, qos=1))
            await connection.flush()

        async def hear_out(connection: Connection) -> None:
            while not self._has_ended.is_set():  # A full queue drops the end's mark too.
                connection.publish(Outgoing(self._topic, _END, qos=1))
                await connection.flush()
                await asyncio.sleep(0.05)

        if while_away:
            await self._connected(keeps_session=True)
            await self._connected(send, role="sender")
            await self._connected(hear_out, keeps_session=True)
            await self._connected()
        else:
            await self._connected(send, hear_out)
        return self._heard >= len(payloads)

    async def _connected(
        self,
        *steps: Callable[[Connection], Awaitable[None]],
        role: str = "probe",
        keeps_session: bool = False,
    ) -> None:
        """Take these steps on one connection, unless the broker hangs up."""

        async def work() -> None:
            await connection.connected.wait()
            for step in steps:
                await step(connection)

        hung_up = asyncio.Event()
        connection = Connection(
            self._access,
            role,
            [(self._topic, 1)] * (role == "probe"),
            self._take,
            on_change=lambda connected: None if connected else hung_up.set(),
            quiet=True,
            keeps_session=keeps_session,
        )
        await race(connection.run(wait_for_broker=False), work(), hung_up.wait())

    def _take(self, message: Incoming) -> None:
        if message.payload == _END:
            self._has_ended.set()
        else:
            self._heard += 1
