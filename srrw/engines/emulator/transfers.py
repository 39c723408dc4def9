"""`srrw put` and `srrw get`: work into a running network, and out of it."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Coroutine, Sequence
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct

from node_daemon.config import Handling, queue_bytes
from node_daemon.core.messages import Get, Token
from node_daemon.core.randomness import Origin, node_id
from node_daemon.core.wire import Incoming, escape
from node_daemon.mqtt import parts
from node_daemon.mqtt.client import Outgoing
from node_daemon.tasks import race
from srrw.engines.emulator.operator_client import OperatorClient
from srrw.engines.monitor.roster import in_order
from srrw.errors import InputError, RunError
from srrw.model.scenario.model import Model
from srrw.model.text_files import read_bytes
from srrw.results.runlog.folder import make_folder, refuse_if_used
from srrw.results.runlog.network import Network

REPLY_PATIENCE_S = 10.0
"""After the latest part from any node."""

SLOW_BYTES_PER_S = 100_000
MOST_AT_ONCE, BYTES_AT_ONCE = 64, 64 << 20
MAX_STEM = 200

Result = TypeVar("Result")


class Started(Struct, frozen=True):
    node: str
    token: int
    bytes: int


class Fetched(Struct):
    files: dict[str, str] = {}
    """By node."""
    without_payload: list[str] = []
    missing: list[str] = []
    """Those that are offline, are of an earlier release, or did not reply."""


class _Requests:
    def __init__(self, model: Model, network: Network) -> None:
        if model.handling is None:
            raise InputError(
                f"{model.name}: its tokens carry nothing. Give the scenario a [payload] table, "
                "and run or deploy it again."
            )
        self.handling: Handling = model.handling
        listeners = {"reply/+": (Incoming, self._take_part)}
        self.operator = OperatorClient(
            network, model.graph.names, listeners, queue_bytes(self.handling)
        )
        self._assembly = parts.Assembly(self.operator.wire, self.handling.limit_bytes)
        self._awaited: dict[tuple[str, int], asyncio.Future[Token]] = {}
        self._last_heard = 0.0

    def can_reply(self, node: str) -> bool:
        presence = self.operator.online.get(node)
        return presence is not None and presence.receipts

    async def serve(self, work: Coroutine[Any, Any, Result]) -> Result:
        return await race(self.operator.brokers.run(wait_for_broker=False), work)

    async def reply(self, node: str, request: int, patience_s: float) -> Token | None:
        """Return the reply to a request that has just been sent, or None if none comes."""
        reply = self._awaited[node, request] = asyncio.get_running_loop().create_future()
        asked = time.monotonic()
        while not reply.done() and time.monotonic() < max(asked, self._last_heard) + patience_s:
            await asyncio.wait([reply], timeout=0.1)
        del self._awaited[node, request]
        return reply.result() if reply.done() else None

    def _take_part(self, message: Incoming) -> None:
        node = self.operator.wire.route(message.topic)[1]
        if not any(node == asked for asked, _ in self._awaited):
            return
        self._last_heard = time.monotonic()
        token = self._assembly.add(node, message)
        if token and (reply := self._awaited.get((node, token.token))) and not reply.done():
            reply.set_result(token)


def _new_id() -> int:
    return secrets.randbits(61) << 2 | Origin.INSERTED


async def put(model: Model, network: Network, name: str, file: Path) -> Started:
    """Start a token with the file's bytes, and return once the node's handler has had them."""
    requests, node = _Requests(model, network), model.graph.find(name)
    if node in model.scenario.traps:
        raise InputError(f"--node: {node!r} is a trap, which may delete the token. Name another.")
    limit = requests.handling.limit_bytes
    fix = "Raise tokens.max_payload_bytes, and run or deploy again."
    token = Token(_new_id(), 0, payload=read_bytes(file, limit, fix))
    await requests.serve(_put(requests, node, token, model.scenario.slot_ms or 0))
    return Started(node, token.token, len(token.payload))


async def _put(requests: _Requests, node: str, token: Token, slot_ms: float) -> None:
    operator = requests.operator
    await operator.call_roll()
    if not requests.can_reply(node):
        why = "is of an earlier release. Upgrade it" if node in operator.online else "is offline"
        raise RunError(f"node {node!r} {why}. `srrw status` lists the others.")
    topic = operator.wire.topic("command", node)
    for head, piece in parts.split(operator.wire, Token(token.token, 0), token.payload):
        operator.brokers.publish(Outgoing(topic, head, qos=1, bulk=piece))
    waits_s = (slot_ms + 4 * requests.handling.timeout_ms) / 1000
    patience_s = REPLY_PATIENCE_S + waits_s + len(token.payload) / SLOW_BYTES_PER_S
    if (reply := await requests.reply(node, token.token, patience_s)) is None:
        raise RunError(
            f"node {node!r} did not confirm the token within {patience_s:.0f} s. It may have "
            "started all the same, so look with `srrw get` before you put it again."
        )
    if reply.note:
        raise RunError(f"the token has started, but {reply.note.decode(errors='replace')}.")


async def get(model: Model, network: Network, folder: Path) -> Fetched:
    """Write each node's last payload to a file in a new folder."""
    requests = _Requests(model, network)
    refuse_if_used(folder)
    return await requests.serve(_get(requests, file_names(model.graph.names), folder))


async def _get(requests: _Requests, names: dict[str, str], folder: Path) -> Fetched:
    async def fetch() -> None:
        for node in remaining:
            requests.operator.publish(Get(request := _new_id()), "command", node, qos=1)
            if (reply := await requests.reply(node, request, REPLY_PATIENCE_S)) is None:
                continue
            if reply.note:
                empty.add(node)
                continue
            with (folder / names[node]).open("xb") as file:
                file.write(reply.payload)
            written.add(node)

    await requests.operator.call_roll()
    nodes, empty, written = in_order(names), set[str](), set[str]()
    if not any(map(requests.can_reply, nodes)):
        raise RunError("no node of this release is online. `srrw status` says more.")
    make_folder(folder, "payloads")
    remaining = filter(requests.can_reply, nodes)
    at_once = max(1, min(MOST_AT_ONCE, BYTES_AT_ONCE // requests.handling.limit_bytes))
    await asyncio.gather(*(fetch() for _ in range(at_once)))
    if not (written or empty):
        raise RunError("no node replied. Check that the broker has this deployment's access rules.")
    return Fetched(
        {node: str(folder / names[node]) for node in nodes if node in written},
        [node for node in nodes if node in empty],
        [node for node in nodes if node not in written and node not in empty],
    )


def file_names(nodes: Sequence[str]) -> dict[str, str]:
    """Name each node's file. A hash keeps apart long names, and those that differ only in case."""
    stems = {node: escape(node)[:MAX_STEM] for node in nodes}
    uses = Counter(stem.lower() for stem in stems.values())
    return {
        node: f"{stem}.bin" if uses[stem.lower()] == 1 else f"{stem}.{node_id(node):016x}.bin"
        for node, stem in stems.items()
    }
