"""GML. networkx refuses most Topology Zoo files, and takes over a minute for a million edges."""

import html
import re
from typing import Any, NoReturn

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

MAX_CHARACTERS = 256 << 20
MAX_NESTING = 50

_GAP = r"(?:\s++|#.*)*+"
_ENTRY = re.compile(
    rf'{_GAP}(?:([^\s\[\]"#]++){_GAP}(?:(\[)|"([^"]*+)"|([^\s\[\]"#]++))|(\])|(\S)|\Z)'
)
_ENTITY = re.compile(r"&#?\w+;")


def parse(text: Text, options: ReadOptions) -> Draft:
    return _Parser(text.whole("GML", MAX_CHARACTERS), Draft(options, directed=False)).graph()


class _Parser:
    def __init__(self, text: str, draft: Draft) -> None:
        self._text, self._draft = text, draft
        self._line, self._counted = 1, 0
        self._graphs = 0

    def graph(self) -> Draft:
        values: dict[str, Any] = {}
        around: list[tuple[str, dict[str, Any], int]] = []
        for entry in _ENTRY.finditer(self._text):
            key, opens, quoted, bare, closes, stray = entry.groups()
            if bare:
                values[key] = bare
            elif opens:
                around.append((key, values, entry.start(1)))
                values = {}
                if len(around) > MAX_NESTING:
                    self._fail(entry.end(), f"it is nested more than {MAX_NESTING} deep")
            elif key:
                values[key] = _unescaped(quoted)
            elif closes and around:
                key, outer, start = around.pop()
                if "directed" in outer and len(around) == 1:
                    self._draft.directed = outer.pop("directed") != "0"
                if not around or (len(around) == 1 and around[0][0].lower() == "graph"):
                    self._take(key.lower() if around else f"/{key.lower()}", values, start)
                else:
                    outer[key] = values
                values = outer
            elif closes or stray:
                self._fail(entry.end(), f"GML does not allow {closes or stray!r} here")
        if around:
            self._fail(len(self._text.rstrip()), "a bracket is not closed")
        if self._graphs != 1:
            self._fail(0, f"GML needs one `graph [ ]`, and this has {self._graphs}")
        return self._draft

    def _take(self, kind: str, values: dict[str, Any], start: int) -> None:
        if kind == "edge":
            ends = self._name(values, "source", start), self._name(values, "target", start)
            values.pop("key", None)
            self._draft.add_edge(*ends, values, self._line_at(start))
        elif kind == "node":
            if (name := self._name(values, "id", start)) in self._draft.nodes:
                self._fail(start, f"two nodes have the id {name!r:.40}")
            graphics = values.get("graphics")
            self._draft.add_node(name, graphics | values if isinstance(graphics, dict) else values)
        elif kind == "/graph":
            self._graphs += 1
            self._draft.directed = self._draft.directed or _pop(values, "directed") == "1"

    def _name(self, values: dict[str, Any], key: str, start: int) -> str:
        if not isinstance(name := _pop(values, key), str):
            self._fail(start, f"this {'node' if key == 'id' else 'edge'} has no {key}")
        return name

    def _line_at(self, position: int) -> int:
        self._line += self._text.count("\n", self._counted, position)
        self._counted = position
        return self._line

    def _fail(self, position: int, cause: str) -> NoReturn:
        line = self._text.count("\n", 0, position) + 1
        raise InputError(f"line {line}: {cause}. Check that the file is whole, or fix it.")


def _pop(values: dict[str, Any], key: str) -> object:
    """Remove a key in any letter case, and return its value or None."""
    if key not in values:
        key = next((other for other in values if other.lower() == key), key)
    return values.pop(key, None)


def _unescaped(text: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0][:40]), text).replace("\n", " ")
