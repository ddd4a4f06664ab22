"""The routes under /api."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response
from sse_starlette import EventSourceResponse

from survstream.errors import NotAvailable
from survstream.records.spec import ModelSpec
from survstream.web import openapi
from survstream.web.openapi import TEXT, replies
from survstream.web.pacing import Feed, WorkQueue
from survstream.web.replies import as_json
from survstream.web.views import Views

Stratum = Annotated[str | None, Query(description=openapi.OPTIONS["stratum"])]
_JSON, _EVENTS = "application/json", "text/event-stream"
_WRONG = {400: "The query is wrong"}
_ERRORS = _WRONG | {404: "There is no estimate yet, or it is withheld"}
_NO_TABLES = _WRONG | {404: "The model keeps no tables, has none yet, or they are withheld"}


def add_api(app: FastAPI, spec: ModelSpec, views: Views) -> None:
    queue, feed = WorkQueue(), Feed(views.status)

    @app.get("/api/status", responses=replies(_JSON, openapi.STATUS))
    async def status() -> Response:
        """Counts by outcome, this replica's partitions and lag, and why it is not ready."""
        return as_json(views.status())

    @app.get("/api/estimate", responses=replies(_JSON, openapi.estimate_schema(), _ERRORS))
    async def estimate(stratum: Stratum = None) -> Response:
        """The newest estimate."""
        return as_json(views.estimate(stratum))

    @app.get("/api/estimate.csv", responses=replies("text/csv", TEXT, _ERRORS))
    async def estimate_as_csv(stratum: Stratum = None) -> Response:
        """The same, with a row for each level and term."""
        body = await queue.compute(partial(views.estimate_csv, stratum))
        return Response(body, media_type="text/csv")

    @app.get("/api/tables", responses=replies(_JSON, openapi.of_estimate("tables"), _NO_TABLES))
    async def tables(stratum: Stratum = None) -> Response:
        """The survival tables of one stratum or of all: a row for each group, measure and time."""
        return as_json(await queue.compute(partial(views.tables, stratum)))

    @app.get("/api/tables.csv", responses=replies("text/csv", TEXT, _NO_TABLES))
    async def tables_as_csv(stratum: Stratum = None) -> Response:
        """The same, with a column for each field of a stratum or a group."""
        body = await queue.compute(partial(views.tables_csv, stratum))
        return Response(body, media_type="text/csv")

    @app.get("/api/calibration", responses=replies(_JSON, openapi.CALIBRATION, _ERRORS))
    async def calibration(stratum: Stratum = None) -> Response:
        """The model's survival beside the observed, by group, as of the last exact fit."""
        return as_json(await queue.compute(partial(views.calibration, stratum)))

    @app.get("/api/cohort", responses=replies(_JSON, openapi.COHORT, _ERRORS))
    async def cohort(stratum: Stratum = None) -> Response:
        """The cases and events of each level, and the mean of each number."""
        return as_json(await queue.compute(partial(views.cohort, stratum)))

    @app.get("/api/history", responses=replies(_JSON, openapi.HISTORY, _ERRORS))
    async def history(stratum: Stratum = None) -> Response:
        """The average effects in the latest estimates, oldest first."""
        return as_json(views.history(stratum))

    @app.get(
        "/api/predict",
        responses=replies(_JSON, openapi.PREDICTION, _ERRORS),
        openapi_extra=openapi.parameters(
            spec, True, "stratum", "times", "given", "extrapolate", "_seen"
        ),
    )
    async def predict(request: Request) -> Response:
        """Quantiles of the survival time for a profile, and its survival at given times."""
        work = partial(views.prediction, request.query_params)
        if "_seen" in request.query_params:  # every open page asks after each estimate
            return as_json(await queue.share(request.url.query, work))
        return as_json(await queue.compute(work))

    @app.get("/api/profiles", responses=replies(_JSON, openapi.PROFILES))
    async def profiles() -> Response:
        """The configured profiles or an example, and some that differ from it in one value."""
        return as_json(await queue.compute(views.profiles))

    @app.get(
        "/api/strata",
        responses=replies(_JSON, openapi.strata_schema(), _WRONG),
        openapi_extra=openapi.parameters(spec, False, "at"),
    )
    async def strata(request: Request) -> Response:
        """Each stratum's counts and average effects, and a profile's median and survival in it."""
        heading, rows = views.overview(request.query_params)
        done = [await queue.compute(row) if callable(row) else row for row in rows]
        return as_json(heading | {"strata": done})

    @app.get("/api/events", responses=replies(_EVENTS, TEXT, _WRONG))
    async def events(request: Request, stratum: Stratum = None, estimates: bool = True) -> Response:
        """Server-sent `status` and `estimate` events: the newest at once, then as they change."""

        def newest() -> Mapping[float, bytes]:
            if estimates and stratum is not None:
                with suppress(NotAvailable):
                    return {0: views.estimate(stratum)}
            return views.estimates() if estimates and stratum is None else {}

        newest()  # a wrong query fails before the stream begins
        if request.scope.get("is_head"):
            return Response(media_type=_EVENTS)
        return EventSourceResponse(feed.follow(newest), sep="\n")
