"""Running `srrw` as a user would."""

import json
import subprocess
import sys


def start(*arguments, **options):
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
