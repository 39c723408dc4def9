"""Users' own policies and handlers. They are imported only when a scenario is about to run."""

import hashlib
from pathlib import Path

from controller_policies import Custom
from controller_policies.custom import resolve
from controller_policies.translation.marking import NotCompilableError, is_compiled
from controller_policies.translation.program import Translated
from node_daemon.core.checked_policy import CheckedPolicy
from node_daemon.digest import python_files
from node_daemon.errors import PolicyError
from srrw.errors import InputError
from srrw.model.scenario.code import inline, user_modules
from srrw.model.scenario.convert import at_key, join
from srrw.model.scenario.model import Model

MAX_CODE_BYTES = 20 << 20


def references(model: Model) -> list[str]:
    policy, payload = model.common_policy, model.scenario.payload
    return [
        *([policy.reference] if isinstance(policy, Custom) else []),
        *([payload.handler] if payload and payload.handler else []),
    ]


def search_path(model: Model) -> list[str]:
    """Return the folders to search for modules that are not installed.

    Those known from the API's objects come first, then the scenario's, then the working folder.
    """
    folders = (str(folder.resolve()) for folder in (model.folder, Path()))
    known = inline.folders_of(_module_names(model))
    return list(dict.fromkeys([*known, *folders])) if references(model) else []


def inline_sources(model: Model) -> dict[str, str]:
    """Return the source of what the calling program has defined itself, by module."""
    return inline.sources_of(_module_names(model))


def check_sendable(model: Model, otherwise: str) -> None:
    for reference in references(model):
        inline.check_sendable(reference, otherwise)


def import_user_code(model: Model) -> None:
    """Import the user's code and start each distinct policy once, so that mistakes show early."""
    for reference in references(model):
        if reference.startswith("__main__:"):
            raise InputError(
                f"{model.name}: node processes cannot import {reference}. Move it to a module, "
                "or pass the class or function itself."
            )
    if references(model):
        names = _importable_names(model)
        with at_key(model.name), user_modules.importing(names, search_path(model)):
            for reference in references(model):
                _load(reference)
    _ = model.first_payload
    own = model.scenario.policy.nodes
    plain = next((node for node in model.graph.names if node not in own), None)
    nodes, translations = [*([plain] if plain else []), *own], set()
    if is_translated(model):  # Further starts show what the nodes of a translation would share.
        nodes += [model.graph.names[-1]] * 2
    for node in nodes:
        table = join("policy.nodes", node) if node in own else "policy"
        try:
            if isinstance(started := CheckedPolicy(model.bare_rules(node)).controller, Translated):
                translations.add(started.program.text)
        except PolicyError as error:
            if isinstance(error.__cause__, NotCompilableError):
                raise InputError(f"{model.name}: {error}.") from error
            raise InputError(f"{model.name}: {error}. Check the keys of [{table}].") from error
    if len(translations) > 1 and is_translated(model):
        raise InputError(
            f"{model.name}: the policy {model.common_policy.title} cannot be compiled: __init__ "
            "changes a constant of the module or the class that its methods read. Keep it on self."
        )


def code_digest(model: Model) -> bytes:
    """Return a hash of the user's code that the scenario runs.

    It imports nothing, and leaves the path alone, since other threads may be importing.
    """
    inline_ones = [text.encode() for _, text in sorted(inline_sources(model).items())]
    sources = user_modules.sources_behind(_importable_names(model), inline_ones, search_path(model))
    return hashlib.sha256(b"\0".join(sources)).digest()


def policy_digest(model: Model) -> str | None:
    """Return a hash of the policy's files that a run folder gets, or None for a built-in policy."""
    if not isinstance(model.common_policy, Custom):
        return None
    files = source_files(model.changed(payload=None), installed_too=False)
    return hashlib.sha256(b"\0".join(files[name] for name in sorted(files))).hexdigest()[:16]


def is_translated(model: Model) -> bool:
    """Say whether the policy is a `@compiled` class. A user's policy must have been imported."""
    if isinstance(policy := model.common_policy, Custom):
        return is_compiled(resolve(policy.reference))
    return policy.is_translated


def nodes_that_idle(model: Model) -> list[str]:
    """Return the nodes whose policy has `on_idle`, sorted. A user's must have been imported."""
    policy, names = model.common_policy, model.graph.names
    if isinstance(policy, Custom) and not isinstance(resolve(policy.reference), type):
        # A function may give each node another class.
        return sorted(
            node for node in names if CheckedPolicy(model.bare_rules(node)).first_idle_age
        )
    if isinstance(policy, Custom):
        return sorted(names) if hasattr(resolve(policy.reference), "on_idle") else []
    return sorted(names) if policy.idles else []


def _load(reference: str) -> None:
    try:
        resolve(reference)
    except Exception as error:
        raise InputError(
            f"cannot load {reference}: {error!r}. Name its module without .py, and put it beside "
            "the scenario or install it."
        ) from error


def _module_names(model: Model) -> set[str]:
    return {reference.partition(":")[0].partition(".")[0] for reference in references(model)}


def _importable_names(model: Model) -> list[str]:
    return [name for name in _module_names(model) if not inline.is_inline(name)]


def source_files(model: Model, *, installed_too: bool) -> dict[str, bytes]:
    """Return the Python files of the modules that the scenario names, by their import path."""
    files = {f"{name}.py": source.encode() for name, source in inline_sources(model).items()}
    for name in _importable_names(model):
        for inner, path in python_files(name).items():
            folder = path.parents[len(Path(inner).parts) - 1]
            if installed_too or str(folder.resolve()) in search_path(model):
                files[inner] = path.read_bytes()
            if sum(map(len, files.values())) > MAX_CODE_BYTES:
                raise InputError(
                    f"{folder / name} has over {MAX_CODE_BYTES >> 20} MB of code. "
                    "Move the part needed to a module."
                )
    return files
