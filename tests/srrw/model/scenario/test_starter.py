import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest

from srrw.model.scenario.files import example_names, locate, parse
from srrw.model.scenario.starter import STARTER, json_schema
from tests.support.scenarios import DEMO
from tests.support.tools import ROOT


def test_init_writes_the_demo_and_never_overwrites(srrw):
    assert srrw("init", "--schema").code == 0
    assert srrw("certify", "scenario.toml", "--json").json == srrw("certify", "--json").json
    assert srrw("init").code == 2
    Path("all.toml").write_text(
        re.sub(
            r"(?m)^# (?=(warmup|start|nodes|slot_ms|recover|at|kind(?!s)|to)\w*[ .]|\[\[)",
            "",
            STARTER,
        )
    )
    assert len(srrw("simulate", "all.toml", "--json").json["recoveries"]) == 1


def test_the_starters_last_tables_are_valid_once_uncommented():
    rest, tables = STARTER.split("# [adversary]")
    scenario = parse(tomllib.loads(f"{rest}[adversary]{re.sub('(?m)^# ', '', tables)}"))
    assert (scenario.adversary.traps, scenario.stress.max_faults) == (1, 2)


def test_the_published_schema_is_current():
    def unordered(table):
        """Versions of msgspec list the options of a union in different orders."""
        return table | {"anyOf": sorted(table.get("anyOf", ()), key=json.dumps)}

    texts = (ROOT / "docs/scenario.schema.json").read_text(), json.dumps(json_schema())
    published, current = (json.loads(text, object_hook=unordered) for text in texts)
    assert published == current


def test_the_schema_takes_what_srrw_takes_and_catches_slips():
    schema = jsonschema.Draft202012Validator(json_schema())
    for name in example_names():
        schema.validate(tomllib.loads(locate(name).read_text()))
    schema.validate(
        DEMO | {"graph": {"generator": "cycle", "n": 5}, "policy": {"name": "my:Policy", "mine": 1}}
    )
    for slip in (
        {"stpes": 1},
        {"policy": {"fork_agee": 1}},
        {"traps": {"1": 2}},
        {"graph": {"file": "a", "n": 5}},
    ):
        assert not schema.is_valid(DEMO | slip)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_as_windows_saves_it(srrw, encoding):
    text = '[graph]\r\nedges\xa0= [["Zürich", "Oslo"]]\r\n[traps]\r\n"Zürich" = 0.1\r\n[policy]\r\n'
    Path("saved.txt").write_bytes(text.encode(encoding))
    assert srrw("certify", "saved.txt", "--json").json["stationary"] == {"Zürich": 0.5, "Oslo": 0.5}


@pytest.mark.parametrize("command", ["simulate", "run", "certify", "design", "sweep", "deploy"])
def test_a_bare_command_says_that_it_ignores_the_scenario_beside_it(srrw, command):
    hint, bad = f"srrw {command} scenario.toml", "--set=stpes=1"  # It stops the work early.
    assert hint not in srrw(command, bad).err
    srrw("init")
    result = srrw(command, bad)
    assert (hint in result.err, "error: demo: " in result.err) == (True, True)
    assert hint not in srrw(command, "demo", bad).err
