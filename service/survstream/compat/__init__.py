"""What only programs written for earlier releases use. Today's code imports nothing from here.

The modules and names in released.toml still import, and unpickle, as they were released.
"""

import sys
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = "survstream."
_RELEASED = tomllib.loads(Path(__file__).with_name("released.toml").read_text(encoding="utf-8"))
MOVED: dict[str, str] = _RELEASED["modules"]
RENAMED: dict[str, dict[str, str]] = _RELEASED["names"]


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        own = name.removeprefix(_PACKAGE) if name.startswith(_PACKAGE) else None
        if own in MOVED:
            return ModuleSpec(name, self)
        if spec := PathFinder.find_spec(name, path) if own in RENAMED else None:
            loader: Any = spec.loader
            run = loader.exec_module
            loader.exec_module = lambda module: _add_released_names(run(module) or module)
        return spec

    def exec_module(self, stand_in: ModuleType) -> None:
        """The import gives whatever is left in sys.modules, so both paths name one module."""
        moved_to = MOVED[stand_in.__name__.removeprefix(_PACKAGE)]
        sys.modules[stand_in.__name__] = import_module(_PACKAGE + moved_to)


@dataclass(frozen=True)
class _Member:
    """A released name in a class, which is looked up when it is used."""

    today: str

    def __get__(self, instance: Any, owner: type) -> Any:
        return _find(self.today, owner if instance is None else instance)


def _find(today: str, here: Any) -> Any:
    home, _, name = today.rpartition(":")
    return getattr(import_module(_PACKAGE + home) if home else here, name)


def _add_released_names(module: ModuleType) -> None:
    names = RENAMED[module.__name__.removeprefix(_PACKAGE)]

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return _find(names[name], module)

    vars(module)["__getattr__"] = find
    for owner, _, member in (name.partition(".") for name in names if "." in name):
        setattr(getattr(module, owner), member, _Member(names[f"{owner}.{member}"]))


# First, or a forwarded package's own files would be loaded again under their old names.
sys.meta_path.insert(0, _Forwarder())
