import contextlib
import json
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.tools import wait_for


@contextlib.contextmanager
def started(module, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)], **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def running(*arguments, out="out", **options):
    """`srrw run`, with no simulation for its certificate, from the moment at which tokens move."""
    with started(
        "srrw", "run", *arguments, "--out", out, "--json", "--no-report", "--budget=0", **options
    ) as process:
        log = Path(out, "events.jsonl")
        wait_for(
            lambda: process.poll() is not None or (log.exists() and b'"visits"' in log.read_bytes())
        )
        assert process.poll() is None, process.stderr.read()
        yield process


def outcome(process, seconds=90):
    out, err = process.communicate(timeout=seconds)
    assert "Traceback" not in err, err
    return json.loads(out)


def children(process, word=""):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if word in " ".join(child.cmdline()[:3]):
                found.append(child)
    return found


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def line_with(stream, text):
    for line in stream:
        if text in line:
            return line
    raise AssertionError(f"the process ended without saying {text!r}")
