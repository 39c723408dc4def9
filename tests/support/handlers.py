"""Handlers that tests name by reference."""

import asyncio
import hashlib
import math
import random


def hashing(node, size):
    """It has state, so the order of its calls matters."""
    calls = 0

    def handle(call):
        nonlocal calls
        calls += 1
        digest = hashlib.sha256(call.payload + f"{node} {calls}".encode()).digest()
        call.record(first_byte=digest[0], calls=calls)
        return random.Random(digest).randbytes(size)

    return handle


def counting(call):
    """The first eight bytes count the calls, and the rest stay as they are."""
    count = int.from_bytes(call.payload[:8]) + 1
    call.record(count=count)
    return count.to_bytes(8) + call.payload[8:]


def failing(call, below=0, above=math.inf):
    """Fails at the visits whose numbers are outside these bounds."""
    if not below <= call.number <= above:
        raise ValueError(call.number)
    return b""


def training(call):
    """A model that counts its training steps. A node goes on with the better of two."""
    count = max(int.from_bytes(call.payload), int.from_bytes(call.previous)) + 1
    call.record(count=count)
    return count.to_bytes(8)


def chaining(call):
    """Every payload depends on the token's, and on the node's last one."""
    digest = hashlib.sha256(call.payload + call.previous + call.node.encode()).digest()
    call.record(first_byte=digest[0], came_blank=int(not call.payload))
    return digest


async def chaining_later(call):
    await asyncio.sleep(0)
    return chaining(call)
