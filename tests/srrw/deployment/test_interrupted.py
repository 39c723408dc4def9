"""`srrw deploy` on a disk that fills up, and when it is killed."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import pytest

from tests.support.fleets import SMALL
from tests.support.scenarios import write
from tests.support.shell import sh
from tests.support.tools import require


def bundles(folder="deployment"):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path): path.read_bytes() for path in paths if "authority" not in path.parts}


@pytest.mark.sampled(4)
@pytest.mark.parametrize("call", [1, 3, 8, 20])
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_second_deploy_that_is_cut_short_can_be_repeated(srrw, monkeypatch, failure, call):
    def fail_once(*arguments):
        if next(calls) == call:
            raise failure
        return real(*arguments)

    srrw("deploy", write(**SMALL))
    calls, real, again = itertools.count(1), os.replace, ("--set=policy.fork_age=3", "--rotate=1")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail_once)
        assert srrw("deploy", *again).code != 0
    assert srrw("deploy", *again).code == 0
    done = bundles()
    assert (srrw("deploy", "--json").json["roll_out"], bundles()) == ([], done)
    assert not [name for name in done if ".draft" in name]


def test_an_empty_key_and_an_empty_file_from_a_full_disk_are_made_again(srrw):
    srrw("deploy", write(**SMALL))
    Path("deployment/authority/node-1.pem").unlink()
    for name in ("authority/node-1.key", "monitor/install.sh"):
        Path("deployment", name).write_bytes(b"")
    assert srrw("deploy").code == 0
    assert all(
        map(
            bundles().get,
            ("deployment/hosts/localhost/config/node-1.key", "deployment/monitor/install.sh"),
        )
    )


@pytest.mark.system
@pytest.mark.parametrize("kilobytes", [4, 8, 40, 84, 1000])
def test_a_full_disk_is_named_and_a_retry_works(srrw, kilobytes):
    require(os.geteuid() == 0, "a root account")
    Path("disk").mkdir()
    sh("mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs", "disk")
    try:
        full = srrw("deploy", write(**SMALL), "--out=disk/out")
        sh("mount", "-o", "remount,size=64m", "disk")
        assert srrw("deploy", write(**SMALL), "--out=disk/out").code == 0
        shutil.copytree("disk/out", "deployment")
    finally:
        sh("umount", "disk")
    assert (full.code, "No space left on device: disk/out" in full.err) == (3, True)
    assert srrw("deploy", "--json").json["roll_out"] == []
