"""Access rules in Mosquitto's format. Whatever they do not allow is denied."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

_PLAIN = re.compile(r"[A-Za-z0-9_%/+#-]+")


class Rights(NamedTuple):
    read: Sequence[str] = ()
    write: Sequence[str] = ()


def access_rules(rights: Mapping[str, Rights]) -> str:
    """Return the text of the ACL file, from each user's rights. Escape names and topics first."""
    lines = []
    for user, own in rights.items():
        lines += ["", f"user {_plain(user)}"]
        lines += (f"topic read {_plain(topic)}" for topic in own.read)
        lines += (f"topic write {_plain(topic)}" for topic in own.write)
    return "\n".join(lines[1:]) + "\n"


def rights_in(text: str) -> dict[str, Rights]:
    """Return the rights in a file that `access_rules` has written."""
    blocks = (
        [line.split() for line in block.splitlines()] for block in text.split("\n\n") if block
    )
    return {
        user[1]: Rights(*([line[2] for line in lines if line[1] == way] for way in Rights._fields))
        for user, *lines in blocks
    }


def _plain(word: str) -> str:
    if not _PLAIN.fullmatch(word):
        raise ValueError(f"{word!r} has characters that could be taken for syntax in an ACL file")
    return word
