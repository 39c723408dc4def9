"""Running `srrw` as a user would."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import tomli_w


def start(*arguments, **options):
    if arguments[0] in ("run", "simulate"):
        arguments = (*arguments, "--no-report")
    command = [sys.executable, "-m", "srrw", *map(str, arguments), "--json"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, **options)


def result(process):
    answer = json.loads(process.communicate()[0])
    if "error" in answer:
        raise RuntimeError(answer["error"])
    return answer


def srrw(*arguments, **options):
    return result(start(*arguments, **options))


def settings(**keys):
    """`policy__fork_age=6` gives `--set=policy.fork_age=6`."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]


def scenario(**tables):
    Path("scenario.toml").write_text(tomli_w.dumps({"policy": {}} | tables))
    return "scenario.toml"


def measured(command):
    """A command's output, its seconds, and the peak memory of its processes together, in MB."""
    started, peak = time.perf_counter(), 0
    with Path("output").open("w+b") as output:
        process = psutil.Popen(
            [sys.executable, *map(str, command)], stdout=output, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(one.memory_info().rss for one in (process, *process.children()))
                )
            time.sleep(0.02)
        output.seek(0)
        return output.read(), time.perf_counter() - started, peak / 1e6


def on_cores(count):
    """For `preexec_fn`."""
    return lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


@contextlib.contextmanager
def stalling_daemons(stall_s, every_s):
    """Freezes the daemons that this process has started, all at once, again and again."""

    def signal_all(daemons, number):
        for daemon in daemons:
            with contextlib.suppress(psutil.Error):
                daemon.send_signal(number)

    def stall():
        while not done.wait(every_s - stall_s):
            with contextlib.suppress(psutil.Error):
                children = psutil.Process().children(recursive=True)
                daemons = [child for child in children if "node_daemon" in child.cmdline()]
                signal_all(daemons, signal.SIGSTOP)
                time.sleep(stall_s)
                signal_all(daemons, signal.SIGCONT)

    done, thread = threading.Event(), threading.Thread(target=stall)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def busy_cores():
    loops = [
        subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(os.cpu_count())
    ]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()
