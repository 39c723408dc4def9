"""Giving a state of the kernel the hook that its policy needs."""

from srrw.engines.simulator.compiled.state import HOOKED, State
from srrw.engines.simulator.compiled.world import family_of
from srrw.engines.simulator.hooks.native import NativeHook
from srrw.engines.simulator.hooks.python import PythonHook
from srrw.model.scenario.code.user_code import is_translated
from srrw.model.scenario.model import Model


class _NoHook:
    address = 0

    def raise_if_failed(self) -> None:
        """Do nothing, since the kernel's own policies cannot fail."""


Hook = NativeHook | PythonHook | _NoHook


def runs_in_python(model: Model) -> bool:
    """Say whether the policy runs in Python, and so gains nothing from threads."""
    return family_of(model) == HOOKED and not is_translated(model)


def hook_for(model: Model, state: State) -> Hook:
    """Make the hook for the model's policy, and give the state its address.

    Keep the hook for as long as the state is in use.
    """
    hook: Hook = _NoHook()
    if family_of(model) == HOOKED:
        hook = NativeHook(model, state) if is_translated(model) else PythonHook(model, state)
    state.progress["hook"] = hook.address
    return hook
