"""Positions over time from a file: a table, ns-2's commands, or BonnMotion's waypoints."""

import math
import re
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from srrw.errors import InputError, some
from srrw.model.graphs.archives import unpack
from srrw.model.graphs.delimited.reader import read_table
from srrw.model.graphs.edges import checked_name
from srrw.model.graphs.formats import signatures
from srrw.model.graphs.movement.tracks import Floats, Tracks, check_extent, checked
from srrw.model.graphs.numbers import NumberReader, is_number
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.headers import skip_title
from srrw.model.graphs.tables.table import CellTable
from srrw.model.graphs.text import Text
from srrw.model.graphs.times import TimeReader, resolution

EARTH_RADIUS_M = 6_371_000
LONG_FILE_LEGS = 3
"""With so many for each node, a generator has stopped at some time, and left slow legs open."""

_NS2_COMMAND = re.compile(
    r'(?:\$ns_?\s+at\s+(\S+)\s+")?\s*\\?\$node_\((\d+)\)\s+(?:set\s+([XYZ])_|setdest)\s+([^"]*)"?'
)
_TITLES = {
    "time": r"t|ts|.*time.*|step|frame|tick|date",
    "node": r"(node|vehicle|drone|uav|agent|device|user|robot)?[ _-]?(id|name)?|.*[ _-]id",
    "x": r"(.*[ _.-]|pos)?(x|east(ing)?|lon|lng|long|longitude)([ _(\[].*)?",
    "y": r"(.*[ _.-]|pos)?(y|north(ing)?|lat|latitude)([ _(\[].*)?",
    "z": r"(.*[ _.-]|pos)?(z|alt(itude)?|height)([ _(\[].*)?",
}


def read_positions(path: Path, options: ReadOptions) -> tuple[Tracks, list[str]]:
    """Return the tracks in steps from the file's first time, and notes on what was assumed."""
    try:
        with ExitStack() as stack:
            source = unpack(path, options.member, stack)
            signatures.refuse_binary(source.head)
            text = Text(source.file, options.encoding)
            notes, step = list[str](), options.step or 1.0
            if re.search(signatures.NS2_MOVEMENT, text.head):
                waypoints = _from_ns2(text)
            elif _is_bonnmotion(text):
                waypoints = _from_bonnmotion(text)
            elif text.head.strip():
                waypoints, notes, step = _from_table(read_table(text, options.delimiter), options)
            else:
                raise InputError("it is empty. Check that it is the right file.")
        if 0 < (end := max((rows[-1, 0] for rows in waypoints.values()), default=0)) < step:
            raise InputError(
                f"graph.step = {step:g} is longer than the movement, {end:g}. Lower it."
            )
        notes.append(
            f"the movement lasts {end:g} in the file's time, and a step {step:g} (graph.step)"
        )
        for rows in waypoints.values():
            rows[:, 0] = (rows[:, 0] / step).round(9)
        return checked(waypoints), notes
    except InputError as error:
        joint = ", " if re.match(r"line \d", str(error)) else ": "
        raise InputError(f"{path}{joint}{error}") from None


def _floats(words: list[str], line: int, counts: range) -> list[float]:
    try:
        numbers = list(map(float, words))
    except ValueError:
        numbers = [math.nan]
    if len(numbers) not in counts or not all(map(math.isfinite, numbers)):
        raise InputError(f"line {line}: it lacks a number, or has something else. Mend it.")
    return numbers


def _until(end: float, rows: Floats) -> Floats:
    """Return a track from the time 0 until `end`. The node stands still beyond its waypoints."""
    inside = rows[(rows[:, 0] >= 0) & (rows[:, 0] < end)]
    first, last = ([np.interp(at, rows[:, 0], axis) for axis in rows.T[1:]] for at in (0, end))
    return np.vstack([[0, *first], inside[inside[:, 0] > 0], [end, *last]])


def _from_ns2(text: Text) -> dict[str, Floats]:
    """Follow the commands until all nodes have arrived, or in a long file until the last one."""
    commands = defaultdict(list)
    for line, content in text.lines():
        if found := _NS2_COMMAND.match(content.partition(";")[0]):
            [time], axis = _floats([found[1] or "0"], line, range(1, 2)), found[3]
            values = _floats(found[4].split(), line, range(1, 2) if axis else range(3, 5))
            commands[found[2]].append((time, found[1] is not None, line, axis, values))
        elif "$node_" in content and not content.startswith("#"):
            raise InputError(f"line {line}: srrw knows `set X_` and `setdest`, not this. Mend it.")
    tracks = {}
    for node, own in commands.items():
        rows = [np.zeros(4)]
        for time, _, _, axis, values in sorted(own):
            here = np.array([time, *(np.interp(time, *pair) for pair in _last_leg(rows))])
            while rows and rows[-1][0] >= time:
                rows.pop()
            there = here.copy()
            if axis:
                there[1 + "XYZ".index(axis)] = values[0]
                here[0] -= 1e-6
            elif values[-1] > 0:
                there[1 : len(values)] = values[:-1]
                there[0] += math.dist(here, there) / values[-1]
            rows += [there] if axis and rows and rows[-1][0] >= here[0] else [here, there]
        tracks[node] = np.array(rows)
    last = max((one[0] for own in commands.values() for one in own), default=0.0)
    legs = sum(not axis for own in commands.values() for *_, axis, _ in own)
    is_long = last and legs >= LONG_FILE_LEGS * len(tracks)
    end = last if is_long else max([last, *(rows[-1, 0] for rows in tracks.values())])
    axes = 4 if any(rows[:, 3].any() for rows in tracks.values()) else 3
    return {node: _until(end, rows[:, :axes]) for node, rows in tracks.items()}


