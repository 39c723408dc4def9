"""The API's callers see only the two public kinds of error, with keywords in place of flags."""

import contextlib
import re
from collections.abc import Iterator

from node_daemon.errors import BrokerError, ConfigError, PolicyError
from srrw.errors import InputError, RunError

_WORDINGS = (
    (r"--corridor LOW HIGH", "corridor=(low, high)"),
    (r"--set (\w+)\.(\w+)=(\w+)", r'\1={"\2": "\3"}'),
    (r"--set ", ""),
    (r"--budget (\d\S*\d)", r"budget=\1"),
    (r"--method (paper)", r'method="\1"'),
    (r"`srrw simulate --runs(?: N)?`", "`srrw.simulate(runs=…)`"),
    (r"`srrw (certify|design|run|simulate|stress|sweep)`", r"`srrw.\1`"),
    (r"(?<![\w/-])--(broker|budget|jobs|out|runs|scheduler|seed|share|steps|vary)\b", r"`\1`"),
    (r" with --json", " in `to_dict()`"),
    (r"the same command", "the same call"),
)


def in_keywords(text: str) -> str:
    for flag, keyword in _WORDINGS:
        text = re.sub(flag, keyword, text)
    return text


@contextlib.contextmanager
def own_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, ConfigError) as error:
        raise InputError(in_keywords(str(error))) from error.__cause__
    except (RunError, PolicyError, BrokerError) as error:
        raise RunError(in_keywords(str(error))) from error.__cause__
