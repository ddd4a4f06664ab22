"""A model's state, and its stored form: the fields of one Redis hash. See docs/architecture.md."""

import json
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import msgspec
import numpy as np

from survstream.errors import StateError
from survstream.model.model import Model
from survstream.model.release import Ledger, Release, Stratum
from survstream.model.statistics import Statistics
from survstream.records.reading.strata import WHOLE
from survstream.records.spec.population import GROUPS, RATES
from survstream.state.snapshot import Progress, State
from survstream.stats.compiled import Array

FORMAT = 3  # the earlier ones lack some arrays and keys, whose absence each reader understands
__all__ = ["Progress", "State"]  # whose released path is this module's

Fields = dict[str, bytes]
_OFFSET, _STRATUM, DIGEST = "offset:", "stratum:", "digest:"
_StoredArrays = dict[str, tuple[list[int], bytes]]
_REMEDY = "restore a backup with `survstream state import`, or rebuild with `state reset`"


@dataclass(frozen=True)
class Snapshot:
    fields: Fields
    state: State | None

    @property
    def checksum(self) -> bytes:
        return self.fields.get("checksum", b"")


NOTHING = Snapshot({}, None)


class Codec:
    """`base` is a state that is known in both forms. The strata that it shares are not redone."""

    def __init__(self, empty: Model) -> None:
        self._spec, self._empty = empty.spec, empty
        self._definition = json.dumps(empty.spec.definition(), sort_keys=True).encode()

    def encode(self, state: State, base: Snapshot = NOTHING) -> Fields:
        fields = {
            "format": b"%d" % FORMAT,
            "definition": self._definition,
            "fingerprint": _fingerprint(self._definition),
            "progress": msgspec.json.encode(state.progress),
        }
        known = base.state.model.strata if base.state else {}
        for code, stratum in state.model.strata.items():
            names = _names(code)
            if stratum is known.get(code) and code != WHOLE:
                fields |= {name: base.fields[name] for name in (*names, _digest_name(code))}
                continue
            fields |= (own := dict(zip(names, _packed(stratum), strict=True)))
            fields |= {_digest_name(code): _digest(own)} if code != WHOLE else {}
        fields |= {f"{_OFFSET}{p}": b"%d" % offset for p, offset in state.offsets.items()}
        return fields | {"checksum": checksum(fields)}

    def decode(self, fields: Fields, base: Snapshot = NOTHING, *, adopt: bool = False) -> State:
        """With `adopt`, only what shapes the sums and the rows needs to be the same."""
        verify(fields, self._spec.name)
        if changed := self._differences(fields, adopt):
            raise StateError(
                f"the stored state of {self._spec.name!r} belongs to another model (fingerprint "
                f"{fields['fingerprint'].decode()}): it differs in {', '.join(changed)}. "
                + self._remedy(fields, changed)
            )
        strata, known = {}, base.state.model.strata if base.state else {}
        try:
            progress = msgspec.json.decode(fields["progress"], type=Progress)
            for code in _codes(fields) if self._spec.by else [WHOLE]:
                digest = fields.get(_digest_name(code))
                if digest and digest == base.fields.get(_digest_name(code)):
                    strata[code] = known[code]
                    continue
                own = {name: fields.get(name, b"") for name in _names(code)}
                if digest and digest != _digest(own):
                    raise damaged(self._spec.name, "the checksum of a stratum does not match")
                strata[code] = self._unpacked(progress, *own.values())
        except (msgspec.DecodeError, KeyError, ValueError):
            raise damaged(self._spec.name, "its fields cannot be read") from None
        return State(replace(self._empty, strata=strata), progress, offsets(fields))

    def _unpacked(self, progress: Progress, sums: bytes, estimate: bytes, rest: bytes) -> Stratum:
        empty, gate = self._empty.empty, self._empty.gate
        own, ledger, earlier = empty.restore(_arrays(sums)), Ledger((), progress.sequence), b""
        if rest:  # which format 1 lacks
            ledger, earlier = msgspec.msgpack.decode(rest, type=tuple[Ledger, bytes])
        if gate.rules and ledger.rules != gate.stored_rules:  # it has not passed this gate
            return Stratum(own, msgspec.structs.replace(ledger, history=(), unreleased={}))
        released = empty.restore(_arrays(earlier)) if earlier else own
        return Stratum(own, ledger, Release(estimate, released, gate) if estimate else None)

    def _remedy(self, fields: Fields, changed: list[str]) -> str:
        if RATES not in changed or GROUPS in changed or self._differences(fields, adopt=True):
            return (
                "Restore the configuration, use another model.name, "
                "or see `survstream state --help`"
            )
        steps = "`survstream state adopt` and then `survstream state refit`"
        if self._spec.method == "mm":
            steps = "`survstream state reset`, since method 'mm' has no refit"
        return f"Restore the earlier life table, or take up the new one with {steps}"

    def _differences(self, fields: Fields, adopt: bool) -> list[str]:
        if fields["definition"] == self._definition:
            return []
        stored, own = json.loads(fields["definition"]), json.loads(self._definition)
        if adopt:
            stored, own = _shape(stored), _shape(own)
            if stored[GROUPS] is None:  # a model may gain a life table
                del stored[GROUPS], own[GROUPS]
        return [key for key in sorted(stored | own) if stored.get(key) != own.get(key)]


