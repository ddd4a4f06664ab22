"""How large a configuration's estimates are, before there is one."""

from survstream.settings import Settings
from survstream.stats.answers.contrasts import DRAWN_VALUES

_FIXED_BYTES = 600  # the counts, the checks and the message's own header


def estimate_bytes(settings: Settings, wire_format: str) -> int:
    """About the size of one without blanks. Warnings add a little, which no setting foretells."""
    spec, is_json = settings.model, wire_format == "json"
    levels, terms, profiles = len(spec.taus), len(spec.terms), len(spec.profiles)
    splines = sum(bool(covariate.knots) for covariate in spec.covariates.values())
    grids = 5 if spec.method == "mm" else 7  # it has no bands

    numbers = levels * (1 + grids * terms) + 8 * terms + 4 * DRAWN_VALUES * splines
    numbers += profiles * 4 * (levels + len(spec.survival_at))
    text = 3 * len("".join(spec.terms)) + len("".join(spec.descriptions.values()))
    text += len(str(spec.profiles))
    field_names = 700 + 150 * (terms + profiles)
    return _FIXED_BYTES + text + (17 * numbers + field_names if is_json else 9 * numbers)
