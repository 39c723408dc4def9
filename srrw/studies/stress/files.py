"""The two files of a find."""

import os
from pathlib import Path

from srrw.errors import InputError
from srrw.studies.stress.search import Stress


def check_free(out: Path) -> None:
    """Refuse an `out` that cannot take the finds, before the search, which would else be lost."""
    for path in (out, _robust_path(out)):
        if os.path.lexists(path):
            raise InputError(
                f"{path} exists already, and srrw overwrites nothing. Give another --out."
            )
    if not out.parent.is_dir():
        raise InputError(f"there is no folder {out.parent}. Make it first.")


def write_finds(result: Stress, out: Path) -> list[Path]:
    """Write the finds that the result has, and return their paths."""
    texts = {out: result.scenario, _robust_path(out): result.robust and result.robust.scenario}
    for path, text in texts.items():
        if text:
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    return [path for path, text in texts.items() if text]


def _robust_path(out: Path) -> Path:
    return out.parent / f"{out.stem}-robust{out.suffix}"