def _shape(definition: dict[str, Any]) -> dict[str, Any]:
    """The part of a definition that no adoption can change."""
    keys = [
        "method",
        "taus",
        "terms",
        "track_cases",
        "literal_grid",
        "by",
        "net",
        "horizon",
        GROUPS,
    ]
    is_delayed = "entry" in definition or "period" in definition.get("time", {})
    columns = {"weight": "weight" in definition, "entry or period": is_delayed}
    return {key: definition.get(key) for key in keys} | columns


def is_estimate(name: str) -> bool:
    return name.rpartition(":")[2] == "estimate"


def shared_strata(fields: Fields, base: Fields) -> Fields:
    """The fields of `base` for the strata that `fields` names as they were then."""
    same = (c for c in _codes(fields) if fields[_digest_name(c)] == base.get(_digest_name(c)))
    return {name: base[name] for code in same for name in _names(code)}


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
    """A stratum's fields enter through their own digest."""
    return _digest(
        {k: v for k, v in fields.items() if k != "checksum" and not k.startswith(_STRATUM)}
    )


def _digest(fields: Fields) -> bytes:
    digest = sha256()
    for name in sorted(fields):
        digest.update(b"%s %d " % (name.encode(), len(fields[name])))
        digest.update(fields[name])
    return digest.hexdigest().encode()


def offsets(fields: Fields) -> dict[int, int]:
    return {int(k.removeprefix(_OFFSET)): int(v) for k, v in fields.items() if _OFFSET in k}


def _fingerprint(definition: bytes) -> bytes:
    return sha256(definition).hexdigest()[:16].encode()


def _codes(fields: Fields) -> list[float]:
    return [float(name.removeprefix(DIGEST)) for name in fields if name.startswith(DIGEST)]


def _digest_name(code: float) -> str:
    return f"{DIGEST}{code:.0f}"


def _names(code: float) -> tuple[str, ...]:
    prefix = "" if code == WHOLE else f"{_STRATUM}{code:.0f}:"
    return f"{prefix}sums", f"{prefix}estimate", f"{prefix}release"


def _packed(stratum: Stratum) -> tuple[bytes, bytes, bytes]:
    """The released sums are kept too while they differ, since predictions are made from them."""
    own, release = stratum.statistics, stratum.release
    earlier = _bytes(release.statistics) if release and release.statistics is not own else b""
    rest = msgspec.msgpack.encode((stratum.ledger, earlier))
    return _bytes(own), release.estimate if release else b"", rest


def _bytes(statistics: Statistics) -> bytes:
    arrays = statistics.arrays().items()
    return msgspec.msgpack.encode(
        {k: (v.shape, v.astype("<f8", copy=False).tobytes()) for k, v in arrays}
    )


def _arrays(packed: bytes) -> dict[str, Array]:
    return {
        name: np.frombuffer(data, "<f8").reshape(shape).astype(np.float64)
        for name, (shape, data) in msgspec.msgpack.decode(packed, type=_StoredArrays).items()
    }
