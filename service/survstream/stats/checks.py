"""A model check: a score test for a term that the model leaves out. See docs/checks.md."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """If the model is right, the chance that any `p_value` is under 0.05 is 0.05."""

    term: str  # what to add, in words
    covariates: tuple[str, ...]  # one for a bend, two for an interaction
    p_value: float
    p_unadjusted: float  # as if this were the only check
    misfit: float  # the RMS change in predicted log time if it were added; NaN if too noisy
