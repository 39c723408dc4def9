"""The manual's commands, scenarios, Python and links, as they stand."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

import srrw as api
from srrw.cli.main import app
from srrw.deployment.hosts import read_hosts, with_nodes_placed
from srrw.model.scenario.files import Source
from tests.support.scenarios import DEMO, model
from tests.support.tools import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMANDS = typer.main.get_command(app).commands


def blocks(page, language):
    found = re.findall(rf"(?ms)^( *)```{language}\n(.*?)^\1```", PAGES[page].read_text())
    return [re.sub(rf"(?m)^{indent}", "", text) for indent, text in found]


def pages_with(language):
    """The fleet's tutorial builds on its own files, so test_fleet_tutorial.py runs that."""
    return [page for page in PAGES if blocks(page, language) and page != "fleet.md"]


@pytest.mark.full_certificates
@pytest.mark.parametrize("page", pages_with("sh"))
@pytest.mark.system
def test_the_commands_succeed(srrw, page):
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "srrw":
            result = srrw(*arguments)
            assert result.code == line.endswith("exits with 1"), (line, result.err)
        else:
            subprocess.run(["sh", "-c", line], check=True)


@pytest.mark.parametrize("page", pages_with("text"))
def test_commands_that_need_a_network_or_time_name_real_options(page):
    for line in "".join(blocks(page, "text")).splitlines():
        if line.startswith("srrw "):
            known = {flag for option in COMMANDS[line.split()[1]].params for flag in option.opts}
            assert set(re.findall(r"--[\w-]+", line)) <= known


@pytest.mark.parametrize("page", sorted({*pages_with("toml"), *pages_with("python")}))
@pytest.mark.system
def test_the_scenarios_and_the_python_work(page):
    Path("mine.py").write_text("\n".join(blocks(page, "python")))
    subprocess.run([sys.executable, "mine.py"], check=True)
    for text in blocks(page, "toml"):
        Path("given.toml").write_text(text)
        tables = tomllib.loads(text)
        if "hosts" in tables:
            assert len(with_nodes_placed(read_hosts(Path("given.toml")), model().graph).hosts) == 3
        elif "graph" in tables:
            assert len(Source(page, tables | {"policy": {}}, Path()).model().graph.ends) > 1
        else:
            sys.modules.pop("mine", None)
            assert api.simulate("demo", **DEMO | tables, steps=500).summary.steps == 500


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", PAGES[page].read_text())
    ):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
            ]


def test_the_surface_page_lists_every_command_and_name():
    text = PAGES["surface.md"].read_text()
    assert [name for name in COMMANDS if f"`srrw {name}`" not in text] == []
    assert [name for name in api.__all__ if f"`{name}`" not in text] == []
