"""A graph while it is parsed. `finish` turns it into a `Graph`, and notes every change."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np

from srrw.errors import InputError, counted, some, suggest
from srrw.model.graphs.contacts import ContactList
from srrw.model.graphs.edges import Batch, EdgeList, checked_name
from srrw.model.graphs.graph import (
    MAX_WEIGHT,
    MIN_WEIGHT,
    Floats,
    Graph,
    Indices,
    check_size,
    normal_name,
)
from srrw.model.graphs.links.rows import LinkRows
from srrw.model.graphs.numbers import Decimal, NumberReader, is_number
from srrw.model.graphs.options import Column, EdgeOptions, ReadOptions

BATCH_EDGES = 20_000
MAX_ATTRIBUTES = 100

_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y"))
_IS_MUTUAL = {"directed": False, "undirected": True, "mutual": True}
_LABELS = ("label", "name", "friendlyname", "hostname")


class Draft:
    def __init__(
        self, options: EdgeOptions, *, directed: bool | None = None, decimal: Decimal | None = None
    ) -> None:
        """Start an empty draft. `decimal` is the decimal mark that the format suggests."""
        self.directed = directed
        """None where the format does not say. Then an edge may be listed from both ends."""
        self.nodes: dict[str, None] = {}
        """Those that the source declares. Edges may name more."""
        self.labels: dict[str, str] = {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.notes: list[str] = []
        self.end_columns: tuple[str, str] | None = None
        """For a table, the columns that were taken for an edge's ends."""
        self.edges = EdgeList(directed=bool(options.directed))
        self._options = options
        chosen = options.decimal if isinstance(options, ReadOptions) else None
        self._numbers = NumberReader(chosen, decimal)
        self._contacts = ContactList(NumberReader(chosen, decimal), options)
        self._link_columns = options.links.names if options.links else {}
        self._links = {
            key: LinkRows(key, NumberReader(chosen, decimal)) for key in self._link_columns
        }
        self._ignored = {normal_name(name) for name in options.ignore_nodes or ()}
        self._left_out = 0
        self._attribute: dict[str, object] = {}
        self._undirected = 0
        self._could_be_weights: list[str] = []
        self._titles: dict[str, None] = {}
        self._waiting: list[tuple[object, object, Mapping[str, object], int]] = []

    @property
    def options(self) -> EdgeOptions:
        return self._options

    def add_node(self, name: object, attributes: Mapping[str, object] | None = None) -> None:
        if (name := checked_name(str(name))) in self._ignored:
            return
        self.nodes[name] = None
        check_size(len(self.nodes), 0)
        if not attributes:
            return
        known = {str(key).casefold(): value for key, value in attributes.items()}
        label = next((known[key] for key in _LABELS if key in known), None)
        if isinstance(label, str | int) and normal_name(label).strip() not in ("", name):
            self.labels[name] = normal_name(label).strip()
        if place := _place(known):
            self.coordinates[name] = place
        if (wanted := self._options.node_attribute) and wanted.casefold() in known:
            self._attribute[name] = known[wanted.casefold()]

    def declare_node(self, name: object, attributes: Mapping[str, object]) -> None:
        """Add a node from a format that lists each once, and note it if two share an id."""
        note = "nodes that share an id were taken for one, such as "
        if normal_name(name) in self.nodes and not any(one.startswith(note) for one in self.notes):
            self.notes.append(note + repr(normal_name(name)))
        self.add_node(name, attributes)

    def add_edge(
        self, source: object, target: object, attributes: Mapping[str, object], line: int = 0
    ) -> None:
        self._waiting.append((source, target, attributes, line))
        if len(self._waiting) == BATCH_EDGES:
            self.flush()

    def flush(self) -> None:
        """Hand the edges from `add_edge` on to `edges`."""
        if not self._waiting:
            return
        sources, targets, attributes, lines = zip(*self._waiting, strict=True)
        self._waiting = []
        # A file could give every edge a key of its own.
        keys = dict.fromkeys(chain(self._titles, chain.from_iterable(attributes)))
        self._titles = dict.fromkeys(islice(keys, MAX_ATTRIBUTES))
        key_of = {str(key): key for key in self._titles}
        self.add_edges(
            Batch(
                list(map(str, sources)),
                list(map(str, targets)),
                list(key_of),
                lambda title: [one.get(key_of[title]) for one in attributes],
                lines if lines[0] else (),
            )
        )

    def add_edges(self, batch: Batch) -> None:
        if self._ignored:
            listed, batch = len(batch.sources), batch.without(self._ignored)
            self._left_out += listed - len(batch.sources)
            if not batch.sources:
                return
        ends = listed_ends = self.edges.number(batch.sources, batch.targets)
        weights = np.ones(len(ends))
        if self._options.weight is not None:
            weights = self._weights(batch, self._options.weight, ends[:, 0] != ends[:, 1])
        times = [_title(batch, column, "time") for column in self._options.time_columns]
        links = {
            key: [_title(batch, name, key) for name in names]
            for key, names in self._link_columns.items()
        }
        if self._options.weight is None and not self.edges.listed:
            others = (title for title in batch.titles if title not in chain(times, *links.values()))
            self._could_be_weights = [one for one in others if _could_be_weights(batch.column(one))]
        rows = mutual = np.arange(len(ends))
        if self._options.directed:
            mutual = self._mutual(batch)
            ends, rows = np.r_[ends, ends[mutual, ::-1]], np.r_[rows, mutual]
        kept = self.edges.add(ends, weights[rows])
        starts = np.zeros(len(listed_ends))
        if times:
            starts = self._contacts.add(batch, times, self.edges.keys(ends[kept]), rows[kept])
        for key, titles in links.items():
            self._links[key].add(batch, titles, listed_ends, starts, mutual)

    def finish(self) -> Graph:
        self.flush()
        names = list(self.nodes | self.edges.index)
        check_size(len(names), 0)
        weighted, trace, notes = self._options.weight is not None, None, [*self._notes(names)]
        has_sides = self.directed is not False and not self._options.time_columns
        ends, weights = self.edges.merged(has_sides=has_sides)
        if self._options.time_columns and len(ends):
            keys = self.edges.keys(ends)
            trace, on_times = self._contacts.in_steps(keys)
            weights = weights / self._contacts.rows_by_edge(keys)
            notes += [*on_times, *["each edge has the mean weight of its contacts"] * weighted]
        else:
            notes += self.edges.notes_on_merging(weighted=weighted, has_sides=has_sides)
        links, directed = {}, bool(self._options.directed)
        for key, rows in self._links.items() if len(ends) else ():
            profile, on_links = rows.finish(ends, self._contacts.steps_of, directed=directed)
            links["loss" if key == "quality" else key] = profile
            notes += on_links
            if trace and profile.changes and self._contacts.has_overlaps:
                notes.append(f"where contacts overlap, links.{key} keeps the later one's value")
        if self.nodes:
            index = {name: at for at, name in enumerate(names)}
            ends = np.array([index[name] for name in self.edges.index], np.intp)[ends]
        return Graph(
            names,
            ends,
            weights if weighted else np.ones(len(ends)),
            tuple(notes),
            self.labels,
            self.coordinates,
            directed=directed,
            trace=trace,
            links=links,
            attribute=self._attribute,
        )

    def _notes(self, names: list[str]) -> Iterator[str]:
        yield from self.notes
        if self.nodes and (undeclared := names[len(self.nodes) :]):
            yield f"added nodes that only edges name: {some(undeclared, 5)}"
        if repeats := len(self.labels) - len(set(self.labels.values())):
            yield f"{counted(repeats, 'node')} with another's label can be named only by id"
        if self._could_be_weights:
            numeric = some(self._could_be_weights)
            yield (
                f"edges are unweighted; graph.weight could name the numbers in {numeric}, or "
                "links.quality if they are shares that get through"
            )
        if self.directed and self._options.directed is None:
            yield "ignored the edges' directions; graph.directed = true keeps them"
        if self._undirected:
            yield f"{counted(self._undirected, 'edge')} without a direction can be taken both ways"
        if self._left_out:
            yield f"left out {counted(self._left_out, 'edge')} at graph.ignore_nodes"
        yield from self.edges.notes_on_dropping()

    def _mutual(self, batch: Batch) -> Indices:
        """Return the positions of the batch's edges that have no direction.

        Gephi's tables say so in a `type` column, and so do the parsers.
        """
        title = next((title for title in batch.titles if title.casefold() == "type"), None)
        kinds = batch.column(title) if title else [None] * len(batch.sources)
        usual = self.directed is False
        mutual = np.flatnonzero([_IS_MUTUAL.get(str(kind).casefold(), usual) for kind in kinds])
        self._undirected += len(mutual)
        return mutual

    def _weights(self, batch: Batch, column: Column, matters: np.ndarray) -> Floats:
        values = batch.column(title := _title(batch, column, "weight"))
        weights = self._numbers.read(values)
        unfit = matters & ~((weights == 0) | ((weights >= MIN_WEIGHT) & (weights <= MAX_WEIGHT)))
        if unfit.any():
            value = values[edge := int(unfit.argmax())]
            has = "no weight" if value in (None, "") else f"the weight {value!r:.40}"
            raise InputError(
                f"{batch.about(edge)} has {has} in {title!r}. A walk needs positive numbers: "
                "fix it, or leave weight out."
            )
        return weights


