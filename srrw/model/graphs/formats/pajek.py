"""Pajek's .net.

networkx's reader merges nodes that share a label, knows no lists of neighbours, and turns the whole
graph into a directed one if the file has an empty `*Arcs`.
"""

import re

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import check_size
from srrw.model.graphs.numbers import is_number
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EDGE_SECTIONS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")


def parse(text: Text, options: ReadOptions) -> Draft:
    reader = _Reader(Draft(options, directed=False))
    number = 0
    for number, line in text.lines():
        words = [quoted or plain for quoted, plain in _WORD.findall(line)]
        try:
            edges = [] if line.startswith(("%", "#")) else reader.take(words)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        kind = "undirected" if reader.section.startswith("edges") else "directed"
        for source, target, weight in edges:
            reader.draft.add_edge(source, target, {"weight": weight, "type": kind}, number)
    if reader.section == "vertices" or (reader.section == "matrix" and reader.rows < reader.height):
        raise InputError(
            f"line {number}: the file ends before its edges do. Check that it is whole."
        )
    return reader.draft


class _Reader:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.section = ""
        self.size = self.rows = 0
        self.first_mode = 0
        """In a two-mode network, the vertices that a matrix has rows for. The rest are columns."""

    @property
    def height(self) -> int:
        return self.first_mode or self.size

    def take(self, words: list[str]) -> list[tuple[str, str, str]]:
        """Read the words of one line, and return its edges with their weights."""
        if words[0].startswith("*"):
            self._open(words)
        elif self.section == "vertices":
            self.draft.add_node(
                self._node(words[0]), dict(zip(("label", "x", "y"), words[1:], strict=False))
            )
        elif self.section in _EDGE_SECTIONS:
            source, targets = self._row(words)
            if targets and self.section.startswith("arcs"):
                self.draft.directed = True
            return [(source, target, weight) for target, weight in targets]
        return []

    def _open(self, words: list[str]) -> None:
        section = words[0][1:].lower()
        if section == "vertices" and self.section in ("partition", "vector", "permutation"):
            return  # A project file repeats the count for each list of values.
        if section == "vertices":
            if self.size or not re.fullmatch(r"[0-9]{1,18}", "".join(words[1:2])):
                raise InputError(
                    "there must be one *Vertices, with their number. Keep one network in the file."
                )
            check_size(size := int(words[1]), 0)
            self.size = size
            for node in range(1, size + 1):
                self.draft.add_node(node)
            if "".join(words[2:3]) in self.draft.nodes:
                self.first_mode = int(words[2]) % size
        self.section, self.rows = section, 0

    def _row(self, words: list[str]) -> tuple[str, list[tuple[str, str]]]:
        if self.section == "matrix":
            self.rows += 1
            width = self.size - self.first_mode
            if len(words) != width or not all(map(is_number, words)):
                raise InputError(
                    f"a row of the matrix needs {width} numbers. Check that the file is whole."
                )
            self.draft.directed = None
            return self._node(str(self.rows)), [
                (str(at), w) for at, w in enumerate(words, self.first_mode + 1) if w.strip("0.,+-")
            ]
        if self.section.endswith("list"):
            return self._node(words[0]), [(self._node(word), "1") for word in words[1:]]
        if len(words) < 2:
            raise InputError("an edge needs two vertices. Check that the file is whole.")
        return self._node(words[0]), [(self._node(words[1]), (*words, "1")[2])]

    def _node(self, word: str) -> str:
        if not re.fullmatch(r"[0-9]{1,18}", word) or not 1 <= int(word) <= self.size:
            raise InputError(
                f"{word[:40]!r} is not a vertex from 1 to {self.size}. Fix it, "
                "or the count at *Vertices."
            )
        return str(int(word))
