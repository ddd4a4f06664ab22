"""Modules that have moved still import, and unpickle, by their released paths."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "survstream."
MOVED = {
    "stats.history": "stats.joint.history",
    "stats.sandwich": "stats.joint.sandwich",
    "stats.drift": "stats.joint.drift",
    "stats.mm_steps": "stats.mm.steps",
    "stats.fit": "stats.answers.fit",
    "stats.inference": "stats.answers.inference",
    "stats.maxima": "stats.answers.maxima",
    "stats.prediction": "stats.answers.prediction",
    "records.files": "files",
    "records.files.cases": "files.cases",
    "records.files.decimals": "files.decimals",
    "records.files.formats": "files.formats",
    "records.files.grids": "files.grids",
    "records.files.intake": "files.intake",
    "records.files.options": "records.file_options",
    "records.files.spool": "files.spool",
    "records.files.starter": "files.starter",
    "records.files.text": "files.text",
    "records.decoding": "wire.decoding",
    "records.encoding": "wire.encoding",
    "records.guard": "wire.guard",
    "records.message": "wire.message",
    "records.schemas": "wire.schemas",
    "records.transcoding": "wire.transcoding",
    "records.registry": "wire.schema_registry",
    "streaming.clients": "kafka.clients",
    "streaming.cluster": "kafka.cluster",
    "streaming.dead_letters": "kafka.dead_letters",
    "streaming.membership": "kafka.membership",
    "streaming.reader": "kafka.reader",
    "streaming.sender": "kafka.sender",
    "streaming.subscriber": "kafka.subscriber",
    "streaming.connection": "state.connection",
    "streaming.store": "state.store",
    "streaming.tracking": "state.tracking",
    "streaming.state": "state.codec",
    "streaming.http": "web.server",
    "streaming.routes": "web.routes",
    "streaming.logs": "logs",
}
RENAMED = {"records.registry": {"Registry": "SchemaRegistry"}}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        has_moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(name, self) if has_moved else None

    def exec_module(self, stand_in: ModuleType) -> None:
        """The import gives whatever is left in sys.modules, so both paths name one module."""
        released = stand_in.__name__.removeprefix(_PACKAGE)
        module = sys.modules[stand_in.__name__] = import_module(_PACKAGE + MOVED[released])
        for old, new in RENAMED.get(released, {}).items():
            setattr(module, old, getattr(module, new))


def install() -> None:
    # First, or a forwarded package's own files would be loaded again under their old names.
    sys.meta_path.insert(0, _Forwarder())
