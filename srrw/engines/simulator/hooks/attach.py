"""Giving a state of the kernel the hook that its policy needs."""

from srrw.engines.simulator.compiled.state import HOOKED, State
from srrw.engines.simulator.compiled.world import family_of
from srrw.engines.simulator.hooks.native import NativeHook
from srrw.engines.simulator.hooks.python import PythonHook
from srrw.model.scenario.model import Model
from srrw.model.scenario.user_code import is_translated


class _NoHook:
    address = 0

    def raise_if_failed(self) -> None:
        """The kernel's own policies cannot fail."""


Hook = NativeHook | PythonHook | _NoHook


def runs_in_python(model: Model) -> bool:
    """Then a second thread would only wait for the first."""
    return family_of(model) == HOOKED and not is_translated(model)


def hook_for(model: Model, state: State) -> Hook:
    """The state now has the hook's address. Keep the hook for as long as the state is in use."""
    hook: Hook = _NoHook()
    if family_of(model) == HOOKED:
        hook = NativeHook(model, state) if is_translated(model) else PythonHook(model, state)
    state.progress["hook"] = hook.address
    return hook
