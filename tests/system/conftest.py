"""These tests install software for real, each into a root or a namespace of its own."""

import os
import shutil
import sys

import pytest

from tests.support.shell import debootstrap, sh
from tests.support.tools import ROOT, require


@pytest.fixture(autouse=True)
def _needs_root():
    require(os.geteuid() == 0, "a root account")


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """`srrw` from a built wheel, in an environment that knows nothing of the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    sh(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    sh(sys.executable, "-m", "venv", folder / "venv")
    sh(folder / "venv/bin/pip", "install", *folder.glob("*.whl"))
    return folder / "venv/bin/srrw"


@pytest.fixture(scope="session")
def debian(tmp_path_factory):
    """A minimal Debian that trusts the certificates which this machine trusts."""
    root = tmp_path_factory.mktemp("debian")
    debootstrap(root, "--include=ca-certificates")
    root.chmod(0o755)
    shutil.copy("/etc/ssl/certs/ca-certificates.crt", root / "etc/ssl/machine.pem")
    (root / "etc/pip.conf").write_text("[global]\ncert = /etc/ssl/machine.pem\n")
    yield root
    shutil.rmtree(root)
