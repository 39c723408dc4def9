"""The API's callers see only the two public kinds of error, with keywords in place of flags.

Messages are written for the command line, and quote users' text, which must stay as it is. So a
flag is reworded only within a whole message that srrw's own source has, and never in its blanks.
"""

import ast
import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from node_daemon.digest import OUR_PACKAGES
from node_daemon.errors import BrokerError, ConfigError, PolicyError
from srrw.errors import InputError, RunError

_BLANK = "\0"
"""It stands for a field of an f-string."""
_WORDINGS = (
    (r"`srrw (\w+) --(ignore|with)-faults`", r"`srrw.\1(\2_faults=True)`"),
    (r"`?--(ignore|with)-faults\b`?", r"`\1_faults=True`"),
    (r"--recover-within", "`recover_within_steps`"),
    (r"--corridor LOW HIGH", "corridor=(low, high)"),
    (r"--set (\w+)\.(\w+)=(\w+)", r'\1={"\2": "\3"}'),
    (r"--set ", ""),
    (rf"--budget (\d\S*\d|{_BLANK})", r"budget=\1"),
    (r"--method (paper)", r'method="\1"'),
    (r"`srrw simulate --runs(?: N)?`", "`srrw.simulate(runs=…)`"),
    (r"`srrw (certify|design|run|simulate|stress|sweep)`", r"`srrw.\1`"),
    (r"(?<![\w/-])--(broker|budget|jobs|out|runs|scheduler|seed|share|steps|vary)\b", r"`\1`"),
    (r" with --json", " in `to_dict()`"),
    (r"the same command", "the same call"),
)


def in_keywords(text: str) -> str:
    """Reword srrw's own advice in a text, and leave all else."""
    if _reworded(text) == text:  # Most texts need no look at the source.
        return text
    for message in _own_messages():
        if all(part in text for part in message.split(_BLANK)):
            pattern = "(.*?)".join(map(re.escape, message.split(_BLANK)))
            text = re.sub(pattern, functools.partial(_filled, message), text, flags=re.DOTALL)
    return text


@contextlib.contextmanager
def own_errors() -> Iterator[None]:
    try:
        yield
    except (InputError, ConfigError) as error:
        raise InputError(in_keywords(str(error))) from error.__cause__
    except (RunError, PolicyError, BrokerError) as error:
        raise RunError(in_keywords(str(error))) from error.__cause__


def _reworded(text: str) -> str:
    for flag, keyword in _WORDINGS:
        text = re.sub(flag, keyword, text)
    return text


def _filled(message: str, found: re.Match[str]) -> str:
    parts = _reworded(message).split(_BLANK)
    return "".join(part + blank for part, blank in zip(parts, (*found.groups(), ""), strict=True))


@functools.cache
def _own_messages() -> list[str]:
    """List our messages that name a flag or a command, longest first, as one may hold another."""
    root = Path(__file__).parents[2]
    files = {file for package in OUR_PACKAGES for file in (root / package).rglob("[!.]*.py")}
    # These spell flags on their own, which would match anywhere, and the API shows none of them.
    files -= {*root.glob("srrw/cli/**/*.py"), *root.glob("srrw/deployment/**/*.py")}
    files -= {root / "node_daemon/cli.py", Path(__file__)}
    sources = (file.read_text(encoding="utf-8") for file in files)
    trees = (ast.parse(text) for text in sources if re.search("--[a-z]|`srrw |command", text))
    messages = {text.rstrip(".") for tree in trees for text in _strings(tree)}
    return sorted((one for one in messages if _reworded(one) != one), key=lambda m: (-len(m), m))


def _strings(node: ast.AST) -> Iterator[str]:
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Expr(value=ast.Constant()):  # A docstring.
            return
        case ast.Constant(value=str(text)):
            yield text
        case ast.JoinedStr(values=parts):
            yield "".join(
                str(one.value) if isinstance(one, ast.Constant) else _BLANK for one in parts
            )
            children = [one for one in parts if not isinstance(one, ast.Constant)]
    for child in children:
        yield from _strings(child)
