"""What each HTTP path answers. All are read-only."""

from contextlib import suppress
from functools import partial
from typing import Any

from fastapi import FastAPI, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from sse_starlette import EventSourceResponse

from survstream import __version__
from survstream.errors import InputError, NotAvailable
from survstream.settings import Settings
from survstream.web import description, replies
from survstream.web.description import TEXT
from survstream.web.doorway import PROBES
from survstream.web.pacing import Desk, Feed
from survstream.web.replies import as_json, failure
from survstream.web.views import ServiceView, Views
from survstream.wire.message import Describer

_JSON, _EVENTS = "application/json", "text/event-stream"
_NONE_YET = {404: "There is no estimate yet"}
# A query can describe a patient, so no trace of a request may be exported.
_NO_TELEMETRY: Any = dict.fromkeys(("tracing", "metrics", "logs", "auto_configure"), False)


def make_app(
    settings: Settings, service: ServiceView, metrics: CollectorRegistry, describer: Describer
) -> FastAPI:
    app = FastAPI(
        title=f"survstream: {settings.model.name}",
        version=__version__,
        docs_url=None,  # those pages load scripts from other hosts
        redoc_url=None,
        redirect_slashes=False,
        default_response_class=Response,
        telemetry=_NO_TELEMETRY,
    )
    views = Views(settings, service, describer)
    _add_api(app, settings, views)
    _add_monitoring(app, service, views, metrics)
    _add_page(app)
    paths = ", ".join(["/", *app.openapi()["paths"], "/openapi.json", "/plotly.min.js"])
    for kind, answer in {
        404: lambda _: failure(404, f"the paths are {paths}"),
        NotAvailable: lambda error: failure(404, str(error)),
        InputError: lambda error: failure(400, str(error)),
        Exception: lambda _: failure(500, "the request failed; see the service's log"),
    }.items():
        app.add_exception_handler(kind, partial(_handle, answer))  # type: ignore[arg-type]
    if settings.http.token:
        _describe_token(app.openapi())
    return app


def _add_api(app: FastAPI, settings: Settings, views: Views) -> None:
    def look(_subject: str | None) -> dict[str, bytes]:
        with suppress(NotAvailable):
            return {"status": views.status(), "estimate": views.estimate()}
        return {"status": views.status()}

    desk, feed = Desk(), Feed(look)

    @app.get("/api/status", responses=description.replies(_JSON, description.STATUS))
    async def status() -> Response:
        """Counts by outcome, this replica's partitions and lag, and why it is not ready."""
        return as_json(views.status())

    described = description.replies(_JSON, description.estimate_schema(), _NONE_YET)

    @app.get("/api/estimate", responses=described)
    async def estimate() -> Response:
        """The newest committed estimate."""
        return as_json(views.estimate())

    @app.get("/api/estimate.csv", responses=description.replies("text/csv", TEXT, _NONE_YET))
    async def estimate_as_csv() -> Response:
        """The same, with a row for each level and term."""
        body = await desk.compute(lambda: views.estimate_csv().encode())
        return Response(body, media_type="text/csv")

    errors = {400: "The profile is wrong"} | _NONE_YET

    @app.get(
        "/api/predict",
        responses=description.replies(_JSON, description.PREDICTION, errors),
        openapi_extra={"parameters": description.profile_parameters(settings.model)},
    )
    async def predict(request: Request) -> Response:
        """Quantiles of the survival time for a profile."""
        return as_json(await desk.compute(partial(views.prediction, dict(request.query_params))))

    @app.get("/api/events", responses=description.replies(_EVENTS, TEXT))
    async def events(request: Request) -> Response:
        """Server-sent `status` and `estimate` events: the newest at once, then as they change."""
        if request.scope.get("is_head"):
            return Response(media_type=_EVENTS)
        return EventSourceResponse(feed.follow(None), sep="\n")


def _add_monitoring(
    app: FastAPI, service: ServiceView, views: Views, registry: CollectorRegistry
) -> None:
    text = description.replies("text/plain", TEXT)
    probed = text | {503: text[200] | {"description": "The reasons, one a line"}}

    def probe(obstacles: list[str]) -> Response:
        body = ("\n".join(obstacles) or "ok") + "\n"
        return Response(body, 503 if obstacles else 200, media_type="text/plain")

    @app.get("/healthz", responses=probed)
    async def health() -> Response:
        """Whether the process polls its consumer group."""
        return probe([] if service.is_alive else ["polling has stalled"])

    @app.get("/readyz", responses=probed)
    async def readiness() -> Response:
        """Whether records are being counted."""
        return probe(views.obstacles())

    @app.get("/metrics", responses=text)
    def metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _add_page(app: FastAPI) -> None:
    files = {f"/{f.name}": f for f in replies.PAGE.iterdir() if f.suffix in replies.TYPES}
    for path, file in (files | {"/": replies.PAGE / "index.html"}).items():
        app.add_route(path, partial(lambda file, _: replies.page_file(file), file))
    app.add_route(
        "/plotly.min.js",
        lambda request: replies.plotting_library(
            "gzip" in request.headers.get("accept-encoding", "")
        ),
    )


def _describe_token(document: dict[str, Any]) -> None:
    scheme = {"type": "http", "scheme": "bearer"}
    document.setdefault("components", {})["securitySchemes"] = {"token": scheme}
    for path, operations in document["paths"].items():
        operations["get"]["security"] = [] if path in PROBES else [{"token": []}]


async def _handle(answer: Any, _request: Request, error: Exception) -> Any:
    return answer(error)
