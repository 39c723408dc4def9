import ast
import pkgutil

import pytest

import srrw
from tests.support.tools import ROOT

MAX_MODULES = 14
FOLDERS = sorted(
    {
        str(module.parent.relative_to(ROOT))
        for package in ("benchmarks", "broker_config", "controller_policies", "node_daemon", "srrw")
        for module in (ROOT / package).rglob("*.py")
    }
)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_is_small_and_says_what_belongs_in_it(folder):
    assert len({path.stem for path in (ROOT / folder).glob("*.py")} - {"__init__"}) <= MAX_MODULES
    assert ast.get_docstring(ast.parse((ROOT / folder / "__init__.py").read_text()))


def test_no_module_hides_a_public_name():
    """Importing `srrw.design` as a module would replace the function of that name."""
    assert not {module.name for module in pkgutil.iter_modules(srrw.__path__)} & set(srrw.__all__)
