"""What moved when a fit was refreshed, in words and tables."""

from collections import Counter
from typing import NamedTuple

import pandas as pd

from dynmkt.errors import counted, listing
from dynmkt.report.formats import Sheet, between, columns, day, short, signed, wrap
from dynmkt.report.naming import PARTS
from dynmkt.report.text import Text

_LISTED = 8  # contributions, beside any that moved by more than chance


class Movement(NamedTuple):
    """The fields are those of `Refresh`, with each series' verdict under both fits."""

    period: str
    span: str
    added: int
    restated: pd.DataFrame
    returns: pd.DataFrame
    contributions: pd.DataFrame
    earlier_verdicts: list[str]
    verdicts: list[str]

    def _beyond(self, table: pd.DataFrame) -> list[str]:
        return list(table.rename(index=PARTS).index[table["beyond_chance"]]) if len(table) else []

    @property
    def is_beyond_chance(self) -> bool:
        return bool(self._beyond(self.returns) or self._beyond(self.contributions))

    @property
    def sentences(self) -> list[str]:
        data = f"The newer data add {counted(self.added, self.period)}, and restate "
        if len(self.restated):
            dates, names = (self.restated.index.unique(level) for level in (-2, -1))
            first = day(dates.min())
            data += f"{counted(len(self.restated), 'cell')} of {listing(names, 5)} in "
            data += f"{counted(len(dates), self.period)}, from {first} on."
        else:
            data += "nothing."
        moves = [
            f"the {noun} of {listing(names, 8)}"
            for noun, table in (("ROI", self.returns), ("contribution", self.contributions))
            if (names := self._beyond(table))
        ]
        moved = "No ROI or contribution moved by more than chance."
        if moves:
            cause = "the restated rows, and " * bool(len(self.restated))
            cause += f"the {self.period}s that have joined the fit"
            moved = f"These moved by more than chance: {', and '.join(moves)}. Check {cause}."
        was, now = map(_verdicts, (self.earlier_verdicts, self.verdicts))
        verdict = (
            f"The verdict is still {now}."
            if was == now
            else f"The verdict was {was}, and is now {now}."
        )
        return [data, f"{moved} {verdict} Both fits are compared over {self.span}."]

    def sheet(self, name: str) -> Sheet:
        """The table of "returns", or the "contributions" that moved most."""
        table = getattr(self, name).rename(index=PARTS)
        if name == "contributions":
            ranks = table["change"].abs().rank(ascending=False, method="first")
            table = table[(ranks <= _LISTED) | table["beyond_chance"]]
        rows = [
            [
                *(str(label), short(row.earlier), short(row.now)),
                *(between(row.now_lower, row.now_upper), signed(row.change)),
                *(f"±{short(row.by_chance)}", "more than chance" * bool(row.beyond_chance)),
            ]
            for label, row in table.iterrows()
        ]
        header = ["ROI" if name == "returns" else "Contribution", "Earlier", "Now", "95% interval"]
        return Sheet([*header, "Move", "Chance allows", ""], rows, (0, 6))


def _verdicts(verdicts: list[str]) -> str:
    counts = sorted(Counter(verdicts).items())
    return (
        verdicts[0] if len(counts) == 1 else " and ".join(f"{v} in {n:,} series" for v, n in counts)
    )


def summary(moved: Movement) -> Text:
    names = [name for name in ("returns", "contributions") if len(getattr(moved, name))]
    return Text(
        "\n\n".join([wrap(" ".join(moved.sentences)), *(columns(*moved.sheet(n)) for n in names)])
    )
