"""The first pass over a file: every row is checked and counted before any is fitted or sent."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from survstream.errors import InputError
from survstream.files.cases import CaseReader, declared_words
from survstream.files.formats import open_table
from survstream.files.spool import Spool
from survstream.records.file_options import FileOptions
from survstream.records.mapping import Mapper, Record, flatten
from survstream.records.outcomes import LeftOut, Outcome, Rejected
from survstream.records.spec import ModelSpec

SENTINELS = frozenset(10**digits - 1 for digits in range(3, 10))
_MANY_ROWS = 10
_FEW_TIMES = 500


@dataclass
class Census:
    """What became of a file's rows."""

    used: int = 0
    unused: Counter[tuple[Outcome, str, str]] = field(default_factory=Counter)  # reason, field
    examples: dict[tuple[Outcome, str, str], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def count(self, fault: Rejected | LeftOut, place: str = "") -> None:
        outcome = Outcome.REJECTED if isinstance(fault, Rejected) else Outcome.LEFT_OUT
        key = (outcome, fault.reason, fault.field)
        self.unused[key] += 1
        if isinstance(fault, Rejected):
            self.examples.setdefault(key, f"{place}: {fault.detail}")

    def recount(self, left_out: LeftOut | None, rejected: Rejected, place: str) -> None:
        """A row that passed the first look, as used or left out, was refused by the model."""
        if left_out:
            self.unused -= Counter([(Outcome.LEFT_OUT, left_out.reason, left_out.field)])
        else:
            self.used -= 1
        self.count(rejected, place)

    def totals(self) -> Counter[str]:
        totals = Counter[str]({Outcome.USED: self.used})
        for (outcome, _, _), count in self.unused.items():
            totals[outcome] += count
        return totals

    def lines(self) -> list[str]:
        totals = self.totals()
        lines = [
            f"{self.used:,} rows used, {totals[Outcome.LEFT_OUT]:,} left out, "
            f"{totals[Outcome.REJECTED]:,} rejected"
        ]
        for key, count in sorted(self.unused.items()):
            outcome, reason, name = key
            words = f"{outcome}: {reason}".replace("_", " ") + (f" ({name})" if name else "")
            example = f"; first at {self.examples[key]}" if key in self.examples else ""
            lines.append(f"  {count:,} {words}{example}")
        return lines


@dataclass(frozen=True)
class Source:
    path: Path
    options: FileOptions
    seed: int | None  # None keeps the file's order
    keep: Sequence[str] = ()


def take_in(source: Source, mapper: Mapper, advance: Callable[[], None]) -> tuple[Spool, Census]:
    """The rows that are not rejected, ready to be replayed. `advance` is called for each row."""
    spec, spool, census = mapper.spec, Spool(source.seed), Census()
    flags, times = set[float](), set[float]()
    extremes = _Extremes(spec)
    with open_table(source.path, source.options, spec.fields, declared_words(spec)) as table:
        cases = CaseReader(table, spec, source.options.decimal, source.keep)
        for line, case in cases:
            advance()
            try:
                if isinstance(case, Rejected):
                    raise case.with_traceback(None)
                if spec.track_cases:
                    case.pop("previous", None)
                report = mapper.read(case)
            except Rejected as rejected:
                census.count(rejected, f"line {line}")
                continue
            spool.add(case)
            if report.row:
                census.used += 1
                flags.add(report.row[1])
                times.update(report.row[:1] if len(times) < _FEW_TIMES else ())
                extremes.observe(case)
            elif report.left_out:
                census.count(report.left_out)
    _require_usable(source.path, spec, census, flags)
    census.warnings += extremes.warnings()
    if len(times) < min(_FEW_TIMES, census.used / 5):
        census.warnings.append(
            f"there are only {len(times)} distinct times, and ties make the standard errors "
            "unreliable; set time.resolution to the unit that they are rounded to"
        )
    if census.totals()[Outcome.REJECTED] >= max(census.used / 20, _MANY_ROWS):
        census.warnings.append("so many rows were rejected that the rest may give a biased fit")
    if not cases.id_column and "id" in spec.model_fields_set:
        census.warnings.append(f"the file has no column {spec.id!r}, so its cases have no ids")
    _handle_repeats(spool, census, mapper)
    return spool, census


def _require_usable(path: Path, spec: ModelSpec, census: Census, flags: set[float]) -> None:
    key = Outcome.REJECTED, "undeclared_event_code", spec.event.field
    # A whole outcome is missing: in an undeclared 1/2 coding, the 1s would pass as events.
    if len(flags) < 2 and census.unused[key] >= (_MANY_ROWS if spec.event.event else 1):
        raise InputError(f"{path}, {census.examples[key]}")
    if not census.used and not (spec.track_cases and census.totals()[Outcome.LEFT_OUT]):
        raise InputError("\n".join([f"{path} has no row that the model can use", *census.lines()]))


def _handle_repeats(spool: Spool, census: Census, mapper: Mapper) -> None:
    if not (repeats := spool.repeated_ids()):
        return
    if not mapper.spec.track_cases:
        census.warnings.append(
            f"{repeats:,} rows have a repeated id, and each counts as a case of its own; "
            "if they are follow-up reports, set model.track_cases = true"
        )
        return
    spool.keep_last_versions()
    census.used = 0
    census.unused = Counter({k: n for k, n in census.unused.items() if k[0] == Outcome.REJECTED})
    census.unused[Outcome.LEFT_OUT, "replaced_by_a_later_row", mapper.spec.id] = repeats
    for case in spool:
        if left_out := mapper.read(case).left_out:
            census.count(left_out)
        else:
            census.used += 1


class _Extremes:
    """Finds a run of nines that stands far above all the other values of a number."""

    def __init__(self, spec: ModelSpec) -> None:
        self._largest = dict.fromkeys(spec.number_fields, 0.0)
        self._nines = Counter[tuple[str, float]]()

    def observe(self, case: Record) -> None:
        fields = flatten(case)
        for name, largest in self._largest.items():
            value = fields[name]
            if value in SENTINELS:
                self._nines[name, value] += 1
            elif isinstance(value, int | float) and value > largest:
                self._largest[name] = value

    def warnings(self) -> list[str]:
        return [
            f"field {name!r} has {value:.0f} in {count:,} rows, far above its other values, and it "
            f"was used as a number; if it means unknown, declare missing = [{value:.0f}]"
            for (name, value), count in self._nines.items()
            if value > 1.5 * self._largest[name]
        ]
