"""The tally of what a listing left out, and why."""

from collections import Counter
from dataclasses import dataclass, field

from .._base import Rows

_REASONS_IN_A_LINE = 6


@dataclass
class PassedOver:
    """Keeps a count and one example for each reason, so that it stays small for any data set."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, rows: Rows) -> "PassedOver":
        tally = cls()
        for row in rows:
            tally.add(**row)
        return tally

    def add(self, reason: str, example: str, count: int = 1) -> None:
        self.counts[reason] += count
        self.examples.setdefault(reason, example)

    def merge(self, other: "PassedOver") -> None:
        for reason, count in other.counts.items():
            self.add(reason, other.examples[reason], count)

    def total(self) -> int:
        return self.counts.total()

    def rows(self) -> Rows:
        """Returns a row for each reason, the commonest first."""
        return [
            {"reason": reason, "count": count, "example": self.examples[reason]}
            for reason, count in self.counts.most_common()
        ]

    def line(self) -> str:
        """Returns the tally as one line of text."""
        rows = self.rows()
        parts = [f"{row['count']} {row['reason']}, such as {row['example']!r}" for row in rows]
        if len(parts) > _REASONS_IN_A_LINE:
            parts[_REASONS_IN_A_LINE:] = ["and more, which `katok info` lists"]
        return "; ".join(parts)
