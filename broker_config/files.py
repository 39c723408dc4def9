"""Writing a file so that neither a kill nor a full disk leaves only a part of it."""

import os
from pathlib import Path


class DamagedError(Exception):
    """A file cannot be used. The text says what to do."""


def write_whole(path: Path, content: bytes, mode: int = 0o644, draft_name: str = "") -> None:
    draft = path.with_name(draft_name or f".{path.name}.draft")
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
