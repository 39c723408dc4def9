"""Health reports: to systemd through its socket, and to a container engine through a file."""

import asyncio
import contextlib
import math
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

HEALTH_FILE_EVERY_S = 5.0


def notify_systemd(state: str) -> None:
    """The protocol of sd_notify(3): one datagram."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
            contextlib.suppress(OSError),
        ):
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def report_health(connected: Callable[[], bool], file: Path | None = None) -> NoReturn:
    """Reports ready once connected. The watchdog is fed even while disconnected, because
    restarting this process would not bring the broker back."""
    pause_s = min(
        float(os.environ.get("WATCHDOG_USEC", "inf")) / 3e6,
        HEALTH_FILE_EVERY_S if file else math.inf,
    )
    while not connected() and (file or "NOTIFY_SOCKET" in os.environ):  # noqa: ASYNC110
        await asyncio.sleep(0.2)
    notify_systemd("READY=1")
    while True:
        if file and connected():
            file.touch()  # noqa: ASYNC240
        notify_systemd("WATCHDOG=1")
        await asyncio.sleep(pause_s)
