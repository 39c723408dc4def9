"""Reading a text file, however an editor or a spreadsheet saved it."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from srrw.errors import InputError

PIECE_BYTES = 1 << 18

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding=["']([\w-]+)""")
_DOT_LATIN_1 = re.compile(rb"""(?i)\bcharset\s*=\s*"?(latin-?1|l1|iso[-_]?8859-1)\b""")
# Western text has an accent here and there. Runs of them, or symbols within words, are the bytes
# of another script.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][¡-¬®-³µ-¿×÷ƒ†‡ˆ‰˜][A-Za-z]|\ufffd")
_UTF_8_AS_WESTERN = re.compile("[ÃÂ][^\x00-\x7f]")


def read_bytes(path: Path, limit_bytes: int, fix: str = "") -> bytes:
    try:
        too_large = path.stat().st_size > limit_bytes
        if not too_large:
            with path.open("rb") as file:
                content = bytearray()  # A pipe or a device has no size to go by.
                while len(content) <= limit_bytes and (piece := file.read(1 << 24)):
                    content += piece
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}: {cause}. Check the path.") from None
    if too_large or len(content) > limit_bytes:
        limit = f"{limit_bytes:,} bytes" if limit_bytes % (1 << 20) else f"{limit_bytes >> 20} MB"
        raise InputError(f"{path} is larger than the limit of {limit}. {fix}".rstrip())
    return bytes(content)


def decode(content: bytes, fix: str) -> str:
    file = io.BytesIO(content)
    return "".join(decoded(file, find_encoding(file, None, fix)[0]))


def decoded(file: IO[bytes], encoding: str) -> Iterator[str]:
    """Yield a file's whole text in pieces, with plain line ends and no byte-order mark."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    position, is_last = 0, False
    while not is_last:
        file.seek(position)
        content = file.read(PIECE_BYTES)
        text = decoder.decode(content, is_last := len(content) < PIECE_BYTES)
        text = text if position else text.lstrip("\ufeff")
        yield text.rstrip("\x1a") if is_last else text
        position += len(content)


def find_encoding(file: IO[bytes], given: str | None, fix: str) -> tuple[str, str | None]:
    """Return an encoding that decodes the whole file, and a note if it was guessed.

    `fix` is the sentence that tells the user how to settle the encoding.
    """
    file.seek(0)
    head = file.read(4096)
    encoding = (marked := given or _marked_encoding(head)) or "utf-8"
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"there is no text encoding {encoding!r}. {fix}") from None
    if (line := _first_bad_line(file, encoding)) is None:
        return encoding, None
    if marked:
        raise InputError(f"line {line}: this is not {marked}. {fix}")
    if _DOT_LATIN_1.search(head):
        return "latin-1", None
    if not _is_western(file):
        raise InputError(f"line {line}: this is neither UTF-8 nor Western European text. {fix}")
    note = f"read as Windows-1252, since line {line} is not UTF-8. If names look wrong: {fix}"
    return "cp1252", note


def _first_bad_line(file: IO[bytes], encoding: str) -> int | None:
    line = 1
    try:
        for text in decoded(file, encoding):
            line += text.count("\n")
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start)
    except UnicodeError:
        return line
    return None


def _is_western(file: IO[bytes]) -> bool:
    file.seek(0)
    while content := file.read(PIECE_BYTES):
        text = content.decode("cp1252", errors="replace")
        has_utf_8 = not content.decode(errors="ignore").isascii()
        if _NOT_WESTERN.search(text) or (has_utf_8 and _UTF_8_AS_WESTERN.search(text)):
            return False
    return True


def _marked_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    head = head[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    declared = _DECLARATION.match(head)
    # Bytes that spell the declaration in ASCII are not UTF-16, and editors often leave UTF-8 there.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
