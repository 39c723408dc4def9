"""A stored certificate is used only where working it out again would give the same."""

from pathlib import Path

import pytest

from srrw.model.plan import store
from srrw.results.runlog.folder import as_json
from srrw.studies.certification.certify import certify
from tests.support.processes import outcome, started
from tests.support.scenarios import HYSTERESIS, model, write

CORRIDOR = {"low": 3, "high": 30, "budget": 3e6}
SHOCK = {"kind": "shock", "at": 50, "to": 2}


@pytest.fixture(autouse=True)
def _store(monkeypatch):
    monkeypatch.setenv(store.VARIABLE, "store")


def certified(**tables):
    """The certificate with the terms of a run, and whether anything was simulated for them."""
    spent = []
    result = certify(model(**{"corridor": CORRIDOR} | tables), lambda done, of: spent.append(done))
    return as_json([result.certificate, result.spec, result.waiting_slots]), bool(spent)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "tables",
    [
        {"corridor": {"budget": 3e7}, "timing": {"mode": "free"}},
        {"policy": HYSTERESIS},
        {},
        {"policy": {"name": "credit", "guard": True}},
    ],
)
def test_other_faults_get_the_stored_certificate_with_the_same_bytes(monkeypatch, tables):
    certified(**tables)
    stored = certified(faults=[SHOCK], **tables)
    monkeypatch.setenv(store.VARIABLE, store.OFF)
    assert (stored[0], not stored[1]) == certified(faults=[SHOCK], **tables)
    assert not stored[1]


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "change",
    [
        {"faults": [SHOCK | {"to": 9000}]},
        {"seed": 2},
        {"traps": {"51": 0.5, "52": 0.51}},
        {"graph": {"generator": "modular52", "laziness": 0.4}},
        {"policy": {"fork_age": 11}},
        {"corridor": CORRIDOR | {"budget": 4e6}},
    ],
)
def test_what_may_change_a_certificate_changes_its_key(change):
    certified()
    assert certified(**change)[1]


def test_damage_a_folder_that_cannot_be_and_a_full_store_are_harmless(monkeypatch):
    first = certified()
    (path,) = Path("store").iterdir()
    path.write_bytes(path.read_bytes()[:-9] + b"\0" * 9)
    assert certified() == first
    monkeypatch.setattr(store, "MAX_FILES", 1)
    Path("store/mine").touch()
    certified(seed=2)
    assert (path.exists(), len([*Path("store").iterdir()])) == (False, 2)
    monkeypatch.setenv(store.VARIABLE, "store/mine/below")
    assert certified() == first


@pytest.mark.system
def test_commands_share_the_store_and_notice_a_change_to_a_users_code():
    def certificates(chance):
        decide = f"def decide(self, arrival): return {chance} * (arrival.age > 11), 0"
        Path("mine.py").write_text(f"class Mine:\n def __init__(self, place): pass\n {decide}\n")
        command = "srrw", "certify", "scenario.toml", "--json"
        with started(*command) as one, started(*command) as other:
            return outcome(one), outcome(other)

    write(policy={"name": "mine:Mine"}, corridor=CORRIDOR | {"budget": 3e5})
    (first, twin), (changed, _) = certificates(0.2), certificates(0.05)
    assert first == twin != changed
    assert len([*Path("store").iterdir()]) == 2
