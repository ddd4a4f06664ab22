"""Censored quantile regression on a stream of survival records."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from survstream import compat  # noqa: F401  (first, so that it sees every other import)
from survstream.errors import (
    BatchNotFittable,
    DataWarning,
    InputError,
    NotAvailable,
    SurvstreamError,
)

if TYPE_CHECKING:
    from survstream.stats.answers.fit import Fit
    from survstream.stats.life_table import LifeTable
    from survstream.stats.offline import peng_huang
    from survstream.stats.online import OnlineCQR
    from survstream.stats.tables.table import SurvivalTable
    from survstream.stats.ties import spread_ties


__version__ = "0.3.0"
__all__ = [
    "BatchNotFittable",
    "DataWarning",
    "Fit",
    "InputError",
    "LifeTable",
    "NotAvailable",
    "OnlineCQR",
    "SurvivalTable",
    "SurvstreamError",
    "peng_huang",
    "spread_ties",
]

# Loaded on first use, so that `survstream --help` does not wait for numba.
_MODULE_OF = {
    "Fit": "answers.fit",
    "LifeTable": "life_table",
    "OnlineCQR": "online",
    "SurvivalTable": "tables.table",
    "peng_huang": "offline",
    "spread_ties": "ties",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'survstream' has no attribute {name!r}")
    return getattr(import_module(f"survstream.stats.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
