"""Users' own policies and handlers. They are imported only when a scenario is about to run."""

import importlib.util
import sys
from pathlib import Path

from controller_policies import Custom
from controller_policies.custom import resolve
from node_daemon.core.checked_policy import CheckedPolicy
from node_daemon.errors import PolicyError
from srrw.errors import InputError
from srrw.scenario.model import Model

MAX_CODE_BYTES = 20 << 20

_OURS = ("broker_config", "controller_policies", "node_daemon", "srrw")


def references(model: Model) -> list[str]:
    policy, payload = model.common_policy, model.scenario.payload
    return [
        *([policy.reference] if isinstance(policy, Custom) else []),
        *([payload.handler] if payload else []),
    ]


def search_path(model: Model) -> list[str]:
    """Where modules are looked for once Python's own places have failed."""
    folders = (str(folder.resolve()) for folder in (model.folder, Path()))
    return list(dict.fromkeys(folders)) if references(model) else []


def import_user_code(model: Model) -> None:
    """Imports it all, and tries the policy out, so that a mistake shows before anything starts."""
    sys.path += [folder for folder in search_path(model) if folder not in sys.path]
    importlib.invalidate_caches()
    for reference in references(model):
        try:
            resolve(reference)
        except Exception as error:
            raise InputError(
                f"{model.name}: cannot load {reference}: {error!r}. Name its module without "
                ".py, and put it beside the scenario or install it."
            ) from error
        if reference.startswith("__main__:"):
            raise InputError(
                f"{model.name}: node processes cannot import {reference}. Move it to a module."
            )
    try:
        CheckedPolicy(model.rules(model.start))
    except PolicyError as error:
        raise InputError(f"{model.name}: {error}. Check the keys of [policy].") from error


def source_files(model: Model, *, installed_too: bool) -> dict[str, bytes]:
    """The Python files of the modules that the scenario names, by their import path."""
    files: dict[str, bytes] = {}
    for name in {reference.partition(":")[0].partition(".")[0] for reference in references(model)}:
        spec = importlib.util.find_spec(name)
        if name in _OURS or spec is None:
            continue
        root = Path(next(iter(spec.submodule_search_locations or []), spec.origin or ""))
        if installed_too or str(root.parent.resolve()) in search_path(model):
            for path in sorted(root.rglob("*.py")) if root.is_dir() else [root]:
                files[str(path.relative_to(root.parent))] = path.read_bytes()
                if sum(map(len, files.values())) > MAX_CODE_BYTES:
                    raise InputError(
                        f"{root} has over {MAX_CODE_BYTES >> 20} MB of code. "
                        "Move the part needed to a module."
                    )
    return files
