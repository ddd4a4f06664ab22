"""The application: the API, the probes and the page. All paths are read-only."""

from functools import partial
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest

from survstream import __version__
from survstream.errors import InputError, NotAvailable
from survstream.settings import Settings
from survstream.web import openapi, replies
from survstream.web.api import add_api
from survstream.web.middleware import PROBES
from survstream.web.openapi import TEXT
from survstream.web.replies import failure
from survstream.web.views import ServiceView, Views

# A query can describe a patient, so no trace of a request may be exported.
_NO_TELEMETRY: Any = dict.fromkeys(("tracing", "metrics", "logs", "auto_configure"), False)


def make_app(settings: Settings, service: ServiceView, metrics: CollectorRegistry) -> FastAPI:
    app = FastAPI(
        title=f"survstream: {settings.model.name}",
        version=__version__,
        docs_url=None,  # those pages load scripts from other hosts
        redoc_url=None,
        redirect_slashes=False,
        default_response_class=Response,
        telemetry=_NO_TELEMETRY,
    )
    views = Views(settings, service)
    add_api(app, settings.model, views)
    _add_monitoring(app, service, views, metrics)
    _add_page(app)
    paths = ", ".join(["/", *app.openapi()["paths"], "/openapi.json", "/plotly.min.js"])
    for kind, answer in {
        404: lambda _: failure(404, f"the paths are {paths}"),
        NotAvailable: lambda error: failure(404, str(error)),
        InputError: lambda error: failure(400, str(error)),
        RequestValidationError: lambda error: failure(400, _explain(error.errors()[0])),
        Exception: lambda _: failure(500, "the request failed; see the service's log"),
    }.items():
        app.add_exception_handler(kind, partial(_handle, answer))  # type: ignore[arg-type]
    if settings.http.token:
        _describe_token(app.openapi())
    return app


def _add_monitoring(
    app: FastAPI, service: ServiceView, views: Views, registry: CollectorRegistry
) -> None:
    text = openapi.replies("text/plain", TEXT)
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


def _explain(error: dict[str, Any]) -> str:
    return f"{error['loc'][-1]}: {error['msg']}"


async def _handle(answer: Any, _request: Request, error: Exception) -> Any:
    return answer(error)
