"""What a reader of positions hands on."""

from dataclasses import dataclass
from itertools import repeat
from typing import Any, Literal, Protocol

from stalewatch.core.grid.bars import Batch
from stalewatch.core.positions import Positions

Key = tuple[str, str, str]
"""A holding: its unit, book and symbol."""
Row = tuple[Key, int, float, float]
"""With its `ts` or ALWAYS, its amount, and its multiplier or NaN."""


@dataclass(frozen=True)
class Update:
    kind: Literal["file", "message", "old message", "topic"]
    """A file says all there is, and a topic each holding's last row. Both close what they leave
    out. An old message came before the topic's end was reached, and may have been seen before."""
    rows: list[Row]
    written: int


@dataclass(frozen=True)
class PositionNews(Batch):
    updates: tuple[Update, ...] = ()
    failing: bool = False
    present: int | None = None
    """The market's clock, unless its feed is catching up."""
    steady: bool = False
    """The feed was level before these updates too."""


class PositionReader(Protocol):
    @property
    def awaited(self) -> bool:
        """It has just started, and its first update is worth a moment's wait."""

    def poll(self) -> PositionNews | None:
        """What is new, without waiting."""

    def position(self) -> Any:
        """Plain data for the next run's reader."""

    def close(self) -> None: ...


def keyed(positions: Positions) -> list[Row]:
    rows = positions._rows
    keys = zip(repeat(positions.unit), rows.books, rows.symbols)
    numbers = (column.tolist() for column in (rows.ts, rows.amounts, rows.multipliers))
    return list(zip(keys, *numbers, strict=True))


def form_of(key: Key) -> tuple[str, bool]:
    """What holdings must share to be added up: the unit, and whether books have names."""
    return key[0], bool(key[1])
