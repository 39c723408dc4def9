"""A user's own policy. Its code is imported when it starts, not when the config is read."""

import importlib
import inspect
from typing import Any

from controller_policies.controller import Controller, Place, Settings
from controller_policies.translation.marking import NotCompilableError, controller_of, is_compiled

ENTRY_POINTS = "srrw.policies"


class Custom(Settings, frozen=True, tag="custom"):
    reference: str
    """`module:name`. Called with a `Place` and the arguments, it gives a controller."""
    arguments: dict[str, Any]
    listens: bool = False

    @property
    def title(self) -> str:
        return self.reference

    @property
    def needs_regime(self) -> bool:
        return self.listens

    def start(self, place: Place) -> Controller:
        policy, arguments = resolve(self.reference), dict(self.arguments)
        if isinstance(arguments.get("guard"), bool) and not _takes_guard(policy):
            del arguments["guard"]  # It is srrw's key, unless the policy has always taken it.
        instance = policy(place, **arguments)
        if is_compiled(policy) and type(instance) is not policy:
            # The kernel runs one translation for all nodes.
            raise NotCompilableError(policy.__name__, "it makes an instance of another class")
        return controller_of(instance)


def _takes_guard(policy: Any) -> bool:
    parameters = inspect.signature(policy).parameters.values()
    return any(one.name == "guard" or one.kind is one.VAR_KEYWORD for one in parameters)


def resolve(reference: str) -> Any:
    module, _, path = reference.partition(":")
    found: Any = importlib.import_module(module)
    for name in path.split("."):
        found = getattr(found, name)
    return found
