"""Which of an image's two sets of kernels this processor runs. See the Dockerfile."""

import os
from pathlib import Path

import numba
from llvmlite import binding

_LEVEL = "x86-64-v3"
_V2 = {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"}
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}


def choose_kernels() -> None:
    """Generic kernels give way to those in a folder x86-64-v3 among them, if they can run here."""
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if not cache or os.environ.get("NUMBA_CPU_NAME") != "generic":
        return
    if os.path.isdir(folder := Path(cache, _LEVEL)) and _features() >= _V3:
        # Without the empty list, numba would add every feature of this very processor.
        os.environ.update(NUMBA_CACHE_DIR=str(folder), NUMBA_CPU_NAME=_LEVEL, NUMBA_CPU_FEATURES="")
        numba.config.reload_config()  # type: ignore[no-untyped-call]


def _features() -> set[str]:
    try:
        return {name for name, is_there in binding.get_host_cpu_features().items() if is_there}
    except RuntimeError:  # LLVM cannot tell
        return set()
