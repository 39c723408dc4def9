"""Arrays from NumPy, SciPy and MATLAB: a matrix, or a list of edges. Nothing is unpickled."""

import zipfile
from typing import IO, Any

import numpy as np
from scipy import sparse

from srrw.errors import InputError
from srrw.model.graphs.archives import Unpacked, check_unpacked_size, pick
from srrw.model.graphs.draft import BATCH_EDGES, Draft
from srrw.model.graphs.formats.matlab import read_matrix
from srrw.model.graphs.graph import check_size
from srrw.model.graphs.options import ReadOptions
from srrw.model.graphs.tables.adjacency import add_matrix, numbered_sides
from srrw.model.graphs.tables.layouts import from_table
from srrw.model.graphs.tables.table import CellTable, Rows, from_values

_SURELY_A_MATRIX = 4
_WIDEST_EDGE_LIST = 7


def parse(source: Unpacked, options: ReadOptions) -> Draft:
    array = _load(source, options.member)
    if array.ndim != 2 or array.dtype.kind not in "biufU":
        raise InputError(
            f"it holds an array of shape {array.shape} and type {array.dtype}. Save an adjacency "
            "matrix, or a row for each edge."
        )
    height, width = array.shape
    if not sparse.issparse(array) and (
        array.dtype.kind == "U"
        or height == width < _SURELY_A_MATRIX
        or (height != width and min(height, width) <= _WIDEST_EDGE_LIST)
    ):
        # PyTorch Geometric has a column for each edge.
        return from_table(_table(array.T if height < width else array), options)[0]
    draft = Draft(options)
    sides = numbered_sides(draft, array.shape, int(source.head.startswith(b"MATLAB")), options)
    check_size(0, int(array.nnz if sparse.issparse(array) else np.count_nonzero(array)) // 2)
    matrix = sparse.csr_array(array.astype(np.float32) if array.dtype == np.float16 else array)
    if np.isnan((matrix := matrix.astype(float)).data).any():
        raise InputError("the matrix holds NaN. Write 0 where there is no edge.")
    add_matrix(draft, sides, matrix)
    return draft


def _table(array: Any) -> CellTable:
    def piece(start: int, step: int = 1) -> Rows:
        cells, lines = from_values(array[start::step][:BATCH_EDGES].tolist()).sample
        return Rows(cells, [start + (line - 1) * step + 1 for line in lines])

    check_size(0, len(array))
    if len(array) <= BATCH_EDGES:
        return CellTable(piece(0))
    starts = range(0, len(array), BATCH_EDGES)
    return CellTable(piece(0, len(starts)), lambda: map(piece, starts))


def _load(source: Unpacked, member: str | None) -> Any:
    try:
        if source.head.startswith(b"MATLAB"):
            return _checked(read_matrix(source.file, member))
        if source.suffix != ".npz":
            return _read_array(source.file)
        with zipfile.ZipFile(source.file) as archive:
            check_unpacked_size(sum(one.file_size for one in archive.infolist()))
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            if {"format", "shape", "data"} <= {*names}:
                return _checked(_read_sparse(source.file))
            with archive.open(f"{pick(names, member, 'arrays')}.npy") as file:
                return _read_array(file)
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in these libraries in many ways.
        if "pickle" in str(error):
            raise InputError(
                "it holds pickled objects, which could run code. Save an array of numbers, or use "
                "scipy.sparse.save_npz."
            ) from None
        raise InputError(f"it is not a whole array: {error!s:.200}. Save it again.") from None


def _read_array(file: IO[bytes]) -> Any:
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_sparse(file: IO[bytes]) -> Any:
    file.seek(0)
    return sparse.load_npz(file)


def _checked(array: Any) -> Any:
    """Return the array, after checking the size and the indices of a sparse one.

    SciPy trusts those indices, and wrong ones would crash it.
    """
    if sparse.issparse(array):
        check_size(max(array.shape), 0)
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)
    return array
