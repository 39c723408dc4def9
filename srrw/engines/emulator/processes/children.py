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
from srrw.engines.emulator.processes.programs import Program, mishap_of
from srrw.errors import RunError

# This shell leads a process group that all children join, and kills the group when its pipe from
# us closes. That happens however we end, SIGKILL included. The separate group also keeps Ctrl-C
# from the children, so that we can stop them in order. Users' programs lead groups of their own,
# which the latest line in the pipe lists.
_REAPER = """
trap "" HUP TERM
while read -r line; do groups=$line; done
for group in $groups; do kill -s KILL -- "-$group"; done
kill -s TERM 0; sleep 0.2; rm -rf -- "$1"; kill -s KILL 0
"""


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
        self._running: dict[subprocess.Popen[bytes], tuple[str, Path | Program]] = {}
        self._logs: list[tuple[str, Path | Program]] = []
        self._programs: set[Program] = set()
        return self

    def __exit__(self, *exception: object) -> None:
        for process in {*self._running, *self._programs}:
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

    def start_program(self, role: str, words: list[str]) -> Program:
        """Run a user's program in the user's own working folder."""
        self._programs.add(program := Program(words, self._environment))
        self._tell_reaper()
        self._logs.append((role, program))
        self._running[program] = (role, program)
        return program

    def adopt(self, process: subprocess.Popen[bytes], role: str, log: Path) -> None:
        self._running[process] = (role, log)

    def kill(self, process: subprocess.Popen[bytes]) -> None:
        self._running.pop(process, None)
        if not isinstance(process, Program):
            process.kill()
        elif process in self._programs:
            process.end()
            self._programs.remove(process)
            self._tell_reaper()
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
                if (mishap := mishap_of(process)) is None:
                    continue
                if isinstance(process, Program):
                    raise RunError(f"{role} {mishap}. {process.last_lines}")
                said = _text_of(log).strip().rpartition("\n")[2] if process.returncode >= 0 else ""
                raise RunError(
                    f"{role} {mishap}" + f": {said.removeprefix('error: ')}" * bool(said)
                )
            await asyncio.sleep(0.1)

    def save_logs(self, path: Path) -> None:
        """Write the children's output to one file, unless there was none."""
        said = [(role, _text_of(log)) for role, log in self._logs]
        if text := "".join(f"--- {role}\n{lines}" for role, lines in said if lines):
            path.write_text(text, encoding="utf-8")

    def _tell_reaper(self) -> None:
        assert self._reaper.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            line = " ".join(str(program.pid) for program in self._programs) + "\n"
            os.write(self._reaper.stdin.fileno(), line.encode())


def _text_of(log: Path | Program) -> str:
    return (log.read_bytes() if isinstance(log, Path) else log.output).decode(errors="replace")
