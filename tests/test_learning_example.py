"""The learning example, run as the manual says."""

import csv
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.tools import ROOT

EXAMPLE = ROOT / "examples/learning"
LAST_STEP = "599"
WATCHED = """
import os, sys, types
sys.path.insert(0, sys.argv[1])
import digits

def watch(event, arguments):
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if is_write or event.startswith(("socket.", "subprocess.")):
        print(event)

sys.addaudithook(watch)
train = digits.learner("3", shards=20, learning_rate=0.02, batch=16, test_every=1, merge=0.1)
visit = {"payload": b"", "previous": digits.untrained(), "token": 1, "number": 0}
train(types.SimpleNamespace(**visit, record=lambda **_: print("recorded")))
open(os.devnull, "w").close()
"""

pytestmark = pytest.mark.system


@pytest.mark.computes
def test_the_kept_models_score_what_the_curve_says():
    pytest.importorskip("sklearn")
    subprocess.run([sys.executable, EXAMPLE / "compare.py", "out", "--seeds", "1"], check=True)
    accuracy = runpy.run_path(str(EXAMPLE / "digits.py"))["accuracy"]
    kept = {path.stem: accuracy(path.read_bytes()) for path in Path("out/credit-1").rglob("*.bin")}
    with Path("out/credit-1/measurements.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["step"] == LAST_STEP]
    curve = {row["token"]: float(row["value"]) for row in rows}

    # A token that was forked in the last step has its parent's model, and no row of its own.
    assert set(kept.values()) <= set(curve.values())
    measured = kept.keys() & curve.keys()
    assert measured
    assert all(kept[token] == curve[token] for token in measured)
    # A node has at most four of the ten classes, so a model that stayed put would be under half.
    assert min(kept.values()) > 0.5
    assert not list(Path("out/none-1").rglob("*.bin"))
    for axis in ("step", "bytes"):
        assert Path(f"out/comparison-1-accuracy-by-{axis}.pdf").is_file()


def test_the_handler_writes_no_file_and_opens_no_connection():
    pytest.importorskip("sklearn")
    said = subprocess.check_output([sys.executable, "-B", "-c", WATCHED, EXAMPLE], text=True)
    assert said.split() == ["recorded", "open"], "the one `open` is the watcher's own"