def _last_leg(rows: list[Floats]) -> list[tuple[Floats, Floats]]:
    times, *axes = np.array(rows[-2:]).T
    return [(times, axis) for axis in axes]


def _is_bonnmotion(text: Text) -> bool:
    """Say whether each line has a node's waypoints. Such lines are longer than a table's."""
    lines = [line.split() for line in text.head.split("\n")[:50] if not line.startswith("#")]
    is_numeric = all(is_number(word) for words in lines for word in words[:3])
    is_uneven = len({len(words) for words in lines if words}) > 1
    all_start_at_0 = all(words[0].strip("0.") == "" for words in lines if words)
    is_long = max(map(len, lines), default=0) > 5
    return text.head.startswith("#3D") or (is_numeric and is_long and (is_uneven or all_start_at_0))


def _from_bonnmotion(text: Text) -> dict[str, Floats]:
    width, tracks = 4 if text.head.startswith("#3D") else 3, list[Floats]()
    for line, content in text.lines():
        if not content.startswith("#"):
            numbers = _floats(content.split(), line, range(width, len(content) + 1, width))
            tracks.append(np.reshape(numbers, (-1, width)))
    waypoints = checked({str(node): rows for node, rows in enumerate(tracks)}).waypoints
    end = max(rows[-1, 0] for rows in tracks)
    return {node: _until(end, rows) for node, rows in waypoints.items()}


def _from_table(
    table: CellTable, options: ReadOptions
) -> tuple[dict[str, Floats], list[str], float]:
    columns, is_in_degrees, notes = _columns(table, options.header)
    numbers = NumberReader(options.decimal, table.decimal)
    times = TimeReader(NumberReader(options.decimal, table.decimal), options.day_first)
    index, parts = dict[str, int](), []
    for piece in table.pieces():
        # SUMO writes a row with only a time for a step that has no vehicle.
        rows = piece.where(lambda cells, _: sum(map(bool, cells)) > 1)
        when, names, *axes = map(rows.column, columns)
        part = np.column_stack([times.read(when), *map(numbers.read, axes)])
        if (is_bad := ~np.isfinite(part).all(axis=1)).any():
            raise InputError(
                f"line {rows.lines[is_bad.argmax()]}: a position needs a time, a node, x and y. "
                "Mend it."
            )
        nodes = [index.setdefault(checked_name(name), len(index)) for name in names]
        parts.append(np.c_[nodes, part])
        check_extent(len(index), 0, sum(map(len, parts)))
    if not parts:
        return {}, notes, 1.0
    whole = np.concatenate(parts)
    whole = whole[np.lexsort((whole[:, 1], whole[:, 0]))]
    whole[:, 1] -= whole[:, 1].min()
    if is_in_degrees:
        if np.abs(whole[:, 3]).max() > 90:
            raise InputError("it has a latitude beyond 90°. Check the titles of its columns.")
        angles = np.radians(whole[:, 2:4])
        east = (angles[:, 0] - angles[0, 0] + math.pi) % math.tau - math.pi
        whole[:, 2] = EARTH_RADIUS_M * east * math.cos(angles[:, 1].mean())
        whole[:, 3] = EARTH_RADIUS_M * (angles[:, 1] - angles[0, 1])
        notes.append("took longitudes and latitudes for a flat map, so graph.range is in metres")
    tracks = np.split(whole[:, 1:], np.flatnonzero(np.diff(whole[:, 0])) + 1)
    waypoints, end = dict(zip(index, tracks, strict=True)), whole[:, 1].max()
    if brief := [n for n, rows in waypoints.items() if len(rows) > 1 and np.ptp(rows[:, 0]) < end]:
        notes.append(f"{some(brief, 3)}: a node is there only from its first position to its last")
    return waypoints, notes, options.step or resolution(whole[:, 1])


def _columns(table: CellTable, has_header: bool | None) -> tuple[list[int], bool, list[str]]:
    """Take off the header. Return the columns of the time, the node and the coordinates."""
    skip_title(table)
    if not table.sample.cells:
        raise InputError("it has no positions. Check that it is the right file.")
    first = table.sample.cells[0]
    if not any(map(is_number, first)) if has_header is None else has_header:
        titles = first
        table.drop_rows(1)
    else:
        titles = "".join(table.comments[-1:]).lstrip("#%/ ").replace(",", " ").split()
        if len(titles) != len(first) or not any(map(_roles, titles)):
            titles = list(_TITLES)[: len(first)] if len(first) <= len(_TITLES) else []
    found = []
    for role in _TITLES:
        fitting = [at for at, title in enumerate(titles) if role in _roles(title)]
        if role != "time":  # A date beside a time of day must not be left out.
            fitting = [at for at in fitting if titles[at].casefold() == role] or fitting
        if len(fitting) > 1 or not (fitting or role == "z"):
            has = some([titles[at] for at in fitting]) if fitting else "none"
            raise InputError(
                f"a table of positions needs one column each for time, node, x and y, and for "
                f"{role} it has {has}. Give them those titles, and the others different ones."
            )
        found += fitting
    taken = ", ".join(f"{at + 1} for {role}" for at, role in zip(found, _TITLES, strict=False))
    return found, "lat" in titles[found[3]].casefold(), [f"took column {taken}"]


def _roles(title: str) -> list[str]:
    title = title[:100].casefold()
    return [role for role, pattern in _TITLES.items() if title and re.fullmatch(pattern, title)]
