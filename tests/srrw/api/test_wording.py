"""What the API says: advice in keywords, and users' text as it was given."""

import warnings
from pathlib import Path

import networkx as nx
import pytest
from msgspec.structs import replace

import srrw
from srrw.api import errors
from tests.support.scenarios import write

GRAPH = nx.cycle_graph(4)
KEYS = {"steps": 5, "budget": 0, "corridor": (1, 9)}
THEIRS = (
    "the same command --set a.b=c `srrw run` with --json --budget 10 --broker --jobs --out --runs "
    "--scheduler --seed --share --steps --vary --ignore-faults --with-faults. Give another --out"
)


def test_a_path_stays_while_the_advice_beside_it_names_a_keyword():
    Path(THEIRS, "inner").mkdir(parents=True)
    with pytest.raises(srrw.InputError) as raised:
        srrw.simulate(GRAPH, out=THEIRS)
    assert str(raised.value) == (
        f"{THEIRS} exists already, and srrw overwrites nothing. Give another `out`."
    )


def test_a_file_that_the_scenario_names_stays():
    with pytest.raises(srrw.InputError, match=r"the same command\.csv"):
        srrw.simulate(write(graph={"file": "the same command.csv"}))


class Failing:
    def __init__(self, place):
        pass

    def decide(self, arrival):
        raise ValueError("try the same command with --json, or --seed 2")


def test_the_message_of_a_users_exception_stays():
    run = srrw.simulate(GRAPH, policy=Failing, **KEYS)
    (row,) = srrw.sweep(GRAPH, policy=Failing, runs=1, jobs=1, **KEYS).rows
    for text in (str(run), run.summary._repr_html_(), row["error"]):
        assert "try the same command with --json, or --seed 2" in text


def test_notes_and_facts_keep_names_and_reword_advice():
    summary = srrw.simulate(GRAPH, policy="wac", **KEYS).summary
    ours = "this run ignored --seed, which only `srrw simulate` obeys, in free mode"
    text = str(replace(summary, notes=[THEIRS, ours], missing_nodes=["--out"]))
    assert (THEIRS in text, "'--out'" in text) == (True, True)
    assert "this run ignored --seed, which only `srrw.simulate` obeys" in text


def test_a_certificate_names_the_budget_as_a_keyword():
    certificate = srrw.certify(GRAPH, policy="credit", **KEYS)
    assert certificate.warnings[-1].endswith("Raise `budget`")


@pytest.mark.parametrize(
    ("flag", "keyword"),
    [
        ("--ignore-faults", "`ignore_faults=True`"),
        ("--with-faults", "`with_faults=True`"),
        ("`srrw certify --with-faults`", "`srrw.certify(with_faults=True)`"),
    ],
)
def test_a_new_message_needs_no_entry_anywhere(monkeypatch, flag, keyword):
    Path("srrw/api").mkdir(parents=True)
    Path("srrw/new.py").write_text(f'reason = f"{{node}} is down; see {flag} for " "more."')
    monkeypatch.setattr(errors, "__file__", str(Path("srrw/api/errors.py").absolute()))
    monkeypatch.setattr(errors, "_own_messages", errors._own_messages.__wrapped__)
    reworded = errors.in_keywords(f"{flag} is down; see {flag} for more")
    assert reworded == f"{flag} is down; see {keyword} for more"


@pytest.mark.parametrize("source", [GRAPH, "modular52"])
def test_a_bare_graph_with_a_corridor_warns_that_no_policy_is_designed(source):
    with pytest.warns(UserWarning, match=r"uses `wac`.*srrw\.design") as caught:
        run = srrw.simulate(source, **KEYS)
    assert (run.summary.policy["name"], caught[0].filename) == ("wac", __file__)


def test_nothing_else_warns_of_that(monkeypatch):
    monkeypatch.setattr("srrw.studies.design.search.design", lambda *arguments: 1 / 0)
    with warnings.catch_warnings(action="error"):
        srrw.simulate(GRAPH, policy="wac", **KEYS)
        srrw.simulate("demo", **KEYS)
        srrw.simulate("modular52", traps={51: 0.5}, steps=5)
        srrw.sweep(GRAPH, vary={"policy": ["wac"]}, runs=1, jobs=1, **KEYS)
        with pytest.raises(ZeroDivisionError):
            srrw.design(GRAPH, **KEYS)


def test_a_certificates_reasons_name_keywords_and_not_flags():
    [reason] = srrw.certify("demo", policy="credit", corridor=(20, 40), budget=0).reasons
    assert reason.endswith("Raise `budget`")
