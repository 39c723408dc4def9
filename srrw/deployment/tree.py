"""A folder of generated files that can be written again without harm to anything else in it.

The new files are first written aside, with their manifest last, and then renamed. So a full disk
changes nothing, and the next call finishes what a kill has cut short.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from broker_config.files import write_whole
from node_daemon.config import RunName
from node_daemon.errors import DECODE_ERRORS
from srrw.deployment.hosts import Layout
from srrw.deployment.settings import Settings
from srrw.errors import InputError
from srrw.results.runlog.folder import as_json, make_folder

MANIFEST_NAME, _DRAFTS = "deployment.json", ".drafts"

Files = dict[str, bytes]
"""Contents by relative path."""


class Deployed(Struct, frozen=True):
    """All that is needed to write a deployment's bundles again."""

    scenario: str
    settings: Settings
    layout: Layout
    corridor_from: dict[str, float] | None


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
    before: Deployed | None = None
    """What the folder held before its scenario changed, and the hosts may still run."""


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
    if (manifest := _checked_manifest(folder)) is None:
        make_folder(folder, "deployment")
        write_whole(folder / MANIFEST_NAME, as_json(manifest := Manifest(run=new_run)))
    manifest = _put_drafts_in_place(folder, manifest)
    for name, digest in manifest.files.items():
        file = folder / name
        if file.exists() and file.stat().st_size and _digest(file.read_bytes()) != digest:
            raise InputError(
                f"{file} has been edited, and deploying would undo that. Move it away."
            )
    return manifest


def write_tree(folder: Path, new: Manifest, files: Files) -> Manifest:
    """Replace the files of an opened tree, and return the new manifest, which lists them."""
    earlier = read_manifest(folder) or new
    changed = {
        name: content
        for name, content in files.items()
        if not (folder / name).exists() or (folder / name).read_bytes() != content
    }
    for name in changed.keys() - earlier.files.keys():
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} is not from `srrw deploy`, which would replace it. Move it away."
            )
    new = replace(new, files={name: _digest(content) for name, content in files.items()})
    try:
        for name, content in changed.items():
            for path in (folder / name, draft := folder / _DRAFTS / name):
                path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch({".key": 0o600, ".rules": 0o600, ".sh": 0o755}.get(draft.suffix, 0o644))
            draft.write_bytes(content)
        (folder / _DRAFTS).mkdir(exist_ok=True)
        write_whole(folder / _DRAFTS / MANIFEST_NAME, as_json(new))
    except OSError:
        shutil.rmtree(folder / _DRAFTS, ignore_errors=True)
        raise
    return _put_drafts_in_place(folder, earlier)


def _checked_manifest(folder: Path) -> Manifest | None:
    manifest, root = read_manifest(folder), folder.resolve()
    for name in manifest.files if manifest else ():
        if not (folder / name).resolve().is_relative_to(root):
            raise InputError(
                f"{folder / MANIFEST_NAME} names {name}, which is outside it. Give another --out."
            )
    return manifest


def _put_drafts_in_place(folder: Path, earlier: Manifest) -> Manifest:
    """Use the drafts if they are complete, and return the manifest that is then in force."""
    drafts = folder / _DRAFTS
    if new := _checked_manifest(drafts):
        for name in new.files:
            with contextlib.suppress(FileNotFoundError):  # It is unchanged, or in place already.
                (drafts / name).replace(folder / name)
        for name in earlier.files.keys() - new.files.keys():
            (folder / name).unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # The folder is not empty, so it stays.
                os.removedirs((folder / name).parent)
        (drafts / MANIFEST_NAME).replace(folder / MANIFEST_NAME)
    shutil.rmtree(drafts, ignore_errors=True)
    return new or earlier


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
