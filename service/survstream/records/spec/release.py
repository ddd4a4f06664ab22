"""The `[release]` section."""

from pydantic import Field

from survstream.records.spec.fields import Section


class ReleaseRules(Section):
    min_cases: int = Field(default=30, ge=0)
    min_events: int = Field(default=16, ge=0)
    min_new_cases: int = Field(default=10, ge=0, le=100_000)

    @property
    def shortfall(self) -> str:
        return f"fewer than {self.min_cases} cases or {self.min_events} events"