def _title(batch: Batch, column: Column, key: str) -> str:
    by_folded = {title.casefold(): title for title in batch.titles}
    wanted = str(column).casefold()
    if title := by_folded.get(wanted) or by_folded.get(f"column {wanted}"):
        return title
    if wanted in map(str, range(3, 3 + len(batch.titles))) and len(batch.lines):
        return batch.titles[int(wanted) - 3]
    is_lone = len(by_folded) == 1 and next(iter(by_folded)).startswith(("value", "column "))
    if wanted == key and is_lone:
        return batch.titles[0]
    hint = (
        suggest(str(column), batch.titles) if by_folded else f"They have none, so leave {key} out."
    )
    raise InputError(f"the edges have no attribute or column {column!r}. {hint}")


def _could_be_weights(values: Sequence[object]) -> bool:
    given = [value for value in values[:1000] if value not in (None, "")]
    return all(map(is_number, given)) and len(set(map(str, given)) - {"1", "1.0"}) > 0


def _place(attributes: Mapping[str, object]) -> tuple[float, float] | None:
    places = [(attributes[x], attributes.get(y)) for x, y in _COORDINATES if x in attributes]
    if isinstance(position := attributes.get("pos"), str | list | tuple):
        parts = position.rstrip("!").split(",") if isinstance(position, str) else position
        places += [(parts[0], parts[1])] if len(parts) > 1 else []
    for place in places:
        try:
            x, y = (float(str(value)) for value in place)
        except ValueError:
            continue
        if math.isfinite(x) and math.isfinite(y):
            return x, y
    return None
