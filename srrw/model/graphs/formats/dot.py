"""Graphviz's DOT.

pydot takes `"node":"port"` for a node of its own and backtracks exponentially in nested
subgraphs, and pygraphviz needs a C library. The grammar is small, so it is read here.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple, NoReturn

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import check_size
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

MAX_CHARACTERS = 256 << 20
MAX_NESTING = 50

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/|^\#[^\n]*|\s\#[^\n]*)
      | "(?P<quoted>(?:[^"\\]|\\.)*+)"
      | (?P<mark>--|->|[{}\[\];,:=+<])
      | (?P<word>-?[\w.\x80-\U0010ffff]+|\#[^\n]*)""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")

Attributes = dict[str, object]


class _Token(NamedTuple):
    kind: str
    """A mark or a keyword itself, `name`, or `end`."""
    text: str
    line: int


def parse(text: Text, options: ReadOptions) -> Draft:
    return _Parser(_tokens(text.whole("DOT", MAX_CHARACTERS)), Draft(options)).graph()


def _tokens(text: str) -> Iterator[_Token]:
    position, line = 0, 1
    while position < len(text):
        if not (found := _TOKEN.match(text, position)):
            raise InputError(
                f"line {line}: DOT does not allow {text[position]!r} here. "
                "Check that the file is whole."
            )
        end, word = found.end(), found["word"]
        if found["mark"] == "<":
            end = _end_of_html(text, position, line)
            yield _Token("name", re.sub(r"<[^<>]*>", "", text[position + 1 : end - 1]), line)
        elif found["mark"]:
            yield _Token(found["mark"], found["mark"], line)
        elif found["quoted"] is not None:
            yield _Token("name", found["quoted"].replace("\\\n", "").replace('\\"', '"'), line)
        elif word and word[0] != "#":
            yield _Token(word.lower() if word.lower() in _KEYWORDS else "name", word, line)
        line, position = line + text.count("\n", position, end), end
    while True:
        yield _Token("end", "the end of the file", line)


def _end_of_html(text: str, start: int, line: int) -> int:
    depth = 0
    for bracket in re.compile("[<>]").finditer(text, start):
        depth += 1 if bracket[0] == "<" else -1
        if not depth:
            return bracket.end()
    raise InputError(f"line {line}: a < is not closed. Check that the file is whole.")


class _Parser:
    def __init__(self, tokens: Iterator[_Token], draft: Draft) -> None:
        self._tokens, self._draft = tokens, draft
        self._next, self._after_next = next(tokens), next(tokens)
        self._nodes: dict[str, Attributes] = {}

    def graph(self) -> Draft:
        self._take("strict")
        draft = self._draft
        draft.directed = self._expect("graph", "digraph").kind == "digraph"
        self._take("name")
        self._block({"weight": 1}, depth=0)
        self._expect("end")
        for name, attributes in self._nodes.items():
            draft.add_node(
                name, {key: value for key, value in attributes.items() if value != "\\N"}
            )
        return draft

    def _block(self, defaults: Attributes, depth: int) -> list[str]:
        """Parse a block in braces, and return the nodes that it names."""
        if depth > MAX_NESTING:
            raise InputError(
                f"line {self._next.line}: it is nested more than {MAX_NESTING} deep. Flatten it."
            )
        self._expect("{")
        named: dict[str, None] = {}
        while not self._take("}"):
            if keyword := self._take("graph", "node", "edge"):
                attributes = self._attributes()
                defaults = defaults | attributes if keyword.kind == "edge" else defaults
            elif self._after_next.kind == "=" and self._take("name"):
                self._take("=")
                self._name()
            elif not self._take(";"):
                named |= dict.fromkeys(self._chain(defaults, depth))
        return list(named)

    def _chain(self, defaults: Attributes, depth: int) -> list[str]:
        line, groups = self._next.line, [self._group(defaults, depth)]
        while self._take("--", "->"):
            groups.append(self._group(defaults, depth))
        attributes = self._attributes()
        for node in groups[0] if len(groups) == 1 else ():
            self._nodes[node] |= attributes
        for sources, targets in pairwise(groups):
            check_size(len(self._nodes), len(sources) * len(targets))
            merged = defaults | attributes
            merged |= {"type": "mutual"} if merged.get("dir") in ("both", "none") else {}
            for source, target in product(sources, targets):
                self._draft.add_edge(source, target, merged, line)
        return [node for group in groups for node in group]

    def _group(self, defaults: Attributes, depth: int) -> list[str]:
        if self._take("subgraph"):
            self._take("name")
        if self._next.kind == "{":
            return self._block(defaults, depth + 1)
        nodes: list[str] = []
        while not nodes or self._take(","):
            nodes.append(self._name())
            self._nodes.setdefault(nodes[-1], {})
            while self._take(":"):  # A port is a place on the node, not another node.
                self._name()
        return nodes

    def _attributes(self) -> Attributes:
        attributes: Attributes = {}
        while self._take("["):
            while not self._take("]"):
                key = self._name()
                attributes[key] = self._name() if self._take("=") else "true"
                self._take(",", ";")
        return attributes

    def _name(self) -> str:
        parts = [self._expect("name").text]
        while self._take("+"):
            parts.append(self._expect("name").text)
        return "".join(parts)

    def _take(self, *kinds: str) -> _Token | None:
        if (token := self._next).kind not in kinds:
            return None
        self._next, self._after_next = self._after_next, next(self._tokens)
        return token

    def _expect(self, *kinds: str) -> _Token:
        return self._take(*kinds) or self._fail(kinds[0])

    def _fail(self, wanted: str) -> NoReturn:
        found = self._next
        wanted = {"name": "a name", "end": "the end of the file"}.get(wanted, repr(wanted))
        shown = found.text if found.kind == "end" else repr(found.text[:40])
        raise InputError(
            f"line {found.line}: DOT needs {wanted} here, not {shown}. "
            "Check that the file is whole."
        )
