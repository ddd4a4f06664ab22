"""The forms of a reply, and the page's files."""

import gzip
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import msgspec
from starlette.responses import Response

PAGE = Path(__file__).parent / "page"
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}


def as_json(value: Any, status: int = 200) -> Response:
    body = value if isinstance(value, bytes) else msgspec.json.encode(value)
    return Response(body, status, media_type="application/json")


def failure(status: int, message: str) -> Response:
    return as_json({"error": message}, status)


def page_file(path: Path) -> Response:
    return Response(path.read_bytes(), media_type=TYPES[path.suffix])


def plotting_library(takes_gzip: bool) -> Response:
    headers = {"Content-Type": TYPES[".js"], "Cache-Control": "max-age=86400"}
    headers |= {"Vary": "Accept-Encoding"} | ({"Content-Encoding": "gzip"} if takes_gzip else {})
    return Response(_gzipped() if takes_gzip else plotly_path().read_bytes(), headers=headers)


def plotly_path() -> Path:
    """plotly.js, in the Python package that ships it, which is never imported."""
    package = find_spec("plotly")
    assert package
    return Path(package.origin or "").parent / "package_data" / "plotly.min.js"


@cache
def _gzipped() -> bytes:
    return gzip.compress(plotly_path().read_bytes(), 3)
