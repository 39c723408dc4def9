"""Opening a file that may be compressed, or be one of several in an archive."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from srrw.errors import InputError, some

MAX_BYTES = 512 << 20
"""The limit on a file's size, both as stored and unpacked."""
MAX_LAYERS = 3

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file, mode="rb"),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_NO_GRAPH = re.compile(r"(?i)(^|/)(\.[^./]|__MACOSX/|readme|licen[cs]e|meta\.)|\.(html?|md|pdf)$")


class Unpacked(NamedTuple):
    file: IO[bytes]
    suffix: str
    """Of the innermost file's name. A workbook has `.xlsx` and NumPy's archive `.npz`."""

    @property
    def head(self) -> bytes:
        self.file.seek(0)
        head = self.file.read(4096)
        self.file.seek(0)
        return head


def unpack(path: Path, member: str | None, stack: ExitStack) -> Unpacked:
    """Open a file, and unpack it if it is compressed or in an archive.

    `stack` closes the files. What is unpacked goes to temporary ones, to spare the memory.
    """
    try:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not path.is_file():
            file = _copy(file, stack)
        elif path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES >> 20} MB.")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read it: {cause}. Check the path.") from None
    name = path.name
    try:
        for _ in range(MAX_LAYERS + 1):
            inner, name = _inside(Unpacked(file, ""), name, member)
            if inner is None:
                return Unpacked(file, PurePosixPath(name.lower()).suffix)
            with inner:
                file = _copy(inner, stack)
    except (*_DAMAGE, NotImplementedError, RuntimeError, UnicodeError) as error:
        raise InputError(f"it cannot be unpacked: {error}. Fetch the whole file again.") from None
    raise InputError(f"it is packed more than {MAX_LAYERS} times over. Unpack it.")


def pick(names: Sequence[str], member: str | None, what: str) -> str:
    """Return the name that the user means among the things in a file: `member`, or the only one."""
    if member is not None and member in names:
        return member
    if len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"it holds no {what}. Check that it is the right file.")
    raise InputError(f"it holds several {what}. Set graph.member to one of {some(names)}.")


def check_unpacked_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"it unpacks to more than {MAX_BYTES >> 20} MB, which is the limit.")


def _inside(
    outer: Unpacked, name: str, member: str | None
) -> tuple[IO[bytes] | BufferedIOBase | None, str]:
    head = outer.head
    for signature, opened in _COMPRESSIONS.items():
        if re.match(signature, head):
            return opened(outer.file), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    if head[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=outer.file)
        name = _graph_file([one.name for one in tar if one.isfile()], member)
        return tar.extractfile(name), name
    if not head.startswith(b"PK\x03\x04"):
        return None, name
    archive = zipfile.ZipFile(outer.file)
    names = [one.filename for one in archive.infolist() if not one.is_dir()]
    if any(one.startswith("xl/") for one in names):
        return None, "book.xlsx"
    if all(one.endswith(".npy") for one in names):
        return None, "arrays.npz"
    if {"mimetype", "[Content_Types].xml"} & {*names}:
        raise InputError("this is an office document, but not an xlsx workbook. Save it as CSV.")
    name = _graph_file(names, member)
    return archive.open(name), name


def _graph_file(names: list[str], member: str | None) -> str:
    likely = [name for name in names if name == member or not _NO_GRAPH.search(name)]
    return pick(likely or names, member, "files")


def _copy(source: IO[bytes] | BufferedIOBase, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=16 << 20))  # noqa: SIM115
    while piece := source.read(1 << 20):
        check_unpacked_size(copy.tell() + len(piece))
        copy.write(piece)
    return copy
