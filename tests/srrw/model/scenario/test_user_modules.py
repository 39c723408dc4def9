"""Several scenarios with modules of their own, in one process."""

import importlib
import sys
from pathlib import Path

import pytest

import srrw as api
from tests.support.scenarios import write

POLICY = """
from level import FORK

class Policy:
    def __init__(self, place, factor=1): pass
    def decide(self, arrival): return FORK, 0
"""


@pytest.fixture(autouse=True)
def _forget_modules():
    yield
    for name in ("mine", "level"):
        sys.modules.pop(name, None)


def scenario(folder, fork, **policy):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "mine.py").write_text(f"# {folder}{POLICY}")
    Path(folder, "level.py").write_text(f"FORK = {fork}")
    tables = {"steps": 4, "traps": {}, "corridor": {"low": 1, "high": 9}}
    return write(Path(folder, "s.toml"), policy={"name": "mine:Policy", **policy}, **tables)


def forks(path, **options):
    return api.simulate(path, **options).summary.forks


def test_each_scenario_runs_its_own_modules_and_keeps_them_in_its_folder():
    first, second = scenario("a", fork=0), scenario("b", fork=1)
    assert [forks(first), forks(second, out="out"), forks(first)] == [0, 15, 0]
    assert Path("out/mine.py").read_text() == Path("b/mine.py").read_text()


def test_an_edit_between_two_runs_counts():
    assert [forks(scenario("a", fork)) for fork in (0, 1, 0)] == [0, 15, 0]


def test_a_module_of_the_working_folder_does_not_stand_in_for_the_scenarios():
    scenario(".", fork=0)
    Path("mine.py").write_text(POLICY.replace("from level import FORK", "FORK = 0"))
    sys.path.insert(0, "")
    importlib.import_module("mine")
    assert forks(scenario("b", fork=1)) == 15


def test_an_installed_module_of_the_same_name_is_named():
    scenario("installed", fork=0)
    sys.path.append(str(Path("installed").absolute()))
    with pytest.raises(api.InputError, match=r"installed/mine\.py has the same name"):
        forks(scenario("b", fork=1))


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ({"nodes": {"30": {"facter": 2}}}, "[policy.nodes.30]"),
        ({"facter": 2, "nodes": {"1": {"factor": 2}}}, "[policy]"),
    ],
)
def test_a_mistyped_key_of_any_node_is_found_before_the_run(srrw, keys, table):
    result = srrw("simulate", scenario("a", fork=0, **keys))
    assert (result.code, table in result.err, Path("runs").exists()) == (2, True, False)
