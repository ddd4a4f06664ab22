"""The `[release]` section."""

from pydantic import Field

from survstream.records.spec.fields import Section


class ReleaseRules(Section):
    min_cases: int = Field(default=30, ge=0)
    """A stratum, a level of a category or a table's group with fewer cases is withheld."""
    min_events: int = Field(default=16, ge=0)
    """So is one with fewer events."""
    min_new_cases: int = Field(default=10, ge=0, le=100_000)
    """A new estimate is released only when this many cases differ from the last release, since the
    difference between two estimates could reveal a single case."""

    @property
    def shortfall(self) -> str:
        return f"fewer than {self.min_cases} cases or {self.min_events} events"
