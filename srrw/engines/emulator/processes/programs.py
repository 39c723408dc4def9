"""A user's program that runs as a node: its command, its process, and what it prints."""

import asyncio
import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path

from srrw.errors import InputError

PLACEHOLDER = "{config}"
KEPT_BYTES, LAST_LINES, LINE_CHARACTERS = 1 << 16, 5, 200
FLOOD_BYTES, FLOOD_BYTES_PER_S = 8 << 20, 1 << 20
"""A program floods its output if it is ahead of the second by the first."""


class NodeCommand:
    """This is a command line, split into words as a shell would, and never given to one."""

    def __init__(self, text: str) -> None:
        try:
            self._words = shlex.split(text)
        except ValueError as error:
            raise InputError(f"--node-command: {str(error).lower()}. Check its quotes.") from None
        if "\0" in text or not any(PLACEHOLDER in word for word in self._words[1:]):
            raise InputError(
                f"--node-command needs a program and {PLACEHOLDER}, which stands for the path of "
                f"a node's config. Write it like 'node walker.js {PLACEHOLDER}'."
            )
        if shutil.which(program := self._words[0]) is None:
            cause = "is not executable" if os.path.isfile(program) else "was not found"  # noqa: PTH113
            raise InputError(
                f"--node-command: the program {program!r} {cause}. Give its path, or its "
                "interpreter before it. No shell reads the command."
            )

    def words(self, config: Path) -> list[str]:
        return [word.replace(PLACEHOLDER, str(config)) for word in self._words]


class Program(subprocess.Popen[bytes]):
    """This process leads a group of its own, so that a signal reaches all that it has started."""

    def __init__(self, words: list[str], environment: Mapping[str, str]) -> None:
        try:
            super().__init__(
                words,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                process_group=0,
            )
        except OSError as error:
            raise InputError(
                f"--node-command: {words[0]!r} does not start: {error.strerror}. If it is a "
                "script, give its interpreter before it."
            ) from None
        assert self.stdout is not None
        self.output, self.floods = b"", False
        """The end of what it has printed, and whether that has come far too fast."""
        self._pipe: int | None = self.stdout.fileno()
        self._ahead_bytes, self._read_at = 0.0, time.monotonic()
        os.set_blocking(self._pipe, False)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._pipe, self._read)

    def send_signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, number)

    def end(self) -> None:
        """Kill the whole group, and keep what is left of its output."""
        self.send_signal(signal.SIGKILL)
        self._read()
        self._stop_reading()

    @property
    def last_lines(self) -> str:
        """Return the end of its output, as the end of a message."""
        self._read()
        lines = self.output.decode(errors="replace").strip().splitlines()[-LAST_LINES:]
        shown = "".join(f"\n  | {line[:LINE_CHARACTERS]}" for line in lines)
        return f"Its last lines:{shown}" if lines else "It printed nothing"

    def _read(self) -> None:
        if self._pipe is None:
            return
        try:
            data = os.read(self._pipe, KEPT_BYTES)
        except BlockingIOError:
            return
        self.output, now = (self.output + data)[-KEPT_BYTES:], time.monotonic()
        allowed = (now - self._read_at) * FLOOD_BYTES_PER_S
        self._ahead_bytes, self._read_at = max(0, self._ahead_bytes - allowed) + len(data), now
        self.floods = self._ahead_bytes > FLOOD_BYTES
        if self.floods or not data:
            self._stop_reading()

    def _stop_reading(self) -> None:
        if self._pipe is not None:
            self._loop.remove_reader(self._pipe)
            self._pipe = None


def mishap_of(process: subprocess.Popen[bytes]) -> str | None:
    """Say how a process that should be running has gone wrong, or return None if it has not."""
    if isinstance(process, Program) and process.floods:
        return f"floods its output, with over {FLOOD_BYTES_PER_S >> 20} MB a second"
    if (code := process.poll()) is None:
        return None
    name = next((one.name for one in signal.Signals if one == -code), f"signal {-code}")
    return f"was killed by {name}" if code < 0 else f"exited with {code}"
