"""Telling a file's format. Its content decides if it can, since files are often misnamed."""

import re

from srrw.errors import InputError
from srrw.model.graphs.formats import tgf
from srrw.model.graphs.options import Format, ReadOptions
from srrw.model.graphs.text import Text

_SUFFIXES: dict[str, Format] = {
    ".gml": "gml", ".graphml": "graphml", ".gexf": "gexf", ".dot": "dot", ".gv": "dot",
    ".json": "json", ".yml": "containerlab", ".yaml": "containerlab", ".tgf": "tgf",
}  # fmt: skip
_SIGNATURES: dict[Format, str] = {
    "matrixmarket": r"(?i)\A\s*%%?MatrixMarket",
    "sndlib": r"(?im)\A\s*\?SNDlib|^NODES \($|<(\w+:)?networkStructure",
    "gexf": r"(?s)\A\s*<.*<(\w+:)?gexf|\A\s*<(\w+:)?gexf",
    "graphml": r"\A\s*<[?!]|\A\s*<(\w+:)?graph",
    "json": r"\A\s*(\{\s*[\"}]|\[\s*[\[{\]])",
    "pajek": r"(?im)^[ \t]*\*vertices\b",
    "dot": r"""(?im)^[ \t]*(strict\s+)?(di)?graph(\s+[^\s{"]+|\s*"[^"\n]*")?\s*\{""",
    "gml": r"(?im)(^|[\"\d][ \t])[ \t]*graph\s*\[",
    "containerlab": r"(?m)^topology:",
    "dimacs": r"(?i)\A(\s*[c%#]\b.*\n)*+\s*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+",
}
_FOREIGN_TEXT = {
    "GDF": r"(?i)\A\s*nodedef>",
    "UCINET's DL": r"(?i)\A\s*dl\s+(n|nr|nm|format)\s*=",
    "LEDA": r"(?m)^LEDA\.GRAPH",
    "Tulip": r"\A\s*\(tlp\b",
    "Mermaid": r"\A\s*(```mermaid|(graph|flowchart) (TB|TD|BT|LR|RL)\b)",
    "graph6": r"\A>>(graph|sparse|digraph)6<<",
    "networkx's multiline adjacency list": r"(?m)^[^{\n]+ \d+\n[^{\n]+ \{.*\}$",
    "a MATPOWER case": r"(?m)^\s*mpc\.\w+ *=",
    "a web page": r"(?i)\A\s*<(!doctype html|html)",
    "a pointer of Git LFS": r"\Aversion https://git-lfs",
}
_FOREIGN_BYTES = {
    "a pickle, which could run code": rb"\x80[\x02-\x05]",
    "Parquet": rb"PAR1\x15",
    "HDF5": rb"\x89HDF",
    "an old Excel workbook": rb"\xd0\xcf\x11\xe0",
    "PDF": rb"%PDF",
}
NS2_MOVEMENT = r'(?m)^\s*(\$ns_? .*")?\\?\$node_\(\d+\) +set'
_SAVE_AS = f"Save it as one of: {ReadOptions.FORMATS}."
_UNKNOWN = f"this is no graph format that srrw knows. {_SAVE_AS}"


def is_array(head: bytes) -> bool:
    return head.startswith((b"\x93NUMPY", b"MATLAB "))


def is_xml(text: Text) -> bool:
    return text.head.lstrip().startswith("<")


def refuse_binary(head: bytes) -> None:
    for name, signature in _FOREIGN_BYTES.items():
        if re.match(signature, head):
            raise _foreign(name)
    if b"\x00\x00\x00\x00" in head:
        raise InputError(_UNKNOWN)


def detect(text: Text, suffix: str, given: Format | None) -> Format:
    """Return the format of a text file. `edges` stands for any table."""
    head = text.head.lstrip()[:20_000]
    if not head:
        raise InputError("it is empty. Check that it is the right file.")
    if re.search(r"[\x00-\x08\x0e-\x1f]", head[:4096]):
        raise InputError(_UNKNOWN)
    if given:
        return given
    if re.search(NS2_MOVEMENT, head) or suffix == ".movements":
        raise InputError(
            "it has movements, not edges. Give it as graph.positions, with a graph.range."
        )
    fitting = [name for name, signature in _SIGNATURES.items() if re.search(signature, head)]
    if (by_name := _SUFFIXES.get(suffix)) in fitting:
        return by_name
    if suffix == ".lgl":
        raise _foreign("LGL")
    for name, signature in _FOREIGN_TEXT.items():
        if re.search(signature, head):
            raise _foreign(name)
    return next(iter(fitting), by_name or ("tgf" if tgf.fits(text) else "edges"))


def _foreign(name: str) -> InputError:
    return InputError(f"this is {name}, and srrw does not read that. {_SAVE_AS}")
