import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.brokers import Outsider
from tests.support.scenarios import write
from tests.support.shell import debootstrap, sh
from tests.support.tools import wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]


def test_a_daemon_passes_tokens_on_64_bit_arm(installed, any_broker):
    scenario = write(
        graph={"edges": [[1, 2]]}, traps={"2": 0.1}, policy={"fork_age": 2}, timing={"slot_ms": 50}
    )
    sh(installed, "deploy", scenario, "--broker", any_broker.url, "--out", "out")
    bundle = Path("out/hosts/localhost").absolute()
    platforms = [f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_28")]
    arm = ["--python-version=3.11", *platforms, "--only-binary=:all:", "--no-compile"]
    sh(
        sys.executable,
        "-m",
        "pip",
        "install",
        *arm,
        "--target",
        "site",
        "-r",
        bundle / "requirements.txt",
    )
    assert list(Path("site/msgspec").glob("*aarch64*.so"))
    root = Path("arm").absolute()
    debootstrap(root, "--arch=arm64", "--download-only", "--include=python3")
    for package in root.glob("var/cache/apt/archives/*.deb"):
        sh("dpkg-deb", "--extract", package, root)
    command = [
        "qemu-aarch64-static",
        "-L",
        root,
        root / "usr/bin/python3.11",
        "-m",
        "node_daemon",
        bundle / "config",
    ]
    environment = {
        "PYTHONPATH": f"site:{bundle}/code",
        "PYTHONHOME": str(root / "usr"),
        "PATH": "/usr/bin",
    }
    with (
        Outsider(any_broker.port, "srrw/+/token/#") as outsider,
        subprocess.Popen(command, env=environment) as daemon,
    ):
        try:
            wait_for(
                lambda: (
                    len(outsider.bodies("token/1/2")) > 20
                    and len(outsider.bodies("token/2/1")) > 20
                ),
                120,
            )
        finally:
            daemon.kill()
