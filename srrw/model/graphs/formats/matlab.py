"""MATLAB's files, by SciPy. A damaged one can crash its reader, so that runs as a child process."""

import io
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from srrw.errors import InputError
from srrw.model.graphs.archives import check_unpacked_size, pick


def read_matrix(file: IO[bytes], member: str | None) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "in.mat").open("wb") as copy:
            shutil.copyfileobj(file, copy)
        command = [sys.executable, "-P", "-m", __name__, folder, member or ""]
        child = subprocess.run(command, capture_output=True, text=True, check=False)
        if child.returncode:
            raise InputError(
                child.stdout.strip()
                or "it is not a whole MATLAB file up to version 7. Save it with -v7, or as CSV."
            )
        content = io.BytesIO(Path(folder, "out").read_bytes())
    return sparse.load_npz(content) if content.getvalue()[:2] == b"PK" else np.load(content)


def _matrices(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each matrix with its name, also from within structures, where SuiteSparse keeps it."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _matrices(f"{name}.{key}" if name else key, inner)
    elif getattr(value, "ndim", 0) == 2 and value.dtype.kind in "biuf":
        yield name, value


def _convert(folder: Path, member: str) -> None:
    from scipy.io import loadmat, whosmat

    shapes = (shape for _, shape, kind in whosmat(folder / "in.mat") if kind != "sparse")
    check_unpacked_size(sum(int(np.prod(shape, dtype=float)) for shape in shapes))
    matrices = dict(_matrices("", loadmat(folder / "in.mat", simplify_cells=True)))
    square = [name for name, one in matrices.items() if len({*one.shape}) == 1 or name == member]
    matrix = matrices[pick(square or list(matrices), member, "matrices")]
    with (folder / "out").open("wb") as file:
        if sparse.issparse(matrix):
            sparse.save_npz(file, matrix, compressed=False)
        else:
            np.save(file, matrix)


if __name__ == "__main__":
    try:
        _convert(Path(sys.argv[1]), sys.argv[2])
    except InputError as error:
        print(error)
        sys.exit(2)
