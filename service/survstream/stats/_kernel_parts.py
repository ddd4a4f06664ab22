"""A kernel that other kernels call gets its machine code only as a part of its callers.

numba by itself optimises a function and generates its machine code, then does both again inside
each caller, at every level of nesting, and once more for each constant that it is called with.
That is a fifth of a first fit, and no option prevents it. This rests on numba's private classes,
so `compiled` uses it only with the version that it was tried on.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, registry, types

_Library: Any = codegen.JITCodeLibrary
_Compiler: Any = compiler.Compiler
_Dispatcher: Any = registry.CPUDispatcher


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Stands for `numba.jit`."""
    kind = _Part if options.get("no_cpython_wrapper") else _Kernel
    return kind(function, options)


class _Kernel(_Dispatcher):  # type: ignore[misc]
    """As Python calls it. To other kernels it appears as a part."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._part = _Part(function, options)
        super().__init__(function, targetoptions=options)

    @property
    def _numba_type_(self) -> Any:
        return self._part._numba_type_


class _Part(_Dispatcher):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def _compile_for_args(self, *args: Any) -> Any:
        """It has no machine code, so a call from Python is interpreted."""
        return self.py_func


class _PartCompiler(_Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.is_inlined = self.state.flags.forceinline
        return super().compile_extra(function)


class _ForLinking(_Library):  # type: ignore[misc]
    """Code that is never run where it stands, so that it has no address."""

    codegen = SimpleNamespace(set_env=lambda name, env: None)

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _optimize_final_module(self) -> None:
        if self.is_inlined:  # it is small, and `_tally` takes a third longer without this
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True
