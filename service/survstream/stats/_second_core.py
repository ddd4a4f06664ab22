"""A second process fills the kernels' cache from the far end, while a first fit compiles.

numba looks in the cache before it compiles each kernel, so the two meet in the middle. Nothing
depends on the second: if it fails, the first compiles everything.
"""

import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import numba
from numba.core.event import Listener, install_listener
from numba.extending import is_jitted

from survstream.stats._kernel_cache import SAVING
from survstream.stats.threads import usable_cores


@contextmanager
def second_core() -> Iterator[None]:
    """The process starts only when a kernel is not in the cache, and it ends with this block."""
    with ExitStack() as stack, install_listener("numba:compile", _FirstMiss(stack)):
        yield


class _FirstMiss(Listener):
    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._is_first = stack, True

    def on_start(self, event: Any) -> None:
        if not self._is_first:
            return
        self._is_first = False
        if gc.isenabled():  # the compiler makes millions of objects, and keeps most of them
            gc.disable()
            self._stack.callback(gc.enable)
            self._stack.callback(gc.freeze)  # first, or the next collection would scan them all
        if usable_cores() > 1:
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                process = Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
                self._stack.enter_context(process)  # which closes its input, and waits

    def on_end(self, event: Any) -> None:
        pass


def trial_calls() -> list[tuple[Any, tuple[Any, ...]]]:
    """The kernels of a small fit in their order, with the types of their arguments.

    The fit is interpreted, since compiling would start from the same end as the first process.
    """
    from survstream.stats.precompile import precompile

    calls, depth = dict[tuple[Any, tuple[Any, ...]], None](), 0

    def interpreted(kernel: Any) -> Any:
        def call(*arguments: Any) -> Any:
            nonlocal depth
            if not depth:
                calls[kernel, tuple(map(numba.typeof, arguments))] = None
            depth += 1
            result = kernel.py_func(*arguments)
            depth -= 1
            return result

        return call

    spaces = [vars(one) for name, one in sys.modules.items() if name.startswith("survstream.")]
    kernels = [(own, name, one) for own in spaces for name, one in own.items() if is_jitted(one)]
    for space, name, kernel in kernels:
        space[name] = interpreted(kernel)
    precompile("joint")
    for space, name, kernel in kernels:
        space[name] = kernel
    return list(calls)


def _end_with_input() -> None:
    sys.stdin.read()
    with SAVING:
        os._exit(0)


if __name__ == "__main__":
    gc.disable()
    threading.Thread(target=_end_with_input, daemon=True).start()
    for kernel, types in reversed(trial_calls()):
        kernel.compile(types)
    os._exit(0)
