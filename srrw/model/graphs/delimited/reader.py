"""Reading delimited text as a table, whole or in pieces."""

import functools
import re
from collections.abc import Iterable, Iterator
from itertools import takewhile

from srrw.errors import InputError, counted
from srrw.model.graphs.delimited.delimiters import find_delimiter
from srrw.model.graphs.delimited.splitting import (
    COMMENT_MARKS,
    is_comment,
    split_at,
    split_at_spaces,
    without_comments,
)
from srrw.model.graphs.graph import MAX_EDGES, check_size
from srrw.model.graphs.tables.table import CellTable, Rows
from srrw.model.graphs.text import Block, Text

WHOLE_CHARACTERS = 1 << 20
"""A file up to this size is judged as a whole, and a larger one by a sample."""
SPREAD_CHARACTERS = 1 << 17
MOST_KEYS = 20

_EXCEL_HINT = re.compile(r'(?i)"?sep=(.)"?[,;]*(?=\n)')
_NUMBER_IN_BRACES = re.compile(r"'([^']{1,60})': (?:np\.\w+\()?'?([-+]?[\d.][^\s,})']*|inf|nan)")
_NETWORKX_LINE = re.compile(r"(?m)^[^{\n]+ \{('[^\n]*)?\} *$")


def read_table(text: Text, delimiter: str | None) -> CellTable:
    check_size(0, text.line_count - MAX_EDGES // 10)
    return _Reader(text, delimiter).table()


class _Reader:
    def __init__(self, text: Text, delimiter: str | None) -> None:
        self._text = text
        self._hint = _EXCEL_HINT.match(text.head)
        self._has_braces = bool(_NETWORKX_LINE.search(text.head[:2000]))
        keys = (key for key, _ in _NUMBER_IN_BRACES.findall(text.head) if self._has_braces)
        self._keys = list(dict.fromkeys(keys))[:MOST_KEYS]
        self._ends_in_semicolons = (
            text.head.count(";") == text.head.count(";\n") > 0.9 * text.head.count("\n") > 0
        )
        self._sample = list(self._sample_blocks())
        lines = [line for block in self._sample for line in block.text.split("\n")]
        self._comments = list(takewhile(is_comment, filter(str.strip, lines)))
        given = delimiter or (self._hint[1] if self._hint else None)
        if given in ('"', "\n", "\r"):
            raise InputError(f"{given!r} cannot be a delimiter. Set graph.delimiter to another.")
        self._delimiter = given or find_delimiter(lines)
        self._tabs_only_align = False
        self._skipped = 0

    def table(self) -> CellTable:
        is_whole = self._text.characters <= WHOLE_CHARACTERS
        sample = _joined(self._rows(self._sample) if is_whole else self._scattered_rows())
        if self._delimiter == "\t" and _has_aligning_tabs(sample):
            self._tabs_only_align, sample = True, _packed(sample)
        return CellTable(
            sample,
            None if is_whole else lambda: self._rows(self._blocks()),
            by_spaces=self._delimiter == " ",
            decimal="," if self._delimiter == ";" else None,
            ends_abruptly=self._text.ends_abruptly,
            titles=["source", "target", *self._keys] if self._has_braces else None,
            comments=self._comments,
            notes=[f"skipped {counted(self._skipped, 'comment line')}"] * bool(self._skipped),
        )

    def _blocks(self) -> Iterator[Block]:
        for line, text in self._text.blocks():
            if self._hint and line == 1:
                text = text[self._hint.end() :]
            if self._has_braces:
                text = re.sub(r" \{.*\} *$", self._from_braces, text, flags=re.MULTILINE)
            if self._ends_in_semicolons:
                text = re.sub(r"(?m);$", "", text)
            yield Block(line, text)

    def _from_braces(self, found: re.Match[str]) -> str:
        """Turn the dict in which networkx writes an edge's attributes into further cells.

        A missing weight is 1, as it is to networkx.
        """
        values = {"weight": "1"} | dict(_NUMBER_IN_BRACES.findall(found[0]))
        return "".join(f" {values.get(key, 'missing')}" for key in self._keys)

    def _sample_blocks(self) -> Iterator[Block]:
        """Yield the blocks by which to judge the file, which for a small one are all of them.

        Of a large file, it yields whole blocks until one has a row, and then the start of each.
        """
        blocks = self._blocks()
        if self._text.characters > WHOLE_CHARACTERS:
            for block in blocks:
                has_row = re.search(r"(?m)^[ \t]*[^\s#%/,;]", block.text)
                if has_row or block.line == 1:
                    yield block
                if has_row:
                    break
        share, owed = SPREAD_CHARACTERS / self._text.characters, 0.0
        for line, text in blocks:
            if self._text.characters <= WHOLE_CHARACTERS:
                yield Block(line, text)
            elif (owed := owed + share * len(text)) > 0:
                end = text.find("\n", int(owed))
                yield Block(line, part := text if end < 0 else text[:end])
                owed -= len(part)

    def _scattered_rows(self) -> Iterator[Rows]:
        """Yield the sample's rows, splitting each block alone as it may start or end in quotes."""
        for at, block in enumerate(self._sample):
            try:
                yield from self._rows([block])
            except InputError:
                if not at:
                    raise

    def _rows(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        if self._delimiter == " ":
            yield from split_at_spaces(blocks)
            return
        for rows, marked in split_at(self._delimiter, blocks):
            kept = without_comments(rows, marked, lambda name: name in self._marked_names)
            self._skipped += len(rows.cells) - len(kept.cells)
            yield _packed(kept) if self._tabs_only_align else kept

    @functools.cached_property
    def _marked_names(self) -> set[str]:
        """Return the cells beyond the first column that start like a comment."""
        return {
            cell
            for rows, _ in split_at(self._delimiter, self._blocks())
            for row in rows.cells
            for cell in row[1:]
            if cell.startswith(COMMENT_MARKS)
        }


def _joined(pieces: Iterable[Rows]) -> Rows:
    whole = Rows([], [])
    for rows in pieces:
        whole.cells.extend(rows.cells)
        whole.lines.extend(rows.lines)
    return whole


def _has_aligning_tabs(rows: Rows) -> bool:
    if not any("" in row for row in rows.cells) or not all(row[0] for row in rows.cells):
        return False
    return set(map(len, _packed(rows).cells)) in ({2}, {3})


def _packed(rows: Rows) -> Rows:
    return Rows([list(filter(None, row)) for row in rows.cells], rows.lines)
