"""What only the client on aiomqtt does: WebSockets, proxies, and connecting in threads."""

import asyncio
import contextlib
import random
import socket
import ssl
import threading

import pytest
from aiohttp import WSMsgType, web
from aiohttp.test_utils import RawTestServer

from node_daemon.mqtt import packets, websocket
from node_daemon.mqtt.client import (
    Login,
    Outgoing,
)
from node_daemon.mqtt.endpoint import Endpoint
from node_daemon.mqtt.standard import StandardClient

WELCOME = b"\x20\x02\0\0"


@contextlib.asynccontextmanager
async def over_a_websocket(*, pings):
    """Yields a client, and the frames that a server gets from it. That may ping after each."""

    async def serve(request):
        link = web.WebSocketResponse(protocols=["mqtt"], autoping=False)
        await link.prepare(request)
        await link.receive()
        await link.send_bytes(WELCOME)
        async for frame in link:
            frames.put_nowait(frame)
            if pings and frame.type == WSMsgType.BINARY:
                await link.ping()
        return link

    frames, client = asyncio.Queue(), StandardClient(print)
    async with RawTestServer(serve) as server, asyncio.timeout(20):
        await client.open(Endpoint("", server.host, server.port, None, "/mqtt"), Login("a", 60))
        try:
            yield client, frames
        finally:
            client.abandon()


@pytest.mark.parametrize("pings", [False, True])
async def test_a_websocket_carries_any_length_through_a_full_buffer_and_answers_pings(pings):
    sizes = [0, 1, 2, 3, 120, 121, 65_528, 65_529, *[120_000] * 20]
    messages = [Outgoing("t", random.Random(n).randbytes(size)) for n, size in enumerate(sizes)]
    async with over_a_websocket(pings=pings) as (client, frames):
        client._mqtt.stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32_768)
        assert all(map(client.send, messages))
        arrived = [await frames.get() for _ in range(len(messages) * (1 + pings))]
    carried = [frame.data for frame in arrived if frame.type != WSMsgType.PONG]
    assert carried == [packets.publish(message, 0) for message in messages]


def test_an_ipv6_address_has_brackets_in_a_websockets_headers():
    assert websocket.headers("::1", 8, True) == {"Host": "[::1]:8", "Origin": "https://[::1]:8"}
    assert websocket.headers("broker", 8, True) is None


@pytest.mark.parametrize(
    ("answer", "text"),
    [
        (b"HTTP/1.1 503 No\r\n\r\n", "offers no WebSocket"),
        (b"HTTP/1.1 101 Yes\r\nSec-WebSocket-Accept:a\r\n", "makes no sense"),
        (b"HTTP/", "SSL"),
    ],
)
async def test_a_failed_handshake_is_named_and_leaves_no_socket(answer, text):
    async def serve(reader, writer):
        await reader.read(10_000)
        writer.write(answer)
        ended.set_result(await reader.read())
        writer.close()

    ended, client = asyncio.Future(), StandardClient(print)
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server, asyncio.timeout(20):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if text == "SSL" else None
        endpoint = Endpoint("", *server.sockets[0].getsockname(), tls, "/mqtt")
        with pytest.raises(OSError, match=text):
            await client.open(endpoint, Login("a", 60))
        assert await ended == b""


async def test_brokers_that_never_answer_hold_up_no_other_client(any_broker, monkeypatch):
    def resolve(host, *rest):
        if host != "127.0.0.1":
            over.wait(20)
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return usual(host, *rest)

    async def log_in(host):
        clients.append(client := StandardClient(print))
        await client.open(Endpoint("", host, any_broker.port), Login("a", 60))

    over, usual, clients = threading.Event(), socket.getaddrinfo, []
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setenv("mqtt_proxy", "http://proxy.invalid:1")  # It must not be used.
    stuck = [asyncio.create_task(log_in("broker.invalid")) for _ in range(40)]
    await asyncio.create_task(log_in("127.0.0.1"))
    assert not any(task.done() for task in stuck)
    over.set()
    errors = await asyncio.gather(*stuck, return_exceptions=True)
    assert {type(error) for error in errors} == {socket.gaierror}
    await clients[-1].close()
