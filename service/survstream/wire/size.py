"""How large a configuration's estimates are, before there is one."""

import math
from collections.abc import Sequence

from survstream.records.spec import ModelSpec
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
    regression = text + (17 * numbers + field_names if is_json else 9 * numbers)
    return _FIXED_BYTES + regression + _table_bytes(spec, is_json)


def _table_bytes(spec: ModelSpec, is_json: bool) -> int:
    """Curves have from 17 to 33 points, and a stratum's values are taken as long as its fields."""
    levels, tables, is_net = spec.levels, spec.tables, spec.life_table is not None

    def size(names: Sequence[str], each: int) -> int:
        label = sum(len(name) + max(map(len, levels[name])) + 6 for name in names)
        return math.prod(len(levels[name]) for name in names) * (each + label)

    groupings = tables.groupings if tables else []
    curves = [(), *((name,) for name in levels), *(g for g in groupings if is_net and len(g) < 2)]
    row = (240 if is_json else 70) + 2 * len("".join(spec.by))
    n_rows = tables.rows_per_group(spec.time_unit, is_net) if tables else 0
    return sum(size(g, 1100) for g in curves) + n_rows * sum(size(g, row) for g in groupings)
