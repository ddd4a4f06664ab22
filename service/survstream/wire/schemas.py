"""The Avro schemas. A wheel holds them in the package, and a checkout at its root."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

Encoder = Callable[[dict[str, Any]], bytes]

_PACKAGE = Path(__file__).parent.parent


def schema_text(name: str) -> str:
    folder = _PACKAGE / "schemas"
    folder = folder if folder.is_dir() else _PACKAGE.parent.parent / "schemas"
    return (folder / f"{name}.avsc").read_text(encoding="utf-8")
