"""A model check: a score test for a term that the model leaves out. See docs/checks.md."""

from dataclasses import dataclass

LEVEL = 0.05
# A registry has many strata, so a finding that is raised needs stronger evidence than that.
_CLEAR, _LARGE = 0.01, 0.1


@dataclass(frozen=True)
class Check:
    """If the model is right, the chance that any `p_value` is under 0.05 is 0.05."""

    term: str  # what to add, in words
    covariates: tuple[str, ...]  # one for a bend, two for an interaction
    p_value: float
    p_unadjusted: float  # as if this were the only check
    misfit: float  # the RMS change in predicted log time if it were added; NaN if too noisy

    @property
    def grade(self) -> str:
        """One of "none", "minor" and "major": clear, and moving times by a tenth or more."""
        if self.p_value >= LEVEL:
            return "none"
        return "major" if self.p_value < _CLEAR and not self.misfit < _LARGE else "minor"
