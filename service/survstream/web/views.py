"""What the routes tell of the running service."""

from collections.abc import Mapping
from typing import Any, Protocol

import msgspec

from survstream.errors import NotAvailable
from survstream.settings import Settings
from survstream.state.codec import State
from survstream.state.store import Snapshot
from survstream.wire.message import Describer, estimate_csv


class ServiceView(Protocol):
    """All that a route may know of the running service."""

    @property
    def snapshot(self) -> Snapshot: ...

    @property
    def partitions(self) -> frozenset[int]: ...

    @property
    def is_alive(self) -> bool: ...

    def obstacles(self) -> list[str]: ...

    def lag(self) -> dict[int, int]: ...


class Views:
    """Each raises NotAvailable while there is no estimate."""

    def __init__(self, settings: Settings, service: ServiceView, describer: Describer) -> None:
        self._settings, self._service, self._describer = settings, service, describer

    def obstacles(self) -> list[str]:
        return [self._settings.scrub(obstacle) for obstacle in self._service.obstacles()]

    def status(self) -> bytes:
        spec, service, snapshot = self._settings.model, self._service, self._service.snapshot
        progress = snapshot.state.progress if snapshot.state else None
        status: dict[str, Any] = {
            "model": spec.name,
            "obstacles": self.obstacles(),
            "version": snapshot.checksum.decode()[:16],
            "sequence": progress.sequence if progress else 0,
            "counts": progress.counts if progress else {},
            "partitions": sorted(service.partitions),
            "lag": sum(service.lag().values()),
            "time_unit": spec.time_unit,
            "covariates": [
                {"name": name, "levels": c.levels and list(c.levels), "example": c.example}
                for name, c in spec.covariates.items()
            ],
            "reference": ", ".join(c.reference(name) for name, c in spec.covariates.items()),
            "profiles": spec.profiles,
        }
        return msgspec.json.encode(status)

    def estimate(self) -> bytes:
        return self._state().estimate

    def estimate_csv(self) -> str:
        return estimate_csv(self._state().message or {})

    def prediction(self, profile: Mapping[str, str]) -> bytes:
        return msgspec.json.encode(self._describer.prediction(self._state().fit, profile))

    def _state(self) -> State:
        state = self._service.snapshot.state
        if not (state and state.estimate):
            raise NotAvailable("there is no estimate yet")
        return state
