"""The errors whose message is written for the user."""

from collections.abc import Iterator
from contextlib import contextmanager


class SurvstreamError(Exception):
    """Base of every error that names its cause and needs no traceback."""


class InputError(SurvstreamError, ValueError):
    """An argument, a configuration or a file cannot be used as it is."""


class BatchNotFittable(InputError):
    """The `mm` method cannot fit this batch alone. More records may cure it."""


class NotAvailable(SurvstreamError, ValueError):
    """The chosen method cannot give what was asked for."""


class NumericalFailure(SurvstreamError, ArithmeticError):
    """An update gave sums that are not finite. The state is as it was before."""


class StateError(SurvstreamError):
    """A stored state is damaged, too new, or belongs to another model."""


class RefitConflict(SurvstreamError):
    """A refit lost track of the state, and wrote nothing. Another attempt may succeed."""


class GapError(SurvstreamError):
    """The input topic no longer holds the records that follow the stored state."""


class Unavailable(SurvstreamError):
    """A server cannot be used at present. Trying again later may succeed."""

    def __init__(self, dependency: str, detail: str) -> None:
        super().__init__(f"{dependency}: {detail}")
        self.dependency = dependency
        self.detail = detail


class DataWarning(UserWarning):
    """The data were used, but something in them makes the fit doubtful."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Wraps the import of an optional dependency."""
    try:
        yield
    except ImportError as error:
        raise NotAvailable(
            f"{purpose} needs the {extra!r} extra ({error.name or error} is missing): "
            f"in a clone, run pip install '.[{extra}]'"
        ) from None
