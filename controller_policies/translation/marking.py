"""Marking a policy as `@compiled`. Only a node that runs one loads the translator."""

from typing import Any, TypeVar

from controller_policies.controller import Controller

Class = TypeVar("Class", bound=type)


class NotCompilableError(Exception):
    def __init__(self, where: str, reason: str) -> None:
        super().__init__(
            f"cannot be compiled: {where}: {reason}. Mend that, or write it as a plain class, "
            "without @compiled"
        )


class CalculationError(Exception):
    """A translated policy has met what Python has no result for, or a float cannot hold."""


def compiled(policy: Class) -> Class:
    """Mark a policy's class as one that the kernel compiles. docs/policies.md has the rules."""
    policy.__compiled_policy__ = True  # type: ignore[attr-defined]
    return policy


def is_compiled(policy: object) -> bool:
    return isinstance(policy, type) and hasattr(policy, "__compiled_policy__")


def controller_of(instance: Any) -> Controller:
    """Return the controller for a policy's instance.

    That of a plain class is the instance itself.
    """
    if not is_compiled(type(instance)):
        plain: Controller = instance
        return plain
    from controller_policies.translation.program import Idling, Translated

    return (Idling if hasattr(type(instance), "on_idle") else Translated)(instance)
