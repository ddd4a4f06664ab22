"""The columns of a case's row. Stored rows keep this order, and nothing else knows it."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Layout:
    """The time, the event flag, the covariates, and then the columns that only some models have."""

    n_covariates: int
    optional: tuple[str, ...] = ()

    first_covariate = 2  # for a kernel, which reads the table itself

    @property
    def width(self) -> int:
        return self.first_covariate + self.n_covariates + len(self.optional)

    @cached_property
    def places(self) -> dict[str, int | slice]:
        end = self.first_covariate + self.n_covariates
        optional = {name: place for place, name in enumerate(self.optional, start=end)}
        return {"time": 0, "event": 1, "covariates": slice(self.first_covariate, end), **optional}

    def without(self, name: str) -> "Layout":
        return Layout(self.n_covariates, tuple(one for one in self.optional if one != name))
