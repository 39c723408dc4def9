"""The two ways in which a job fails without a bug. Each message names the cause and the fix."""

import contextlib
import difflib
import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """What the user gave cannot be used. Nothing has been started or written."""


class RunError(RuntimeError):
    """The input was fine, but the job could not finish."""


class UnexpectedError(RunError):
    """A worker raised what no job should. The cause has its traceback."""


@contextlib.contextmanager
def writing_to(path: os.PathLike[str]) -> Iterator[None]:
    """Say where there is no room, since the error of a write names no file."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM and error.filename is None:
            error.filename = os.fspath(path)
        raise


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or else lists some."""
    candidates = list(islice(choices, 20_000))
    by_folded = {choice.casefold(): choice for choice in candidates}
    if near := difflib.get_close_matches(wrong[:200].casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"Choose from {some(candidates)}."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def some(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
