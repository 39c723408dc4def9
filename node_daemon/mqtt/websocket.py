"""Repairs to paho's WebSocket, without which it loses messages and is slow with large ones."""

import os
from typing import Any

_BINARY = 2


def mend(websocket: Any) -> None:
    plain_frame, send_some = websocket._create_frame, websocket.send

    def frame(opcode: int, data: bytearray, _: int = 1) -> bytearray:
        # paho masks byte by byte, at 10 MB/s. It does not mask a pong, to which a server hangs up.
        size, key = len(data), os.urandom(4)
        head: bytearray = plain_frame(opcode, data, 0)[: -size or None]
        head[1] |= 0x80
        mask = int.from_bytes((key * (size // 4 + 1))[:size])
        masked = head + key + (int.from_bytes(data) ^ mask).to_bytes(size)
        if opcode != _BINARY and websocket._sendbuffer:
            # It would write a pong into the middle of the frame that is on its way.
            websocket._sendbuffer += masked
            raise BlockingIOError
        return masked

    def send(data: bytes) -> int:
        # After a part of a frame it answers 0, to which paho's client drops the packet.
        if not (sent := int(send_some(data))):
            raise BlockingIOError
        return sent

    websocket._create_frame, websocket.send = frame, send


def headers(host: str, port: int, is_secure: bool) -> dict[str, str] | None:
    """Return the headers for an IPv6 address, which paho would leave without brackets."""
    place = f"[{host}]:{port}"
    return {"Host": place, "Origin": f"http{'s' * is_secure}://{place}"} if ":" in host else None
