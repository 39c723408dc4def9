import subprocess
import sys
from pathlib import Path

import numba
import pytest

from srrw.engines.simulator.compiled.jit import jit


def test_compiling_is_announced_and_loading_from_the_cache_is_not():
    Path("tiny.py").write_text(
        "from srrw.engines.simulator.compiled.jit import jit\n"
        "@jit(entry=True)\n"
        "def double(number): return 2 * number\n"
        "double(1), double(1.0)\n"
    )
    command = [sys.executable, "tiny.py"]
    outputs = [subprocess.check_output(command, stderr=subprocess.STDOUT) for _ in range(2)]
    assert [output.count(b"compiling the simulator") for output in outputs] == [1, 0]


def tiny(number):
    return 2 * number


def fresh():
    """Gives `tiny` as a new process has it, with nothing compiled."""
    return jit(entry=True)(tiny)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert fresh()(21) == 42
    return tmp_path


def with_a_hole(content):
    """The file still unpickles, since only machine code is gone."""
    at = content.find(b"\x7fELF") + 64
    return content[:at] + bytes(32) + content[at + 32 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: bytes(len(content)),
        lambda content: content[::-1],
        with_a_hole,
    ],
    ids=["empty", "cut short", "zeros", "garbage", "hole"],
)
def test_a_damaged_cache_is_rebuilt(cache, suffix, damage):
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    first, second = fresh(), fresh()
    assert (first(21), second(21)) == (42, 42)
    assert [len(one.stats.cache_hits) for one in (first, second)] == [0, 1]


def test_a_rebuilt_index_does_not_serve_the_code_of_another_signature(cache):
    (index,), (data,) = cache.rglob("*.nbi"), cache.rglob("*.nbc")
    for_whole_numbers = data.read_bytes()
    index.write_bytes(b"")
    fresh()(0.25)
    data.write_bytes(for_whole_numbers)
    assert fresh()(0.25) == 0.5


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    (index,) = cache.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert fresh()(21) == 42
