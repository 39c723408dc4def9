"""The client on real brokers, and on servers that are not brokers."""

import asyncio

import pytest

from node_daemon.mqtt.client import Client, DeniedError
from node_daemon.mqtt.endpoint import Endpoint
from node_daemon.mqtt.packets import Outgoing


async def opened(port, on_message=print, keepalive_s=60):
    client = Client(on_message)
    await client.open(Endpoint("", "127.0.0.1", port, None), "a", (None, None), keepalive_s, None)
    return client


async def answering(reply):
    """It sends these bytes to a new client, and then nothing more."""

    async def serve(reader, writer):
        writer.write(reply)
        await reader.read()
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    return server, server.sockets[0].getsockname()[1]


async def test_a_burst_and_a_large_message_arrive_in_order_and_are_confirmed(broker):
    inbox = asyncio.Queue()
    client = await opened(broker.port, inbox.put_nowait)
    await client.subscribe([("t/+", 1)])
    payloads = [*(b"%d" % number for number in range(300)), b"x" * 900_000]
    assert all(client.send(Outgoing("t/a", payload, 1)) for payload in payloads)
    assert len(client.unconfirmed) == len(payloads)
    assert [(await inbox.get()).payload for _ in payloads] == payloads
    await client.round_trip()
    async with asyncio.timeout(20):
        while client.unconfirmed:
            await client.round_trip()
        await client.close()
    assert not client.send(Outgoing("t/a", b""))


async def test_a_silent_broker_is_given_up_after_its_pings():
    server, port = await answering(b"\x20\x02\0\0")
    async with server, asyncio.timeout(20):
        client = await opened(port, keepalive_s=1)
        with pytest.raises(ConnectionError):
            await client.round_trip()
    assert not client.is_open


@pytest.mark.parametrize(
    ("reply", "error", "text"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", OSError, "does not speak MQTT"),
        (b"\x20\x02\0\x03", ConnectionError, "unavailable"),
        (b"\x20\x02\0\x04", DeniedError, "Bad user name"),
    ],
)
async def test_a_refusal_names_its_cause(reply, error, text):
    server, port = await answering(reply)
    async with server, asyncio.timeout(20):
        client = Client(print)
        with pytest.raises(error, match=text):
            await client.open(Endpoint("", "127.0.0.1", port, None), "a", (None, None), 60, None)
        client.abandon()


async def test_a_broker_that_reads_nothing_fills_only_the_queues_bound():
    async def serve(reader, writer):
        writer.write(b"\x20\x02\0\0")
        await done.wait()
        writer.close()

    done, part = asyncio.Event(), bytes(100_000)
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        client, port = Client(print, max_bytes=30_000_000), server.sockets[0].getsockname()[1]
        await client.open(Endpoint("", "127.0.0.1", port, None), "a", (None, None), 60, None)
        taken = sum(client.send(Outgoing("t", b"", 1, bulk=part)) for _ in range(1000))
        client.abandon()
        done.set()
    assert taken == 301


async def test_a_message_at_qos_1_is_acknowledged_with_its_number():
    answer = asyncio.Future()

    async def serve(reader, writer):
        await reader.read(1000)
        writer.write(b"\x20\x02\0\0" + b"\x32\x06\0\x01t\x12\x34x")
        answer.set_result(await reader.read(1000))
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    async with server, asyncio.timeout(20):
        client = await opened(server.sockets[0].getsockname()[1])
        await client.close()
        assert (await answer).startswith(b"\x40\x02\x12\x34")


@pytest.mark.parametrize("bulk", [b"", b"y" * 200], ids=["small", "bulk"])
async def test_a_confirmed_message_makes_room_for_the_next(any_broker, bulk):
    client = Client(print, max_bytes=2500)
    endpoint = Endpoint("", "127.0.0.1", any_broker.port, None)
    async with asyncio.timeout(20):
        await client.open(endpoint, "a", (None, None), 60, None)
        for _ in range(5):
            assert client.send(Outgoing("t", b"x" * 1000, 1, bulk=bulk))
            while client.is_busy:
                await client.round_trip()
        await client.close()


async def test_a_ping_that_overtakes_a_refusal_does_not_grant_the_subscription():
    async def serve(reader, writer):
        await reader.read(1000)
        writer.write(b"\x20\x02\0\0")
        await reader.readuntil(b"\xc0\0")
        writer.write(b"\xd0\0" + b"\x90\x03\xff\xff\x80")
        await reader.read()
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    async with server, asyncio.timeout(20):
        client = await opened(server.sockets[0].getsockname()[1])
        with pytest.raises(DeniedError, match="the subscription to t"):
            await asyncio.gather(client.subscribe([("t", 0)]), client.round_trip())
        client.abandon()
