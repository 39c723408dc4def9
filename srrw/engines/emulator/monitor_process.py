"""The monitor of a free-mode emulation, as a process that a fault can kill.

It takes the run folder, and finds the network and the nodes' names in its working directory. Each
line of its output is a `Status`.
"""

import asyncio
import logging
import math
import signal
import sys
from pathlib import Path

import msgspec

from node_daemon.tasks import race
from srrw.engines.monitor.free_monitor import FreeMonitor
from srrw.engines.monitor.roster import Roster
from srrw.results.runlog.folder import replay
from srrw.results.runlog.log import EventLog
from srrw.results.runlog.network import read_network

NAMES = "nodes.json"


class Status(msgspec.Struct):
    origin_s: float
    time: float
    population: int
    over: bool = False
    """The monitor has finished listening, and waits to be stopped."""
    lag_slots: float = 0.0
    """The longest that a report may take."""


def _tell(monitor: FreeMonitor, *, over: bool = False) -> None:
    listener = monitor.listener
    origin_s = listener.clock.when(0) if listener.clock else math.nan
    lag_slots = listener.audit.ledger.network_patience
    status = Status(origin_s, monitor.slot, listener.population, over, lag_slots)
    sys.stdout.buffer.write(msgspec.json.encode(status) + b"\n")
    sys.stdout.flush()


async def _monitor(folder: Path, nodes: frozenset[str]) -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    audit = replay(folder)
    with EventLog(folder, audit.line) as log:
        monitor = FreeMonitor(read_network(Path()), audit, log, Roster(nodes), _tell)
        await race(monitor.run(stop), monitor.keep_giving_signs())
    _tell(monitor, over=True)
    await stop.wait()


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    names = msgspec.json.decode(Path(NAMES).read_bytes(), type=frozenset[str])
    asyncio.run(_monitor(Path(sys.argv[1]), names))
