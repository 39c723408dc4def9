"""Prints pip constraints that hold each of srrw's own dependencies at its lower bound."""

import re
import tomllib

from tests.support.tools import ROOT

project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, lowest = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={lowest}")
