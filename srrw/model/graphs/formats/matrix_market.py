"""Matrix Market, by scipy. A nonzero entry is an edge, and nodes count from 1."""

import inspect
import io
import re
from array import array

import numpy as np
from scipy import sparse

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.graph import MAX_EDGES, check_size
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.adjacency import add_entries, numbered_sides
from srrw.model.graphs.text import Text


def parse(text: Text, options: ReadOptions) -> Draft:
    from scipy.io import mminfo, mmread

    # SciPy 1.18 warns without this keyword, and 1.14 does not know it.
    as_array = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    clean, lines = _without_comments(text)
    try:
        height, width, entries, layout, field, symmetry = mminfo(io.BytesIO(clean))
        if field == "complex":
            raise InputError("an adjacency matrix is real, but this one is complex.")
        check_size(max(height, width), entries // 2)
        if layout == "coordinate" and entries != len(lines) - 1:
            raise InputError(
                f"line {lines[-1]}: it has {len(lines) - 1} of {entries} entries. "
                "Check that it is whole."
            )
        matrix = sparse.coo_array(mmread(io.BytesIO(clean), **as_array))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        place = re.match(r"Line (\d+): ", str(error))
        line = lines[min(max(int(place[1]) - 2, 0), len(lines) - 1)] if place and lines else 1
        cause = str(error).removeprefix(place[0] if place else "").rstrip(".")
        raise InputError(
            f"line {line}: this is not valid Matrix Market: {cause:.200}. Fix it."
        ) from None
    if layout == "coordinate":  # scipy keeps the file's order, and puts the mirror images last.
        kept = np.flatnonzero(matrix.data[:entries])
    else:
        kept = np.flatnonzero((matrix.row >= matrix.col) | (symmetry == "general"))
    sizes = abs(matrix.tocsr())
    is_one_way = height == width and bool((sizes != sizes.T).nnz)
    draft = Draft(options, directed=(is_one_way or None) if symmetry == "general" else False)
    sides = numbered_sides(draft, (height, width), 1, options)
    where = np.array(lines)[kept + 1] if layout == "coordinate" else None
    add_entries(draft, sides, matrix.row[kept], matrix.col[kept], matrix.data[kept], where)
    return draft


def _without_comments(text: Text) -> tuple[bytes, "array[int]"]:
    """Return the text without comments, and the original number of each line after the banner."""
    check_size(0, text.line_count // 2 - MAX_EDGES // 10)
    clean, numbers, lines = bytearray(), array("i"), text.lines()
    # The Network Repository writes the banner with a single %.
    clean += f"%%{next(lines)[1].lstrip('%')}\n".encode()
    for number, line in lines:
        if line[0] != "%":
            clean += f"{line}\n".encode()
            numbers.append(number)
    return bytes(clean), numbers
