"""The earlier files of a rotated log: compressing them, and deleting the oldest."""

import gzip
import os
import shutil
from pathlib import Path

from srrw.results.runlog.log import log_files

MAX_FILES = 8
"""More would fit, but a monitor reads them all when it stops."""

DRAFT_NAME = ".archive.draft"


def tidy(folder: Path, most_bytes: int) -> None:
    """Compress the log's earlier files, and keep only the newest that fit in `most_bytes`.

    The last file is left alone.
    """
    *earlier, _ = log_files(folder)
    for age, path in enumerate(reversed(earlier), start=1):
        if age < MAX_FILES and most_bytes > 0:
            most_bytes -= _compressed(path).stat().st_size
        if age >= MAX_FILES or most_bytes <= 0:
            for one in _both_forms(path):
                one.unlink(missing_ok=True)


def _both_forms(path: Path) -> tuple[Path, Path]:
    name = path.name.removesuffix(".gz")
    return path.with_name(name), path.with_name(f"{name}.gz")


def _compressed(path: Path) -> Path:
    """Compress a file, and return its path. With no room for a second copy, leave it as it is."""
    plain, packed = _both_forms(path)
    if path == plain:
        draft = path.with_name(DRAFT_NAME)
        try:
            with plain.open("rb") as source, draft.open("wb") as file:
                with gzip.GzipFile(plain.name, "wb", 6, file) as target:
                    shutil.copyfileobj(source, target)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(packed)
        except OSError:
            draft.unlink(missing_ok=True)
            return plain
    plain.unlink(missing_ok=True)
    return packed
