"""Plain edge lists: two names a line, and perhaps further columns."""

import csv
import math
from pathlib import Path

from srrw.errors import InputError
from srrw.graphs.graph import MAX_WEIGHT, MIN_WEIGHT, Graph, from_edges
from srrw.text import read_text

MAX_FILE_BYTES = 1 << 30


def read_edge_list(path: Path, weight: str | int | None) -> Graph:
    lines = [
        (number, line.strip())
        for number, line in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), start=1)
        if line.strip() and not line.lstrip().startswith(("#", "%"))
    ]
    if not lines:
        raise InputError(f"{path} has only comments. Write one edge a line, such as `1 2`.")
    delimiter = next((mark for mark in "\t,;" if mark in lines[0][1]), " ")
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        cells = [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
        if len(cells) < 2 or (rows and len(cells) != len(rows[0][1])):
            raise InputError(f"{path}, line {number}: write one edge a line, such as `1 2`.")
        rows.append((number, cells))
    if weight is None:
        return from_edges(cells for _, cells in rows)
    if not str(weight).isdecimal() or not 3 <= int(weight) <= len(rows[0][1]):
        raise InputError(f"{path} has no column {weight!r}. Give its number, such as 3.")
    weights = []
    for number, cells in rows:
        try:
            value = float(cells[int(weight) - 1])
        except ValueError:
            value = math.nan
        if not MIN_WEIGHT <= value <= MAX_WEIGHT:
            raise InputError(f"{path}, line {number}: the weight must be a positive number.")
        weights.append(value)
    return from_edges((cells for _, cells in rows), weights)
