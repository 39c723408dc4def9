"""A numba pipeline for functions that only compiled code calls.

By itself numba optimises every function, with all that it calls, and makes machine code of it. That
is wasted on a function which is linked into its callers, and it is done again at each level.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Return numba's, until that would set up machine code which does not exist."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class ForLinking(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _Unoptimised(codegen, function.__qualname__)
        return super().compile_extra(function)
