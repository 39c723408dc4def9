import os
import pty
import subprocess
import sys

import pytest

from srrw.results.analysis.downsampling import DownsampledPath
from srrw.results.ledger.steps import StepTotals
from srrw.views.report.text_plot import plot
from tests.support.scenarios import write


@pytest.mark.system
def test_the_demo_holds_and_piped_output_has_no_control_codes():
    done = subprocess.run(
        [sys.executable, "-m", "srrw", "run"], capture_output=True, text=True, check=True
    )
    assert "[22, 38], certified" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("held: ")
    assert (done.stdout + done.stderr).replace("\n", "").isprintable()


@pytest.mark.system
def test_a_terminal_sees_the_live_population():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "srrw", "run", "--steps", "400", "--budget=0", "--no-report"]
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal:  # noqa: PTH123
            while b"held" not in shown:
                shown += terminal.read(4096)
    assert b" tokens" in shown


def test_control_codes_in_names_stay_text(srrw):
    assert "\x1b" not in srrw("certify", write(traps={"\x1b[2J": 0.5})).err


def test_help_loads_no_numerics():
    code = "import sys, srrw.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "scipy", "networkx", "matplotlib", "numba"} & set(loaded)


def test_the_plot_keeps_a_single_spike_in_a_long_run():
    path = DownsampledPath()
    for step in range(50_000):
        path.add(StepTotals(step, population=110 if step == 25_000 else 50))
    lines = plot(path, (40, 60), 45, ascii_only=True)
    assert (lines[0][:5], lines[0].count("#")) == ("110 +", 1)
    assert lines[6] == "    |" + "#" * 40
    assert len(path.columns) <= 2000
