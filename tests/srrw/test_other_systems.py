"""File systems without locks or room, and platforms without Unix's modules."""

import errno
import fcntl
import resource
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import started
from tests.support.tools import ROOT

SWEEP = ("sweep", "demo", "--steps=20", "--runs=30", "--jobs=1", "--budget=0", "--out=out")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
@pytest.mark.sampled(2)
def test_a_sweep_needs_no_locks(srrw, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert srrw(*SWEEP).code == 0
    assert len(Path("out/results.csv").read_text().splitlines()) == 31


@pytest.mark.system
@pytest.mark.parametrize(
    "command", [SWEEP, ("simulate", "--steps=9999", "--budget=0", "--out=out")]
)
def test_a_full_quota_is_named_with_its_path(command):
    def confine():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000 if "simulate" in command else 2000,) * 2)

    with started("srrw", *command, preexec_fn=confine) as process:
        assert "File too large: out" in process.communicate(timeout=60)[1]


@pytest.mark.system
def test_the_api_simulates_without_the_modules_that_only_unix_has():
    hidden = "dict.fromkeys(['fcntl', 'resource', 'termios', 'pwd', 'grp'])"
    program = f"import sys; sys.modules.update({hidden}); import srrw; "
    program += "print(srrw.simulate('demo', steps=50, corridor={'budget': 0}).summary.steps)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "50\n"


def test_the_demo_prefers_wheels_to_building_a_newer_version():
    plan = ["make", "--dry-run", "--always-make", "-C", ROOT, "demo"]
    (install,) = (line for line in subprocess.check_output(plan).splitlines() if b"pip" in line)
    assert b"--prefer-binary" in install
