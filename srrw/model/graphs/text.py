"""A graph file's text, handed out in pieces so that it need not fit into memory."""

from collections.abc import Iterator
from typing import IO, NamedTuple

from srrw.errors import InputError
from srrw.model.text_files import decoded, find_encoding

MAX_LINE_CHARACTERS = 16 << 20


class Block(NamedTuple):
    line: int
    text: str
    """Whole lines, without the last one's end."""


class Text:
    def __init__(self, file: IO[bytes], encoding: str | None) -> None:
        fix = 'Set graph.encoding, as in "cp1251".'
        self._file = file
        self._encoding, self.note = find_encoding(file, encoding, fix)
        self.head = next((piece for piece in self.pieces() if piece.strip()), "")
        """The first piece that is not blank."""
        self.characters = self.line_count = 0
        self.ends_abruptly = False
        for piece in filter(None, self.pieces()):
            self.characters += len(piece)
            self.line_count += piece.count("\n")
            self.ends_abruptly = piece[-1] != "\n"

    def pieces(self) -> Iterator[str]:
        return decoded(self._file, self._encoding)

    def whole(self, format_: str, limit: int) -> str:
        if self.characters > limit:
            raise InputError(f"{format_} is limited to {limit >> 20} MB. Save it as an edge list.")
        return "".join(self.pieces())

    def blocks(self) -> Iterator[Block]:
        line, rest = 1, ""
        for piece in self.pieces():
            if len(rest) + len(piece.partition("\n")[0]) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"line {line}: it is longer than the limit of {MAX_LINE_CHARACTERS >> 20} MB. "
                    "Write one edge a line."
                )
            lines, has_end, after = piece.rpartition("\n")
            if has_end:
                yield Block(line, rest + lines)
                line, rest = line + lines.count("\n") + 1, ""
            rest += after
        if rest:
            yield Block(line, rest)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the stripped text of each line that is not blank."""
        for block in self.blocks():
            for number, line in enumerate(block.text.split("\n"), start=block.line):
                if line := line.strip():
                    yield number, line
