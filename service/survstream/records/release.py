"""The `[release]` section, and the one gate that a fit passes before anyone may see it."""

from pydantic import Field

from survstream.records.spec import Section


class ReleaseRules(Section):
    min_cases: int = Field(default=30, ge=0)
    min_events: int = Field(default=16, ge=0)
    min_new_cases: int = Field(default=10, ge=0, le=100_000)
