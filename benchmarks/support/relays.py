"""The baseline and the ceiling: one process that passes tokens on at QoS 1, and counts nothing."""

import asyncio
import random
import socket
import time

import aiomqtt

SECONDS = 5


async def aiomqtt_relay(port, neighbours, tokens, payload=b"token", qos=1):
    """Hops a second, with one aiomqtt client for each node."""
    hops, ready = 0, asyncio.Barrier(len(neighbours))
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]

    async def node(name):
        nonlocal hops
        async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
            await client.subscribe(f"relay/{name}", qos=qos)
            await ready.wait()
            if name < tokens:
                await client.publish(f"relay/{name}", payload, qos=qos)
            async for message in client.messages:
                hops += 1
                await client.publish(
                    f"relay/{random.choice(neighbours[name])}", message.payload, qos=qos
                )

    tasks = [asyncio.create_task(node(name)) for name in neighbours]
    rate = await _rate(lambda: hops)
    while not all(task.done() for task in tasks):  # aiomqtt can swallow a cancellation.
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=0.5)
    await asyncio.gather(*tasks, return_exceptions=True)
    return rate


async def raw_relay(port, neighbours, tokens):
    """The same, speaking just enough MQTT on bare sockets."""
    loop = asyncio.get_running_loop()
    links = [
        await loop.create_connection(lambda n=name: _Raw(n, neighbours[n]), "127.0.0.1", port)
        for name in neighbours
    ]
    await asyncio.sleep(0.5)
    for _, node in links[:tokens]:
        node.pass_on()
    rate = await _rate(lambda: sum(node.hops for _, node in links))
    for transport, _ in links:
        transport.close()
    return rate


async def _rate(count):
    await asyncio.sleep(1)
    before, started = count(), time.perf_counter()
    await asyncio.sleep(SECONDS)
    return (count() - before) / (time.perf_counter() - started)


def _text(value):
    return len(value).to_bytes(2) + value.encode()


def _packet(kind, body):
    return bytes([kind, len(body)]) + body  # All are shorter than 128 bytes.


class _Raw(asyncio.Protocol):
    def __init__(self, name, neighbours):
        self.name, self.hops, self.unread = name, 0, b""
        self.topics = [_text(f"raw/{other}") for other in neighbours]

    def connection_made(self, transport):
        self.write = transport.write
        self.write(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text(f"raw{self.name}")))
        self.write(_packet(0x82, b"\x00\x01" + _text(f"raw/{self.name}") + b"\x01"))

    def data_received(self, data):
        self.unread += data
        while len(self.unread) > 1 and len(self.unread) >= (end := 2 + self.unread[1]):
            packet, self.unread = self.unread[:end], self.unread[end:]
            if packet[0] & 0xF0 == 0x30:
                self.pass_on(_packet(0x40, packet[4 + packet[3] : 6 + packet[3]]))

    def pass_on(self, acknowledgement=b""):
        self.hops += 1
        number = (self.hops % 65535 + 1).to_bytes(2)
        self.write(acknowledgement + _packet(0x32, random.choice(self.topics) + number + b"token"))
