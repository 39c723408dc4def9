"""The one reader behind every command: unpack a file, tell its format, parse it and check it."""

import gc
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from srrw.errors import InputError
from srrw.model.graphs.archives import Unpacked, unpack
from srrw.model.graphs.checks import check_reading
from srrw.model.graphs.delimited.reader import read_table
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.formats import (
    arrays,
    containerlab,
    dimacs,
    dot,
    gml,
    matrix_market,
    pajek,
    signatures,
    sndlib,
    tgf,
    xlsx,
    xml,
)
from srrw.model.graphs.formats.json import shapes
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.options import Format, ReadOptions
from srrw.model.graphs.tables.layouts import from_table
from srrw.model.graphs.text import Text

_PARSERS: dict[Format, Callable[[Text, ReadOptions], Draft]] = {
    "gml": gml.parse,
    "graphml": xml.parse,
    "gexf": xml.parse,
    "pajek": pajek.parse,
    "matrixmarket": matrix_market.parse,
    "dot": dot.parse,
    "json": shapes.parse,
    "containerlab": containerlab.parse,
    "sndlib": lambda text, options: (xml if signatures.is_xml(text) else sndlib).parse(
        text, options
    ),
    "dimacs": dimacs.parse,
    "tgf": tgf.parse,
}


class Reading(NamedTuple):
    graph: Graph
    format: str
    end_columns: tuple[str, str] | None = None


def read_graph(path: Path, options: ReadOptions) -> Reading:
    try:
        with ExitStack() as stack:
            if gc.isenabled():  # Small rows hold no cycles, and scanning them doubles the time.
                gc.disable()
                stack.callback(gc.enable)
            draft, format_ = _parse(unpack(path, options.member, stack), options)
            graph = draft.finish()
        if not graph.names:
            raise InputError("it holds no nodes or edges. Check that it is the right file.")
        is_vouched = bool(options.format or options.columns or options.two_mode)
        notes = check_reading(draft, graph, format_, is_vouched=is_vouched)
        return Reading(replace(graph, notes=(*graph.notes, *notes)), format_, draft.end_columns)
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply. Flatten it.") from None
    except InputError as error:
        joint = ", " if re.match(r"line \d", str(error)) else ": "
        raise InputError(f"{path}{joint}{error}") from None


def _parse(source: Unpacked, options: ReadOptions) -> tuple[Draft, Format]:
    if options.format == "xlsx" or source.head.startswith(b"PK\x03\x04"):
        if source.suffix == ".npz":
            return arrays.parse(source, options), "array"
        return xlsx.parse(source.file, options), "xlsx"
    if options.format == "array" or signatures.is_array(source.head):
        return arrays.parse(source, options), "array"
    signatures.refuse_binary(source.head)
    text = Text(source.file, options.encoding)
    format_ = signatures.detect(text, source.suffix, options.format)
    if format_ in _PARSERS:
        draft = _PARSERS[format_](text, options)
    else:
        draft, format_ = from_table(read_table(text, options.delimiter), options)
    draft.notes[:0] = [text.note] if text.note else []
    return draft, format_
