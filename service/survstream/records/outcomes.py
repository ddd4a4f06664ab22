"""What can become of an input record. Each has exactly one outcome."""

from enum import StrEnum


class Outcome(StrEnum):
    USED = "used"  # a new case in the model
    AMENDED = "amended"  # it replaced the case's earlier version
    UNCHANGED = "unchanged"  # a tracked case sent again, or deleted again
    STALE = "stale"  # a newer version of the tracked case was read from another partition
    UNMATCHED = "unmatched"  # a delete of a case that was never seen
    REMOVED = "removed"  # it took the case's earlier version out and put nothing in
    LEFT_OUT = "left_out"
    REJECTED = "rejected"


class Rejected(Exception):
    """The record is faulty. Only `detail` may quote its values, so that is never logged."""

    def __init__(self, reason: str, detail: str, field: str = "") -> None:
        super().__init__(reason)
        self.reason, self.detail, self.field = reason, detail, field

    @classmethod
    def for_value(cls, reason: str, field: str, value: object, remedy: str) -> "Rejected":
        shown = repr(value)
        shown = shown if len(shown) <= 60 else shown[:57] + "..."
        return cls(reason, f"field {field!r} has {shown}: {remedy}", field)

    @classmethod
    def unknown_previous(cls) -> "Rejected":
        detail = "the model does not hold the version in previous: send the case without it"
        return cls("unknown_previous", detail, "previous")


class LeftOut(Exception):
    """The record is sound, but lacks a value that the model needs or lies outside its cohort."""

    def __init__(self, reason: str, field: str) -> None:
        super().__init__(reason)
        self.reason, self.field = reason, field


Fault = Rejected | LeftOut
