"""GraphML, GEXF, XGMML and SNDlib's XML, by expat.

networkx's readers fail on a missing namespace, on mixed directions and on values that do not fit
their declared type, and they merge edges that share an id. Only a few elements matter here.
"""

import contextlib
from dataclasses import dataclass, field
from typing import IO, NoReturn
from xml.parsers import expat

from srrw.errors import InputError, counted
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import normal_name
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.text import Text

MAX_NESTING = 100

_DIRECTION_KEYS = ("edgedefault", "defaultedgetype", "type", "directed")
_IS_DIRECTED = dict.fromkeys(("directed", "true", "1"), True) | dict.fromkeys(
    ("undirected", "mutual", "false", "0"), False
)
_OWN_VALUES = ("label", "weight", "start", "end", "timestamp")


def _new_parser() -> expat.XMLParserType:
    parser = expat.ParserCreate()

    def refuse(*declaration: object) -> NoReturn:
        raise InputError(
            f"line {parser.CurrentLineNumber}: it declares an XML entity, and srrw expands none. "
            "Remove it."
        )

    parser.EntityDeclHandler = refuse
    parser.buffer_text = True
    return parser


def refuse_entities(file: IO[bytes]) -> None:
    """Raise if the XML declares an entity.

    It reads only up to the first element, before which any declaration must stand.
    """

    def stop(*element: object) -> NoReturn:
        raise StopIteration

    parser = _new_parser()
    parser.StartElementHandler = stop
    with contextlib.suppress(StopIteration, expat.ExpatError):
        parser.ParseFile(file)


def parse(text: Text, options: ReadOptions) -> Draft:
    parser = _new_parser()
    reader = _Reader(parser, Draft(options, directed=False))
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler = reader.text.append
    has_started = False
    try:
        for piece in text.pieces():
            body = piece if has_started else piece.lstrip()
            reader.first_line += piece.count("\n", 0, len(piece) - len(body))
            has_started |= bool(body)
            parser.Parse(body, False)
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(
            f"line {error.lineno + reader.first_line}: this is not well-formed XML "
            f"({expat.ErrorString(error.code)}). Check that the file is whole."
        ) from None
    return reader.result()


def _has_arrow(own: dict[str, str]) -> bool | None:
    """Say whether an edge, or a graph's edges, are directed. Return None if it is not stated."""
    for key in _DIRECTION_KEYS:
        if key in own and (word := own[key].lower()) in _IS_DIRECTED:
            return _IS_DIRECTED[word]
    return None


@dataclass
class _Item:
    own: dict[str, str]
    line: int
    is_node: bool
    values: dict[str, object] = field(default_factory=dict)
    is_group: bool = False


class _Reader:
    def __init__(self, parser: expat.XMLParserType, draft: Draft) -> None:
        self.text: list[str] = []
        self.first_line = 0
        self._parser = parser
        self._draft = draft
        self._open: list[tuple[str, dict[str, str]]] = []
        self._items: list[_Item] = []
        self._groups: list[str] = []
        self._titles: dict[tuple[str, str], str] = {}
        self._defaults: dict[str, object] = {}
        self._graphs = 0
        self._has_arrows = False

    def start(self, name: str, own: dict[str, str]) -> None:
        tag, line = name.rpartition(":")[2], self._parser.CurrentLineNumber + self.first_line
        self._check(tag, line)
        self._open.append((tag, own))
        self.text.clear()
        if tag == "node" and self._items:
            self._items[-1].is_group = True
        if tag in ("node", "edge") or (tag == "link" and self._open[0][0] == "network"):
            values = {key: own[key] for key in _OWN_VALUES if key in own}
            self._items.append(_Item(own, line, tag == "node", {**values}))
        elif tag in ("key", "attribute"):
            owner = own.get("for") or self._open[-2][1].get("class", "all")
            self._titles[owner, own.get("id", "")] = (
                own.get("attr.name") or own.get("title") or own.get("id", "")
            )
        elif tag in ("position", "Geometry") and self._items:
            self._items[-1].values |= {axis: own[axis] for axis in "xy" if axis in own}
        elif tag in ("attvalue", "att") and self._items:
            self._set(own.get("for") or own.get("id") or own.get("name", ""), own.get("value"))
        if tag == "graph":
            self._has_arrows = _has_arrow(own) or False

    def end(self, name: str) -> None:
        (tag, own), text = self._open.pop(), "".join(self.text).strip()
        self.text.clear()
        if tag == "data" and self._items and text:
            self._set(own.get("key", ""), text)
        elif tag == "NodeLabel" and self._items and text:
            self._items[-1].values.setdefault("label", text)
        elif tag == "default" and "edge" in (
            self._open[-1][1].get("for"),
            self._open[-2:][0][1].get("class"),
        ):
            declared = self._open[-1][1]
            self._defaults[
                declared.get("attr.name") or declared.get("title") or declared.get("id", "")
            ] = text
        elif self._items and own is self._items[-1].own:
            self._add(self._items.pop())
        elif self._items and text and self._open[0][0] == "network":
            self._items[-1].values.setdefault(tag, text)

    def result(self) -> Draft:
        draft = self._draft
        draft.flush()
        if unlinked := [name for name in self._groups if name not in draft.edges.index]:
            draft.notes.append(
                f"left out {counted(len(unlinked), 'group')} of nodes, but not the nodes"
            )
        for name in unlinked:
            draft.nodes.pop(name, None)
            draft.labels.pop(name, None)
        if self._graphs > 1:
            draft.notes.append(f"joined {self._graphs} graphs, nested or side by side, into one")
        return draft

    def _add(self, item: _Item) -> None:
        own, values = item.own, item.values
        names = [
            own.get(key) or values.pop(key, None)
            for key in (("id",) if item.is_node else ("source", "target"))
        ]
        if None in names:
            needs = "node needs an id" if item.is_node else "edge needs a source and a target"
            raise InputError(f"line {item.line}: this {needs}. Add what is missing.")
        if item.is_node:
            self._draft.declare_node(names[0], values)
            self._groups += [normal_name(names[0])] * item.is_group
        else:
            has_arrow = self._has_arrows if (own_arrow := _has_arrow(own)) is None else own_arrow
            self._draft.directed = self._draft.directed or has_arrow
            values["type"] = "directed" if has_arrow else "undirected"
            self._draft.add_edge(names[0], names[1], self._defaults | values, item.line)

    def _check(self, tag: str, line: int) -> None:
        self._graphs += tag == "graph"
        if not self._open and tag not in ("graphml", "gexf", "graph", "network"):
            raise InputError(
                f"line {line}: this XML is no graph that srrw knows. Export it as GraphML."
            )
        if not self._open and tag == "gexf":
            self._defaults["weight"] = 1
        if len(self._open) > MAX_NESTING:
            raise InputError(f"line {line}: it is nested more than {MAX_NESTING} deep. Flatten it.")
        if tag == "hyperedge":
            raise InputError(
                f"line {line}: a walk cannot follow a hyperedge. Replace it with edges."
            )

    def _set(self, key: str, value: object) -> None:
        owner = "node" if self._items[-1].is_node else "edge"
        self._items[-1].values[
            self._titles.get((owner, key)) or self._titles.get(("all", key), key)
        ] = value
