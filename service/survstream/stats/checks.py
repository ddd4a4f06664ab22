"""A model check: a score test for a term that the model leaves out. See docs/checks.md."""

from dataclasses import dataclass

LEVEL = 0.05
# A registry has many strata, so a finding that is raised needs stronger evidence than that.
_CLEAR, _LARGE = 0.01, 0.1


@dataclass(frozen=True)
class Check:
    """A test of whether the model needs a term that it leaves out.

    Attributes
    ----------
    term : str
        What to add, in words.
    covariates : tuple of str
        One for a bend, and two for an interaction.
    p_value : float
        Adjusted for the number of checks: if the model is right, the chance that any of them is
        under 0.05 is 0.05.
    p_unadjusted : float
        As if this were the only check.
    misfit : float
        How much the term would change predicted log time, as a root mean square. It is NaN if
        that is too uncertain to tell.
    """

    term: str
    covariates: tuple[str, ...]
    p_value: float
    p_unadjusted: float
    misfit: float

    @property
    def grade(self) -> str:
        """How much the finding matters: "none", "minor" or "major".

        It is "none" unless `p_value` is under 0.05. It is "major" if that is under 0.01 and
        `misfit` is at least 0.1 or unknown.
        """
        if self.p_value >= LEVEL:
            return "none"
        return "major" if self.p_value < _CLEAR and not self.misfit < _LARGE else "minor"
