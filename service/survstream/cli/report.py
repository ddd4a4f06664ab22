"""`survstream fit --report`: the live page as one file, with its answers worked out beforehand."""

import re
from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from survstream.errors import InputError
from survstream.model.cohort.figures import Figures
from survstream.model.cohort.words import with_text
from survstream.model.message import Message, MessageWriter, stratum_name
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.web import summaries
from survstream.web.replies import PAGE, plotly_path
from survstream.wire.csv_output import estimate_csv, tables_csv

_Result = tuple[Message, Fit, dict[str, Any]]  # the last is the calibration
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' data:; style-src 'unsafe-inline'; "
    "img-src data: blob:"
)


def write_report(
    path: Path,
    settings: Settings,
    results: Sequence[_Result],
    withheld: Sequence[str],
    cohort: Figures,
) -> None:
    answers = _answers(settings, results, withheld) | {"cohort": with_text(cohort)}
    modules = {
        file.name: _as_url(re.sub(rb'from "\./', b'from "', file.read_bytes()))
        for file in PAGE.glob("*.js")
    }
    head = [
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<style>{(PAGE / 'style.css').read_text(encoding='utf-8')}</style>",
        _script('type="application/json" id="report"', answers),
        _script('type="importmap"', {"imports": modules}),
        f'<script src="{_as_url(plotly_path().read_bytes())}"></script>',
        '<script type="module">import "app.js";</script>',
    ]
    page = (PAGE / "index.html").read_text(encoding="utf-8")
    before, after = re.split(r'<link rel="stylesheet".*</script>', page, flags=re.DOTALL)
    path.write_text(before + "\n".join(head) + after, encoding="utf-8")


def _answers(
    settings: Settings, results: Sequence[_Result], withheld: Sequence[str]
) -> dict[str, Any]:
    spec, writer = settings.model, MessageWriter(settings.model)
    named = {stratum_name(result[0]): result for result in results}
    messages, fits = [result[0] for result in results], [result[1] for result in results]
    largest = max(fits, key=lambda fit: fit.n_records, default=None)
    times, prepared = summaries.usual_times(spec), []
    for one in summaries.suggested_profiles(spec, largest):
        with suppress(InputError):  # a suggested value may be one of the missing codes
            predictions = [
                writer.prediction(fit, one["profile"], times=sorted(times)) for fit in fits
            ]
            prepared.append(one | {"predictions": predictions})
    at = times[-1] if times else None
    overviews = prepared or [{"profile": None}]
    for one in overviews:
        one["rows"] = [
            summaries.overview_row(name, *result, writer, one["profile"], at)
            for name, result in named.items()
        ] + list(map(summaries.withheld_row, withheld))
        one["rows"].sort(key=lambda row: row["name"].casefold())
    first = messages[0] if messages else {}
    return {
        "status": summaries.model_facts(settings)
        | {key: sum(m[key] for m in messages) for key in ("n_records", "n_events")}
        | {"counts": {key: first.get(f"n_{key}", 0) for key in ("left_out", "rejected")}},
        "strata": [
            {"name": name, "estimate": message, "csv": estimate_csv(message)}
            | {"tables": tables_csv(summaries.table_rows([message])), "calibration": calibration}
            for name, (message, _, calibration) in named.items()
        ],
        "tables": tables_csv(summaries.table_rows(messages)),
        "profiles": prepared,
        "rows": overviews[-1]["rows"],
    }


def _script(attributes: str, value: Any) -> str:
    text = msgspec.json.encode(value).decode().replace("<", "\\u003c")  # no name can end the tag
    return f"<script {attributes}>{text}</script>"


def _as_url(script: bytes) -> str:
    return f"data:text/javascript;charset=utf-8;base64,{b64encode(script).decode()}"
