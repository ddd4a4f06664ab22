"""Logs go to standard error. They never hold a record's values, nor a secret."""

import sys
import traceback
from collections.abc import MutableMapping
from typing import Any

import structlog

from survstream.settings import Settings

log = structlog.get_logger()


def configure_logs(settings: Settings) -> None:
    def scrub(_logger: Any, _level: str, event: MutableMapping[str, Any]) -> dict[str, Any]:
        return {k: settings.scrub(v) if isinstance(v, str) else v for k, v in event.items()}

    as_text = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False)
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("iso"),
            scrub,
            structlog.processors.JSONRenderer() if settings.log.format == "json" else as_text,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(settings.log.level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )


def without_values(error: BaseException) -> str:
    """Where an unforeseen error arose. Its own message might quote a record."""
    return "".join(traceback.format_tb(error.__traceback__)) + type(error).__name__
