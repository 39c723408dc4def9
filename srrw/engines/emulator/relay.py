"""A TCP relay on loopback that a fault can cut, so that a partition needs no root."""

import asyncio
import contextlib
from typing import Self

from node_daemon.tasks import race

_READ_BYTES = 1 << 16


class Relay:
    """While it is cut, bytes wait as they would for a retransmission, and no connection opens."""

    def __init__(self, target_port: int) -> None:
        self._target_port = target_port
        self._is_open = asyncio.Event()
        self._is_open.set()
        self._passes: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, backlog=4096)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._server.close()
        for task in self._passes:
            task.cancel()
        await asyncio.gather(*self._passes, return_exceptions=True)

    def set_cut(self, *, is_cut: bool) -> None:
        (self._is_open.clear if is_cut else self._is_open.set)()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._passes.add(task := asyncio.create_task(self._pass(reader, writer)))
        task.add_done_callback(self._passes.discard)

    async def _pass(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if self._is_open.is_set():
                from_target, target = await asyncio.open_connection("127.0.0.1", self._target_port)
                with contextlib.closing(target):
                    await race(self._to_target(reader, target), self._copy(from_target, writer))

    async def _to_target(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await self._copy(reader, writer)

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(_READ_BYTES):
                await self._is_open.wait()
                writer.write(data)
                await writer.drain()
        await self._is_open.wait()  # Nor does the end of a connection cross a cut.
