"""A stand-in for a hosted broker: a relay to a real one, with the limits that they document."""

import asyncio
import contextlib
import threading
import time

PUBLISH, SUBSCRIBE, UNSUBSCRIBE = 3, 8, 10


def filters_in(kind, body):
    count, at = 0, 2
    while at < len(body):
        count, at = count + 1, at + 2 + int.from_bytes(body[at : at + 2]) + (kind == SUBSCRIBE)
    return count


async def read_packet(reader):
    """Return its fixed header and its body."""
    head = await reader.readexactly(2)
    while head[-1] & 128:
        head += await reader.readexactly(1)
    size = sum((byte & 127) << 7 * place for place, byte in enumerate(head[1:]))
    return head, await reader.readexactly(size)


class Hosted:
    """It hangs up at over 8 filters, and drops what it has for a client beyond `per_s`."""

    def __init__(self, broker_port, per_s=10**9, bytes_per_s=10**12):
        self._broker_port, self._per_s, self._bytes_per_s = broker_port, per_s, bytes_per_s
        self._ready = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(10)
        return self

    def __exit__(self, *exception):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    async def _serve(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        self._ready.set()
        await self._stop.wait()
        server.close()

    async def _relay(self, from_client, to_client):
        with contextlib.closing(to_client), contextlib.suppress(OSError, asyncio.CancelledError):
            from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self._broker_port)
            with contextlib.closing(to_broker):
                up, down = (
                    self._pass(from_client, to_broker),
                    self._pass(from_broker, to_client, to_broker),
                )
                await asyncio.gather(up, down, return_exceptions=True)

    async def _pass(self, reader, writer, back=None):
        second = sent = 0
        with contextlib.closing(writer):
            while True:
                head, body = await read_packet(reader)
                await asyncio.sleep(len(body) // 1000 * 1000 / self._bytes_per_s)
                kind, now = head[0] >> 4, int(time.monotonic())
                if kind in (SUBSCRIBE, UNSUBSCRIBE) and filters_in(kind, body) > 8:
                    return
                second, sent = now, sent * (now == second) + (kind == PUBLISH)
                if not (back and kind == PUBLISH and sent > self._per_s):
                    writer.write(head + body)
                elif head[0] & 6:
                    number = 2 + int.from_bytes(body[:2])
                    back.write(b"\x40\x02" + body[number : number + 2])
