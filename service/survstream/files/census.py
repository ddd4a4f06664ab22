"""What became of a file's rows."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from survstream.files.tables import Guess
from survstream.records.outcomes import LeftOut, Outcome, Rejected
from survstream.stats.compiled import Array

Fate = tuple[Outcome, str, str]  # with the reason and the field


@dataclass
class Census:
    used: int = 0
    unused: Counter[Fate] = field(default_factory=Counter)
    events: Counter[Fate] = field(default_factory=Counter)  # among the unused
    censored: Counter[Fate] = field(default_factory=Counter)
    examples: dict[Fate, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    guesses: list[Guess] = field(default_factory=list)

    def count(self, fate: Fate, event: float, rows: int = 1) -> None:
        """`event` is their flag, or anything else if their status was not read."""
        self.unused[fate] += rows
        if event in (0, 1):
            (self.events if event else self.censored)[fate] += rows

    def leave_out(self, faults: Array, events: Array) -> None:
        flags = np.nan_to_num(events, nan=-1).tolist()
        for (fault, event), rows in Counter(zip(faults, flags, strict=True)).items():
            self.count((Outcome.LEFT_OUT, fault.reason, fault.field), event, rows)

    def reject(self, fault: Rejected, place: str, event: float = np.nan) -> None:
        fate = Outcome.REJECTED, fault.reason, fault.field
        self.count(fate, event)
        if fate not in self.examples:
            self.examples[fate] = f"{place}: {fault.detail}"

    def recount(self, left_out: LeftOut | None, fault: Rejected, place: str, event: float) -> None:
        """A row that passed the first look, as used or left out, was refused by the model."""
        if left_out:
            self.count((Outcome.LEFT_OUT, left_out.reason, left_out.field), event, -1)
            self.unused = +self.unused
        else:
            self.used -= 1
        self.reject(fault, place, event)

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
