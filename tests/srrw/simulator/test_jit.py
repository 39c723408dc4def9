import subprocess
import sys
from pathlib import Path


def test_compiling_is_announced_and_loading_from_the_cache_is_not():
    Path("tiny.py").write_text(
        "from srrw.simulator.compiled.jit import jit\n"
        "@jit(entry=True)\n"
        "def double(number): return 2 * number\n"
        "double(1), double(1.0)\n"
    )
    command = [sys.executable, "tiny.py"]
    outputs = [subprocess.check_output(command, stderr=subprocess.STDOUT) for _ in range(2)]
    assert [output.count(b"compiling the simulator") for output in outputs] == [1, 0]
