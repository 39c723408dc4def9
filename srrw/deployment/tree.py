"""A folder of generated files that can be written again without harm to anything else in it."""

import contextlib
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from node_daemon.config import RunName
from node_daemon.errors import DECODE_ERRORS
from srrw.deployment.hosts import Layout
from srrw.deployment.settings import Settings
from srrw.errors import InputError
from srrw.results.runlog.folder import as_json, make_folder

MANIFEST_NAME = "deployment.json"

Files = dict[str, bytes]
"""Contents by relative path."""


class Manifest(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    run: RunName
    files: dict[str, str] = {}
    """The digest of each generated file."""
    settings: Settings | None = None
    layout: Layout | None = None
    """With each node placed. Version 0.1 wrote neither of these two."""
    corridor_from: dict[str, float] | None = None
    """If the corridor was worked out, the scenario's keys for that, which may be none."""


def below(folder: str, files: Mapping[str, bytes]) -> Files:
    return {f"{folder}/{name}": content for name, content in files.items()}


def read_manifest(folder: Path) -> Manifest | None:
    path = folder / MANIFEST_NAME
    try:
        return msgspec.json.decode(path.read_bytes(), type=Manifest) if path.is_file() else None
    except DECODE_ERRORS as error:
        raise InputError(
            f"{path} is damaged: {error}. Restore it, or give another --out."
        ) from None


def open_tree(folder: Path, new_run: str) -> Manifest:
    """Return the manifest of the folder's earlier deployment, or else of a new and empty one."""
    path = folder / MANIFEST_NAME
    if (manifest := read_manifest(folder)) is None:
        make_folder(folder, "deployment")
        path.write_bytes(as_json(manifest := Manifest(run=new_run)))
    for name, digest in manifest.files.items():
        file = folder / name
        if not file.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{path} names {name}, which is outside it. Give another --out.")
        if file.exists() and _digest(file.read_bytes()) != digest:
            raise InputError(
                f"{file} has been edited, and deploying would undo that. Move it away."
            )
    return manifest


def write_tree(folder: Path, earlier: Manifest, new: Manifest, files: Files) -> Manifest:
    """Replace the earlier files with these, and return the new manifest, which lists them."""
    for name in files.keys() - earlier.files.keys():
        if (folder / name).exists() and (folder / name).read_bytes() != files[name]:
            raise InputError(
                f"{folder / name} is not from `srrw deploy`, which would replace it. Move it away."
            )
    for name in earlier.files:
        (folder / name).unlink(missing_ok=True)
    for name in earlier.files.keys() - files.keys():
        with contextlib.suppress(OSError):  # The folder is not empty, so it stays.
            os.removedirs((folder / name).parent)
    new = replace(new, files={name: _digest(content) for name, content in files.items()})
    (folder / MANIFEST_NAME).write_bytes(as_json(new))
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        mode = {".key": 0o600, ".rules": 0o600, ".sh": 0o755}.get(path.suffix, 0o644)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(content)
    return new


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
