"""numba's disk cache, which by itself ignores a folder that it cannot write to."""

import logging
import os
import threading
from functools import cache
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache

SAVING = threading.Lock()  # a process that is told to end waits for it
_USUAL = CompileResultCacheImpl._locator_classes
_NamedFolder: Any = _USUAL[0]  # the one for NUMBA_CACHE_DIR


class _ReadOnlyFolder(_NamedFolder):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        os.listdir(self.get_cache_path())


class _Folders(CompileResultCacheImpl):
    _locator_classes = [_NamedFolder, _ReadOnlyFolder, *_USUAL[1:]]  # noqa: RUF012


class _Cache(FunctionCache):
    _impl_class = _Folders

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            with SAVING:
                super().save_overload(sig, data)  # type: ignore[no-untyped-call]
        except OSError:
            _warn_once()


def enable_caching(dispatcher: Any, function: Any) -> None:
    try:
        dispatcher._cache = _Cache(function)  # type: ignore[no-untyped-call]
    except RuntimeError:  # there is no folder
        _warn_once()


@cache
def _warn_once() -> None:
    logging.getLogger("survstream").warning(
        "Compiled code cannot be saved, so every start is slow. "
        "Set NUMBA_CACHE_DIR to a writable folder, and run `survstream compile`."
    )
