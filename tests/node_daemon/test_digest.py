import datetime
from pathlib import Path

import msgspec
import pytest

from node_daemon.config import BrokerAccess, NodeConfig, read_config
from node_daemon.digest import rules_digest
from srrw.model.plan.certified_scenario import digest_of
from srrw.model.scenario.files import Source, to_toml
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import HYSTERESIS, model
from tests.support.tools import ROOT

FREE = {"mode": "free", "slot_ms": 50}
CORRIDOR = {"low": 20, "high": 40, "budget": 0}
PAYLOAD = {"handler": "a:b", "since": datetime.date(2020, 1, 1), "sizes": [1, 2.5]}


def announced(config):
    return rules_digest(config.rules, config.timing, config.payload)


def test_the_digest_of_a_stored_config_never_changes():
    assert announced(read_config(ROOT / "tests/compatibility/v1/node.json")) == "921250b3bbba"


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"policy": HYSTERESIS},
        {"policy": {"name": "credit"}},
        {"policy": {"name": "conserve"}},
        {"policy": {"name": "census"}},
        {"policy": {"name": "create_if_late"}},
        {"policy": {"nodes": {"3": {"fork_age": 4}}}},
        {"tokens": {"regenerate": False}, "timing": FREE | {"pace": "clock"}},
        {"payload": PAYLOAD},
    ],
    ids=str,
)
def test_a_node_announces_what_the_stored_scenario_expects(tables):
    certified = by_theory_alone(model(**{"timing": FREE, "corridor": CORRIDOR} | tables))
    Path("stored.toml").write_text(to_toml(certified.resolved_scenario()))
    stored = Source.read("stored.toml").model()
    for node in stored.graph.names:
        config = certified.node_config(node, BrokerAccess(("mqtt://a",), "r"), allow_faults=False)
        sent = msgspec.json.decode(msgspec.json.encode(config), type=NodeConfig)
        assert announced(sent) == digest_of(stored, node)


@pytest.mark.parametrize(
    ("tables", "matters"),
    [
        ({"seed": 5, "steps": 7, "tokens": {"initial": 3}}, False),
        ({"policy": {"fork_age": 13}}, True),
        ({"traps": {"1": 0.1}}, True),
        ({"graph": {"generator": "modular52", "laziness": 0.4}}, True),
        ({"timing": FREE | {"slot_ms": 60}}, True),
        ({"timing": FREE | {"pace": "clock"}}, True),
        ({"tokens": {"regenerate": False}}, True),
        ({"payload": PAYLOAD}, True),
    ],
    ids=str,
)
def test_the_digest_follows_what_decides_a_visit(tables, matters):
    changed = model(**{"timing": FREE} | tables)
    assert (digest_of(changed, "1") != digest_of(model(timing=FREE), "1")) == matters
