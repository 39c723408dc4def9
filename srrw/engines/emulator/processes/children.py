"""The processes of a run, none of which outlives it."""

import asyncio
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, Self

from node_daemon.config import MODULE_PATH_VARIABLE
from srrw.errors import RunError

# This shell leads a process group that all children join, and kills the group when its pipe from
# us closes. That happens however we end, SIGKILL included. The separate group also keeps Ctrl-C
# from the children, so that we can stop them in order.
_REAPER = 'trap "" HUP TERM; read _; kill -s TERM 0; sleep 0.2; rm -rf -- "$1"; kill -s KILL 0'


class Children:
    def __init__(self, module_folders: Sequence[str] = ()) -> None:
        self._environment = os.environ | {MODULE_PATH_VARIABLE: os.pathsep.join(module_folders)}

    def __enter__(self) -> Self:
        self.scratch = Path(tempfile.mkdtemp(prefix="srrw-"))
        self._reaper = subprocess.Popen(
            ["/bin/sh", "-c", _REAPER, "srrw-reaper", str(self.scratch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self.process_group = self._reaper.pid
        self._running: dict[subprocess.Popen[bytes], tuple[str, Path]] = {}
        self._logs: list[tuple[str, Path]] = []
        return self

    def __exit__(self, *exception: object) -> None:
        for process in list(self._running):
            self.kill(process)
        shutil.rmtree(self.scratch, ignore_errors=True)
        with self._reaper, contextlib.suppress(ProcessLookupError):
            os.killpg(self.process_group, signal.SIGKILL)

    def start(
        self, role: str, module: str, *arguments: str, pipe: bool = False
    ) -> subprocess.Popen[bytes]:
        """Run a Python module in the scratch folder. With `pipe`, the caller reads its output."""
        log = self.scratch / f"child-{len(self._logs)}.log"
        self._logs.append((role, log))
        with log.open("wb") as file:
            process = subprocess.Popen(
                [sys.executable, "-m", module, *arguments],
                cwd=self.scratch,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE if pipe else file,
                stderr=file,
                process_group=self.process_group,
            )
        self.adopt(process, role, log)
        return process

    def adopt(self, process: subprocess.Popen[bytes], role: str, log: Path) -> None:
        self._running[process] = (role, log)

    def kill(self, process: subprocess.Popen[bytes]) -> None:
        self._running.pop(process, None)
        process.kill()
        with process:  # Closes its pipe, and waits.
            pass

    async def stop(self, processes: list[subprocess.Popen[bytes]], patience_s: float = 5.0) -> None:
        """Stop the processes with SIGTERM, and with SIGKILL those that take too long."""
        for process in processes:
            self._running.pop(process, None)
            process.terminate()
            process.send_signal(signal.SIGCONT)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    while any(process.poll() is None for process in processes):  # noqa: ASYNC110
                        await asyncio.sleep(0.01)
        finally:
            for process in processes:
                self.kill(process)

    async def watch(self) -> NoReturn:
        """Raise `RunError` when a child exits without being stopped or killed by us."""
        while True:
            for process, (role, log) in self._running.items():
                if (code := process.poll()) is not None:
                    how = (
                        f"was killed by {signal.Signals(-code).name}"
                        if code < 0
                        else f"exited with {code}"
                    )
                    said = (
                        log.read_text(errors="replace").strip().rpartition("\n")[2]
                        if code >= 0
                        else ""
                    )
                    raise RunError(
                        f"{role} {how}" + (f": {said.removeprefix('error: ')}" if said else "")
                    )
            await asyncio.sleep(0.1)

    def save_logs(self, path: Path) -> None:
        """Write the children's output to one file, unless there was none."""
        said = [(role, log.read_text(errors="replace")) for role, log in self._logs]
        if text := "".join(f"--- {role}\n{lines}" for role, lines in said if lines):
            path.write_text(text, encoding="utf-8")
