"""How the hot loops are compiled, and the array type they work on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
from numba.extending import is_jitted
from numpy.typing import NDArray

from survstream.stats._kernel_cache import enable_caching
from survstream.stats._processor import choose_kernels

if numba.version_info[:2] == (0, 68) and not vars(numba.config)["DISABLE_JIT"]:
    from survstream.stats._kernel_parts import jit
else:
    from numba import jit  # type: ignore[assignment]

choose_kernels()

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function, *, inline: bool = True) -> _Function:
    """Compile with a disk cache and without the GIL. Sums may be reordered; NaN stays NaN.

    numba's cache follows a kernel's own file only. So import other files' kernels by name: the
    cache file is then named after their source too.
    """
    if files := _imported_kernel_files(function):
        source = b"".join(Path(file).read_bytes() for file in sorted(files))
        function.__qualname__ += f"_{crc32(source):08x}"
    dispatcher = jit(function, forceinline=inline, **_OPTIONS)
    enable_caching(dispatcher, function)
    return cast(_Function, dispatcher)


def large_kernel(function: _Function) -> _Function:
    """One that would take too long to compile again inside each of its callers."""
    return kernel(function, inline=False)


def inner(function: _Function) -> _Function:
    """A private part of a kernel, which Python must not call and which makes no array."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
    return cast(_Function, jit(function, forceinline=True, **options))


def plain(array: Array) -> Array:
    """Contiguous and writable, since a kernel would be compiled again for any other kind."""
    return array if array.flags.carray else array.copy()


def _imported_kernel_files(function: Any) -> set[str]:
    kernels = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    imported = {one.__code__.co_filename: one for one in kernels}
    imported.pop(function.__code__.co_filename, None)
    return set(imported).union(*map(_imported_kernel_files, imported.values()))
