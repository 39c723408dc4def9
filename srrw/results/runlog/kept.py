"""`payloads/`: the last payload of each token that is alive at the end of a run.

Nodes cannot know which tokens those are. They leave all that may be in a hidden folder, and the
ledger then picks from it.
"""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

PAYLOADS, OFFERED = "payloads", ".payloads"

LAG_S = 1.0
"""Free-running nodes offer the payloads of tokens that end from this long before the run does, on
top of the time that the monitor allows a slow network. A report may take that long."""


def open_offers(folder: Path) -> Path:
    (offers := folder.absolute() / OFFERED).mkdir()
    return offers


def pick_payloads(folder: Path, names: Mapping[int, str]) -> int:
    """Take the named offer for each token, and return how many of those no node has made."""
    (folder / PAYLOADS).mkdir(exist_ok=True)
    missing = len(names)
    for token, name in names.items():
        if (offer := folder / OFFERED / name).is_file():
            offer.replace(_path(folder, token))
            missing -= 1
    shutil.rmtree(folder / OFFERED)
    return missing


def write_payloads(folder: Path, payloads: Iterable[tuple[int, bytes]]) -> None:
    (folder / PAYLOADS).mkdir(exist_ok=True)
    for token, payload in payloads:
        _path(folder, token).write_bytes(payload)


def kept_payloads(folder: Path) -> dict[int, Path]:
    paths = (folder / PAYLOADS).glob("[!.]*.bin")
    return dict(sorted((int(path.stem), path) for path in paths if path.stem.isdecimal()))


def _path(folder: Path, token: int) -> Path:
    return folder / PAYLOADS / f"{token}.bin"
