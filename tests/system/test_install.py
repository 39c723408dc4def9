import json
import shlex
import sys
from pathlib import Path

import pytest

from broker_config import mosquitto
from tests.support.shell import sh
from tests.support.tools import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]


def runs_without_mosquitto(srrw):
    Path("empty").mkdir()
    hide = f"mount --bind /dev/null {shlex.quote(mosquitto.find())} && " if mosquitto.find() else ""
    summary = json.loads(
        sh("unshare", "--mount", "sh", "-c", hide + 'exec "$0" run --json', srrw, cwd="empty")
    )
    return (summary["verdict"], summary["corridor"], summary["broker"]) == (
        "held",
        [22, 38],
        "nats",
    )


def test_a_wheel(installed):
    assert runs_without_mosquitto(installed)


def test_an_install_from_git():
    sh(sys.executable, "-m", "venv", "venv")
    sh("venv/bin/pip", "install", f"git+{ROOT.as_uri()}")
    assert runs_without_mosquitto(Path("venv/bin/srrw").absolute())
