import functools
import gc
import json
import os
import sys
from collections import Counter
from typing import NamedTuple

import pytest
import typer.main
from hypothesis import settings

from broker_config.local import KINDS
from srrw.cli.main import main
from srrw.engines.simulator import sampler
from tests.support.brokers import running_broker
from tests.support.tools import require

# A failure names its input, and the working folder may be shared by the examples of one test.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
os.environ["SRRW_CERTIFICATES"] = "off"  # No test may lean on another, or write to the home folder.
# Typer would read every command's signature again for each call.
typer.main.get_command = functools.cache(typer.main.get_command)
COMPUTING_FOLDERS = {"design", "theory", "virtual"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        broker = item.callspec.params.get("broker_kind") if hasattr(item, "callspec") else None
        if broker == "nats" and item.get_closest_marker("nats_in_system_tests"):
            item.add_marker("system")
        if (sampled := item.get_closest_marker("sampled")) and not item.get_closest_marker(
            "system"
        ):
            if cases[item.function] % sampled.args[0]:
                item.add_marker("system")
            cases[item.function] += 1
        if item.path.parent.name in COMPUTING_FOLDERS:
            item.add_marker("computes")
        if item.path.parent.name == "system":  # They share a Debian, and this machine's network.
            item.add_marker(pytest.mark.xdist_group("root"))


def pytest_collection_finish():
    """Looking through all that has been imported for garbage took a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # A scenario's folder is added to it.


@pytest.fixture(autouse=True)
def _simulate_certificates_only_where_marked(request, monkeypatch):
    """It takes from a fraction of a second to many, and most tests are about something else."""
    if not request.node.get_closest_marker("full_certificates"):
        monkeypatch.setitem(sampler.DEFAULT_BUDGETS, "table", 0)
        monkeypatch.setitem(sampler.DEFAULT_BUDGETS, "compiled", 0)


@pytest.fixture(params=["mosquitto", "nats"])
def broker_kind(request):
    require(KINDS[request.param].find(), request.param)
    return request.param


@pytest.fixture
def broker(broker_kind, tmp_path):
    with running_broker(broker_kind, tmp_path) as started:
        yield started


@pytest.fixture
def any_broker(tmp_path):
    with running_broker(None, tmp_path) as started:
        yield started


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def srrw(capfd, monkeypatch):
    """The command line, in this process. Drawing takes time, so a report has to be asked for."""

    def call(*arguments):
        if arguments[0] in ("run", "simulate") and "--report" not in arguments:
            arguments = (*arguments, "--no-report")
        monkeypatch.setattr(sys, "argv", ["srrw", *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main()
        return Result(stopped.value.code or 0, *capfd.readouterr())

    return call
