"""Two hosts in network namespaces, and a minute in which no packet passes between them."""

import time
from pathlib import Path

import pytest

from node_daemon.runtime.saving import SAVE_EVERY_S
from tests.support.fleets import COUNTING, SMALL, saved_count
from tests.support.lan import Lan
from tests.support.scenarios import write
from tests.support.tools import ROOT, wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]


def test_both_sides_of_a_cut_go_on_counting(srrw):
    def counts():
        """The latest count of each node that is online."""
        nodes = lan.srrw("a", "status")["nodes"]
        return [node["measurements"]["count"] for node in nodes if node["measurements"]]

    Path("mine.py").write_text((ROOT / "tests/support/handlers.py").read_text())
    # The host without the broker has only stays, so a trap there would take its tokens in time.
    tables = SMALL | COUNTING | {"traps": {"6": 0.1}, "corridor": {"low": 15, "high": 35}}
    tables["payload"] = tables["payload"] | {"handler": "mine:training"}
    with Lan("ab") as lan:
        assert srrw("deploy", write(**tables), "--hosts", lan.hosts_file()).code == 0
        lan.lay()
        lan.start_broker("a", is_own=False)
        for name in "ab":
            lan.start_nodes(name)
        wait_for(lambda: len(now := counts()) == 7 and min(now) > 200, 60)
        lan.cut("b")
        seen = []
        for _ in range(4):
            time.sleep(1.5 * SAVE_EVERY_S)
            seen.append([saved_count(name) for name in "ab"])
        lan.heal("b")
        print(seen)
        for side in zip(*seen, strict=True):
            assert sorted(set(side)) == list(side)
        wait_for(lambda: len(now := counts()) == 7 and min(now) > max(seen[-1]), 90)
