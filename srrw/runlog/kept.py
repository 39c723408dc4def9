"""`payloads/`: the last payload of each token that is alive at the end of a run.

Nodes cannot know which tokens those are. They leave all that may be in a hidden folder, and the
ledger then picks from it.
"""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

PAYLOADS, OFFERED = "payloads", ".payloads"


def open_offers(folder: Path) -> Path:
    (offers := folder.absolute() / OFFERED).mkdir()
    return offers


def pick_payloads(folder: Path, names: Mapping[int, str]) -> None:
    """`names` has the offer to take for each token. One that no node has made is left out."""
    (folder / PAYLOADS).mkdir(exist_ok=True)
    for token, name in names.items():
        if (offer := folder / OFFERED / name).is_file():
            offer.replace(_path(folder, token))
    shutil.rmtree(folder / OFFERED)


def write_payloads(folder: Path, payloads: Iterable[tuple[int, bytes]]) -> None:
    (folder / PAYLOADS).mkdir(exist_ok=True)
    for token, payload in payloads:
        _path(folder, token).write_bytes(payload)


def kept_payloads(folder: Path) -> dict[int, Path]:
    paths = (folder / PAYLOADS).glob("*.bin")
    return dict(sorted((int(path.stem), path) for path in paths if path.stem.isdecimal()))


def _path(folder: Path, token: int) -> Path:
    return folder / PAYLOADS / f"{token}.bin"
