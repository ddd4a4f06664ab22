"""What each HTTP path answers. All are read-only."""

import gzip
from collections.abc import Callable
from functools import cache
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import msgspec
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest

from survstream.errors import InputError
from survstream.settings import Settings
from survstream.state.store import Snapshot
from survstream.wire.message import Describer, estimate_csv

Query = dict[str, str]
_PAGE = Path(__file__).parent / "page"
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}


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


class Response(NamedTuple):
    body: bytes
    content_type: str = "application/json"
    status: HTTPStatus = HTTPStatus.OK
    is_library: bool = False  # gzipped, and safe to cache


def failure(status: HTTPStatus, message: str) -> Response:
    return Response(msgspec.json.encode({"error": message}), status=status)


_NO_ESTIMATE = failure(HTTPStatus.NOT_FOUND, "there is no estimate yet")


class Routes:
    def __init__(
        self,
        settings: Settings,
        status: ServiceView,
        metrics: CollectorRegistry,
        describer: Describer,
    ) -> None:
        self._settings, self._status, self._describer = settings, status, describer
        self._files = {f"/{path.name}": path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        self._files["/"] = _PAGE / "index.html"
        self._handlers: dict[str, Callable[[Query], Response]] = {
            "/metrics": lambda _: Response(generate_latest(metrics), CONTENT_TYPE_PLAIN_0_0_4),
            "/healthz": lambda _: self._probe([] if status.is_alive else ["polling has stalled"]),
            "/readyz": lambda _: self._probe(status.obstacles()),
            "/api/status": self._overview,
            "/api/estimate": self._estimate,
            "/api/estimate.csv": self._estimate_csv,
            "/api/predict": self._predict,
            "/plotly.min.js": lambda _: _plotting_library(),
        }

    def answer(self, path: str, query: Query) -> Response:
        if file := self._files.get(path):
            return Response(file.read_bytes(), f"{_TYPES[file.suffix]}; charset=utf-8")
        if handler := self._handlers.get(path):
            return handler(query)
        return failure(HTTPStatus.NOT_FOUND, f"the paths are /, {', '.join(self._handlers)}")

    def _probe(self, obstacles: list[str]) -> Response:
        text = self._settings.scrub("\n".join(obstacles) or "ok")
        status = HTTPStatus.SERVICE_UNAVAILABLE if obstacles else HTTPStatus.OK
        return Response(f"{text}\n".encode(), "text/plain; charset=utf-8", status)

    def _overview(self, _: Query) -> Response:
        spec, status, snapshot = self._settings.model, self._status, self._status.snapshot
        progress = snapshot.state.progress if snapshot.state else None
        overview: dict[str, Any] = {
            "model": spec.name,
            "obstacles": [self._settings.scrub(obstacle) for obstacle in status.obstacles()],
            "version": snapshot.checksum.decode()[:16],
            "sequence": progress.sequence if progress else 0,
            "counts": progress.counts if progress else {},
            "partitions": sorted(status.partitions),
            "lag": sum(status.lag().values()),
            "time_unit": spec.time_unit,
            "covariates": [
                {"name": name, "levels": c.levels and list(c.levels), "example": c.example}
                for name, c in spec.covariates.items()
            ],
            "reference": ", ".join(c.reference(name) for name, c in spec.covariates.items()),
            "profiles": spec.profiles,
        }
        return Response(msgspec.json.encode(overview))

    def _estimate(self, _: Query) -> Response:
        state = self._status.snapshot.state
        return Response(state.estimate) if state and state.estimate else _NO_ESTIMATE

    def _estimate_csv(self, _: Query) -> Response:
        state = self._status.snapshot.state
        if not (state and state.message):
            return _NO_ESTIMATE
        return Response(estimate_csv(state.message).encode(), "text/csv; charset=utf-8")

    def _predict(self, profile: Query) -> Response:
        state = self._status.snapshot.state
        if not (state and state.estimate):
            return _NO_ESTIMATE
        try:
            return Response(msgspec.json.encode(self._describer.prediction(state.fit, profile)))
        except InputError as error:
            return failure(HTTPStatus.BAD_REQUEST, str(error))


@cache
def _plotting_library() -> Response:
    """plotly.js, from the Python package that ships it, which is never imported."""
    package = find_spec("plotly")
    assert package
    script = Path(package.origin or "").parent / "package_data" / "plotly.min.js"
    return Response(gzip.compress(script.read_bytes(), 3), _TYPES[".js"], is_library=True)
