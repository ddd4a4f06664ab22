"""What became of a file's rows."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from survstream.records.outcomes import LeftOut, Outcome, Rejected


@dataclass
class Census:
    used: int = 0
    unused: Counter[tuple[Outcome, str, str]] = field(default_factory=Counter)  # reason, field
    examples: dict[tuple[Outcome, str, str], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, faults: Iterable[LeftOut]) -> None:
        for fault, count in Counter(faults).items():
            self.unused[Outcome.LEFT_OUT, fault.reason, fault.field] += count

    def reject(self, fault: Rejected, place: str) -> None:
        key = Outcome.REJECTED, fault.reason, fault.field
        self.unused[key] += 1
        if key not in self.examples:
            self.examples[key] = f"{place}: {fault.detail}"

    def recount(self, left_out: LeftOut | None, rejected: Rejected, place: str) -> None:
        """A row that passed the first look, as used or left out, was refused by the model."""
        if left_out:
            self.unused -= Counter([(Outcome.LEFT_OUT, left_out.reason, left_out.field)])
        else:
            self.used -= 1
        self.reject(rejected, place)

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
