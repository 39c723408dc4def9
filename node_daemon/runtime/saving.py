"""What a node is to remember across a restart, and how often its process saves that."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from node_daemon.config import NodeConfig
from node_daemon.core.messages import MAX_ERROR_CHARACTERS
from node_daemon.runtime.state_file import Saved, StateFile

SAVE_EVERY_S = 10.0
BYTES_PER_S, LEAST_BYTES = 50_000, 16_000
"""A process writes 1.6 TB a year at most. A flash card rewrites a page for even a small file."""

log = logging.getLogger(__name__)


def pause_after_s(sizes: Iterable[int]) -> float:
    """Return the time from one round of saves, of these sizes, to the next."""
    return max(SAVE_EVERY_S, sum(max(size, LEAST_BYTES) for size in sizes) / BYTES_PER_S)


class NodeState:
    """This outlasts a node's boots. Without a folder it lasts only as long as the process."""

    def __init__(self, config: NodeConfig, folder: Path | None, changed: asyncio.Event) -> None:
        self.error: str | None = None
        """Why the latest save has failed."""
        self.on_error_change: Callable[[], None] = lambda: None
        self._name, self._changed = config.rules.name, changed
        self._file = StateFile(folder, config) if folder else None
        self._changes = self._saved_changes = 0
        self.forget_unsaved()

    @property
    def is_unsaved(self) -> bool:
        return self._file is not None and self._saved_changes < self._changes

    @property
    def has_file(self) -> bool:
        return self._file is not None

    def forget_unsaved(self) -> None:
        self.current = self._file.read() if self._file else Saved()

    def update(self, **changes: Any) -> None:
        if (changed := self.current._replace(**changes)) != self.current:
            self.current, self._changes = changed, self._changes + 1
            self._changed.set()

    async def save(self) -> int:
        """Save what has changed, and return the bytes written. A failure is only noted."""
        if not (self._file and self.is_unsaved):
            return 0
        change, size, error = self._changes, 0, None
        try:
            size = await asyncio.to_thread(self._file.write, self.current, change)
            self._saved_changes = max(self._saved_changes, change)
        except OSError as failure:
            where = f"{str(self._file.path.parent)!r:.120}"
            error = f"{failure.strerror}, in {where}"[:MAX_ERROR_CHARACTERS]
        if error != self.error:
            log.warning(
                "node %r %s", self._name, f"cannot save: {error}" if error else "saves again"
            )
            self.error = error
            self.on_error_change()
        return size


async def keep_saving(states: Sequence[NodeState], changed: asyncio.Event) -> NoReturn:
    loop = asyncio.get_running_loop()
    while True:
        if not any(state.is_unsaved for state in states):
            changed.clear()
            await changed.wait()
        started, sizes = loop.time(), [await state.save() for state in states if state.is_unsaved]
        await asyncio.sleep(started + pause_after_s(sizes) - loop.time())
