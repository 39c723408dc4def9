"""Health reports: to systemd through its socket, and to a container engine through a file."""

import asyncio
import contextlib
import logging
import math
import os
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

from node_daemon.throttle import ThrottledLog

HEALTH_FILE_EVERY_S = 5.0

_throttled = ThrottledLog(logging.getLogger(__name__))


def notify_systemd(state: str) -> None:
    """Send a state to systemd as one datagram, by the protocol of sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
            contextlib.suppress(OSError),
        ):
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


@contextlib.contextmanager
def busy() -> Iterator[None]:
    """Report ready, and feed the watchdog from a thread, for long work outside the event loop."""
    done = threading.Event()

    def feed() -> None:
        while not done.wait(min(_watchdog_pause_s(), threading.TIMEOUT_MAX)):
            notify_systemd("WATCHDOG=1")

    notify_systemd("READY=1")
    (thread := threading.Thread(target=feed, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _watchdog_pause_s() -> float:
    return float(os.environ.get("WATCHDOG_USEC", "inf")) / 3e6


async def report_health(is_healthy: Callable[[], bool], file: Path | None = None) -> NoReturn:
    """Keep feeding systemd's watchdog, and touching `file` while the process is healthy.

    It reports ready at once, since a boot must not wait for the broker. The watchdog is fed even
    while disconnected, because restarting this process would not bring the broker back.
    """
    pause_s = min(_watchdog_pause_s(), HEALTH_FILE_EVERY_S if file else math.inf)
    notify_systemd("READY=1")
    while True:
        if file and is_healthy():
            try:
                file.touch()  # noqa: ASYNC240
            except OSError as error:
                _throttled.warn("health", "cannot touch %s: %s", file, error.strerror)
        notify_systemd("WATCHDOG=1")
        await asyncio.sleep(min(pause_s, 0.2) if file and not is_healthy() else pause_s)
