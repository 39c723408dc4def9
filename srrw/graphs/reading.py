"""The one reader behind every command: unpack a file, tell its format, and parse it."""

import gc
import gzip
import io
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from srrw.errors import InputError
from srrw.graphs.draft import Draft, finish
from srrw.graphs.formats import (
    containerlab,
    delimited,
    dot,
    gml,
    matrix_market,
    node_link,
    pajek,
    xlsx,
    xml,
)
from srrw.graphs.formats.rows import from_rows
from srrw.graphs.graph import Graph
from srrw.graphs.options import Format, ReadOptions
from srrw.text import decode, read_bytes

MAX_BYTES = 512 << 20
"""The limit on a file's size, both as stored and unpacked."""

SUFFIXES: dict[str, Format] = {
    ".gml": "gml", ".graphml": "graphml", ".gexf": "gexf", ".net": "pajek", ".paj": "pajek",
    ".mtx": "matrixmarket", ".dot": "dot", ".gv": "dot", ".json": "json", ".yml": "containerlab",
    ".yaml": "containerlab", ".xlsx": "xlsx",
}  # fmt: skip

_PARSERS: dict[Format, Callable[[str], Draft]] = {
    "gml": gml.parse,
    "graphml": xml.parse,
    "gexf": xml.parse,
    "pajek": pajek.parse,
    "matrixmarket": matrix_market.parse,
    "dot": dot.parse,
    "json": node_link.parse,
    "containerlab": containerlab.parse,
}
_SIGNATURES: dict[Format, str] = {
    "matrixmarket": r"(?i)\A\s*%%MatrixMarket",
    "gexf": r"(?s)\A\s*<.*<(\w+:)?gexf|\A\s*<(\w+:)?gexf",
    "graphml": r"\A\s*<[?!]|\A\s*<(\w+:)?graphml",
    "json": r"\A\s*(\{\s*[\"}]|\[\s*[\[{\]])",
    "pajek": r"(?im)^[ \t]*\*vertices\b",
    "dot": r"""(?im)^[ \t]*(strict\s+)?(di)?graph(\s+[^\s{"]+|\s*"[^"\n]*")?\s*\{""",
    "gml": r"(?m)(^|[\"\d][ \t])[ \t]*graph\s*\[",
    "containerlab": r"(?m)^topology:",
}


def read_graph(path: Path, options: ReadOptions) -> tuple[Graph, str]:
    """The graph, and the format that it was in."""
    content = read_bytes(path, MAX_BYTES)
    collecting = gc.isenabled()
    gc.disable()  # Millions of small rows hold no cycles, and scanning them doubles the time.
    try:
        draft, format_ = _parse(_unpacked(content), path, options)
        if not draft.nodes and not draft.sources:
            raise InputError("it holds no nodes or edges. Check that it is the right file.")
        return finish(draft, options.weight, options.decimal), format_
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply. Flatten it.") from None
    except InputError as error:
        raise InputError(
            f"{path}{', ' if str(error).startswith('line ') else ': '}{error}"
        ) from None
    finally:
        if collecting:
            gc.enable()


def _unpacked(content: bytes) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            unpacked = bytearray()
            while piece := file.read(1 << 24):
                unpacked += piece
                if len(unpacked) > MAX_BYTES:
                    raise InputError(
                        f"it unpacks to more than {MAX_BYTES >> 20} MB, which is the limit."
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it cannot be unpacked: {error}. Fetch the whole file again.") from None
    return bytes(unpacked)


def _parse(content: bytes, path: Path, options: ReadOptions) -> tuple[Draft, str]:
    if options.format == "xlsx" or content.startswith(b"PK\x03\x04"):
        return from_rows(xlsx.read_rows(content, options.sheet), options)[0], "xlsx"
    binary = InputError(
        f"this is no graph format that srrw knows. Save it as one of: {ReadOptions.FORMATS}."
    )
    if b"\x00\x00\x00\x00" in content[:4096] or content.startswith(
        (b"%PDF", b"BZh9", b"\xfd7zXZ", b"\x80")
    ):
        raise binary
    text, note = decode(content, options.encoding, 'Set graph.encoding, as in "cp1251".')
    if not text.strip():
        raise InputError("it is empty. Check that it is the right file.")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text[:4096]):
        raise binary
    format_ = options.format or _detect(text, path)
    if format_ in _PARSERS:
        draft = _PARSERS[format_](text)
    else:
        draft, format_ = from_rows(delimited.read_rows(text, options.delimiter), options)
    draft.notes[:0] = [note] if note else []
    return draft, format_


def _detect(text: str, path: Path) -> Format:
    """The content decides if it can, since files are often misnamed."""
    by_name = SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    fitting = [
        name for name, signature in _SIGNATURES.items() if re.search(signature, text[:20_000])
    ]
    if by_name in fitting or (by_name not in (None, "xlsx", "pajek") and not fitting):
        return by_name or "edges"
    return fitting[0] if fitting else "edges"
