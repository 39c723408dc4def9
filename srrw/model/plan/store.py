"""Certificates on disk, each under a digest of all that it depends on.

A file that is missing or damaged, or a folder that cannot be written, only costs the work again.
"""

import contextlib
import functools
import hashlib
import os
import platform
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import scipy

import controller_policies
import node_daemon
from srrw.model.faults.kinds import Shock
from srrw.model.plan.certificate import Certificate
from srrw.model.plan.certified_scenario import DEFAULT_MAX_POPULATION
from srrw.model.scenario.code.user_code import code_digest
from srrw.model.scenario.model import Model

VARIABLE, OFF, SUFFIX = "SRRW_CERTIFICATES", "off", ".certificate"
MAX_FILES, MAX_BYTES = 2000, 200 << 20

_SEAL_BYTES = hashlib.sha256().digest_size


class Entry:
    """This is the place of one certificate, with the faults left out, in the store."""

    def __init__(self, model: Model, *settings: object) -> None:
        """Name the entry. `settings` are all else that the certificate depends on."""
        folder = _folder()
        self._path = folder / f"{_key(model, settings)}{SUFFIX}" if folder else None

    def read(self) -> Certificate | None:
        with contextlib.suppress(OSError, msgspec.DecodeError):
            if self._path and (stored := self._path.read_bytes()):
                content = stored[_SEAL_BYTES:]
                if stored[:_SEAL_BYTES] == _seal(self._path, content):
                    with contextlib.suppress(OSError):
                        os.utime(self._path)
                    return msgspec.msgpack.decode(content, type=Certificate)
        return None

    def write(self, certificate: Certificate) -> None:
        if self._path is None:
            return
        content, folder = msgspec.msgpack.encode(certificate), self._path.parent
        # A whole number in a float's place would be read as a float, and then printed otherwise.
        if msgspec.msgpack.encode(msgspec.msgpack.decode(content, type=Certificate)) != content:
            return
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=folder, suffix=SUFFIX, delete=False) as draft:
                draft.write(_seal(self._path, content) + content)
            Path(draft.name).replace(self._path)
            _trim(folder)


def _folder() -> Path | None:
    if given := os.environ.get(VARIABLE):
        return None if given == OFF else Path(given)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "srrw")
    except RuntimeError:  # The user has no home.
        return None


def _key(model: Model, settings: tuple[object, ...]) -> str:
    """Return the digest. Of the faults, only shocks count that may raise the population's cap."""
    scenario, calm = model.scenario, model.changed(faults=(), payload=None)
    targets = scenario.shock_targets
    if not scenario.tokens.max_population:
        targets = [one for one in targets if 2 * one > DEFAULT_MAX_POPULATION]
    added = (one.by or 0 for one in scenario.faults if isinstance(one, Shock))
    shocks = max([0, *targets]), max([0, *added])
    parts = calm.self_contained(), model.graph.notes, shocks, code_digest(calm), settings
    return hashlib.sha256(_software() + msgspec.msgpack.encode(parts)).hexdigest()


@functools.cache
def _software() -> bytes:
    """Return a digest of our source, which a version number would not tell from an edited one."""
    roots = [Path(str(one.__file__)).parent for one in (controller_policies, node_daemon)]
    digest = hashlib.sha256()
    for root in (*roots, Path(__file__).parents[2]):
        for path in sorted(root.rglob("*.py")):
            digest.update(path.read_bytes())
    around = platform.machine(), platform.python_version(), np.__version__, scipy.__version__
    return digest.digest() + repr(around).encode()


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(folder: Path) -> None:
    """Delete the certificates that were used longest ago, until the rest are within the limits."""
    files, total = [(path.stat(), path) for path in folder.glob(f"*{SUFFIX}")], 0
    for count, (status, path) in enumerate(sorted(files, key=lambda one: -one[0].st_mtime), 1):
        total += status.st_size
        if count > MAX_FILES or total > MAX_BYTES:
            path.unlink(missing_ok=True)
