"""A model's state, and its stored form: the fields of one Redis hash. See docs/architecture.md."""

import dataclasses
import json
import time
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import msgspec
import numpy as np

from survstream.errors import StateError
from survstream.records.ledger import empty_estimator
from survstream.records.spec import ModelSpec
from survstream.stats.answers.fit import Fit
from survstream.stats.estimator import Estimator
from survstream.stats.exactness import Exactness
from survstream.wire.anchors import Anchor
from survstream.wire.message import Describer

FORMAT = 2  # format 1 lacks some arrays and keys, whose absence each reader understands
Fields = dict[str, bytes]
_OFFSET = "offset:"
_StoredArrays = dict[str, tuple[list[int], bytes]]
_REMEDY = "restore a backup with `survstream state import`, or rebuild with `state reset`"


class Progress(msgspec.Struct, frozen=True):
    topic: str
    topic_id: str | None = None
    sequence: int = 0
    counts: dict[str, int] = {}  # input records by outcome
    first_offsets: dict[int, int] = {}
    anchors: dict[int, Anchor] = {}
    skipped: int = 0  # offsets given up with `state skip-gap`
    case_key: str = ""  # the generated key, unless one is configured
    case_key_check: str = ""
    spreads_dates: bool = False  # whether a partial date was spread over all that is unknown
    refused: dict[int, list[int]] = {}  # offsets refused for what the model then held


@dataclass(frozen=True)
class State:
    estimator: Estimator
    progress: Progress
    offsets: dict[int, int]  # for each partition, the first offset that is not in the sums
    estimate: bytes = b""  # the newest estimate message, as JSON

    def is_at(self, offsets: dict[int, int]) -> bool:
        return all(self.offsets.get(p, 0) == offset for p, offset in offsets.items())

    def renewed(self, estimator: Estimator, describer: Describer) -> "State":
        """With these sums, and the next estimate made from them."""
        progress = msgspec.structs.replace(self.progress, sequence=self.progress.sequence + 1)
        fit, now = estimator.estimate(), time.time_ns() // 1_000_000
        message = describer.estimate(fit, progress.sequence, progress.counts, now)
        state = State(estimator, progress, self.offsets, msgspec.json.encode(message))
        vars(state).update(fit=fit, message=message)  # which the properties need not find again
        return state

    @cached_property
    def message(self) -> dict[str, Any] | None:
        return msgspec.json.decode(self.estimate) if self.estimate else None

    @property
    def exactness(self) -> Exactness:
        message = self.message or {}
        if "exact" not in message:
            return self.fit.exactness
        return Exactness(*(message[field.name] for field in dataclasses.fields(Exactness)))

    @cached_property
    def fit(self) -> Fit:
        return self.estimator.estimate()


class Codec:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec, self._empty = spec, empty_estimator(spec)
        self.n_terms = len(spec.terms)
        self._definition = json.dumps(spec.definition(), sort_keys=True).encode()

    def encode(self, state: State) -> Fields:
        arrays = {
            name: (values.shape, values.astype("<f8", copy=False).tobytes())
            for name, values in state.estimator.arrays().items()
        }
        fields = {
            "format": b"%d" % FORMAT,
            "definition": self._definition,
            "fingerprint": _fingerprint(self._definition),
            "sums": msgspec.msgpack.encode(arrays),
            "progress": msgspec.json.encode(state.progress),
            "estimate": state.estimate,
        }
        fields |= {f"{_OFFSET}{p}": b"%d" % offset for p, offset in state.offsets.items()}
        return fields | {"checksum": checksum(fields)}

    def decode(self, fields: Fields, *, adopt: bool = False) -> State:
        """With `adopt`, only the method, the grid, the terms and tracking need to be the same."""
        verify(fields, self._spec.name)
        if changed := self._differences(fields, adopt):
            raise StateError(
                f"the stored state of {self._spec.name!r} belongs to another model (fingerprint "
                f"{fields['fingerprint'].decode()}): it differs in {', '.join(changed)}. Restore "
                "the configuration, use another model.name, or see `survstream state --help`"
            )
        try:
            stored = msgspec.msgpack.decode(fields["sums"], type=_StoredArrays)
            arrays = {
                name: np.frombuffer(data, "<f8").reshape(shape).astype(np.float64)
                for name, (shape, data) in stored.items()
            }
            progress = msgspec.json.decode(fields["progress"], type=Progress)
            return State(self._empty.restore(arrays), progress, offsets(fields), fields["estimate"])
        except (msgspec.DecodeError, KeyError, ValueError):
            raise damaged(self._spec.name, "its fields cannot be read") from None

    def _differences(self, fields: Fields, adopt: bool) -> list[str]:
        if fields["definition"] == self._definition:
            return []
        stored, own = json.loads(fields["definition"]), json.loads(self._definition)
        keys = ["method", "taus", "terms", "track_cases"] if adopt else sorted(stored | own)
        return [key for key in keys if stored.get(key) != own.get(key)]


def verify(fields: Fields, name: str) -> None:
    stated = fields.get("format", b"")
    if stated.isdigit() and int(stated) > FORMAT:
        raise StateError(
            f"the stored state of {name!r} has format {int(stated)}, which is newer than this "
            f"version's {FORMAT}: upgrade survstream"
        )
    if fields.get("checksum") != checksum(fields):
        raise damaged(name, "its checksum does not match")


def damaged(name: str, cause: str) -> StateError:
    return StateError(f"the stored state of {name!r} is damaged: {cause}; {_REMEDY}")


def checksum(fields: Fields) -> bytes:
    digest = sha256()
    for name in sorted(fields.keys() - {"checksum"}):
        digest.update(b"%s %d " % (name.encode(), len(fields[name])))
        digest.update(fields[name])
    return digest.hexdigest().encode()


def offsets(fields: Fields) -> dict[int, int]:
    return {int(k.removeprefix(_OFFSET)): int(v) for k, v in fields.items() if _OFFSET in k}


def _fingerprint(definition: bytes) -> bytes:
    return sha256(definition).hexdigest()[:16].encode()
