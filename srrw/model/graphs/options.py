"""What a user can say about a graph, where its source does not settle it."""

from typing import Annotated, ClassVar, Literal, get_args

from msgspec import Meta, Struct

from srrw.model.graphs.links.keys import LinkKeys

Format = Literal[
    "edges",
    "neighbours",
    "matrix",
    "xlsx",
    "gml",
    "graphml",
    "gexf",
    "pajek",
    "matrixmarket",
    "dot",
    "json",
    "containerlab",
    "sndlib",
    "dimacs",
    "tgf",
    "array",
]
Column = str | int
LAWS = ("degree", "uniform")


class EdgeOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The options that apply to a graph from any source."""

    weight: Column | None = None
    directed: bool | None = None
    time: Column | tuple[Column, Column] | None = None
    step: Annotated[float, Meta(ge=1e-100, le=1e100)] | None = None
    stationary: str | dict[str, float] | None = None
    day_first: bool | None = None
    ignore_nodes: tuple[str | int, ...] | None = None
    links: LinkKeys | None = None
    """The scenario's `[links]`, for the columns that it names. It is no key of `[graph]`."""

    @property
    def link_columns(self) -> tuple[str, ...]:
        names = self.links.names.values() if self.links else ()
        return tuple(name for own in names for name in own)

    @property
    def time_columns(self) -> tuple[Column, ...]:
        if self.time is None:
            return ()
        return self.time if isinstance(self.time, tuple) else (self.time,)

    @property
    def node_attribute(self) -> str | None:
        """Return the name of the nodes' attribute that the stationary law follows, if any."""
        is_named = isinstance(self.stationary, str) and self.stationary not in LAWS
        return str(self.stationary) if is_named else None


class ReadOptions(EdgeOptions, frozen=True, kw_only=True):
    """The options for a graph that is read from a file."""

    FORMATS: ClassVar[str] = ", ".join(get_args(Format))

    format: Format | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Meta(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    columns: tuple[Column, Column] | None = None
    two_mode: bool | None = None
    sheet: str | None = None
    member: str | None = None
