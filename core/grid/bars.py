"""What flows from a source to the monitor. Times are nanoseconds since 1970, in UTC."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..positions import Positions
from ..state import Array

SECOND = 10**9
MINUTE = 60 * SECOND
DAY = 86_400 * SECOND


@dataclass(frozen=True)
class Rows:
    """Feed rows in order of arrival, one array entry each."""

    ts: Array
    """The start of the row's bar (int64)."""
    codes: Array
    """The row's symbol, as an index into `names`."""
    names: Sequence[str]
    close: Array
    volume: Array | None = None
    """NaN where a row has none; None where the feed has none."""
    partition: Array | None = None
    """The partition that each row arrived on. None where the feed has only one."""
    covariates: Array | None = None
    """Further covariates of staleness, shape (rows, k). NaN where a row has none."""
    within: Array | None = None
    """For rows shorter than a bar: how many milliseconds into it each ends."""
    ticks: bool = False
    """They are trades or quotes, so none repeats another."""
    late: Array | None = None
    """Those that the source found too far out of order. They are only counted."""

    def __len__(self) -> int:
        return len(self.ts)

    def only(self, keep: Array | slice) -> "Rows":
        return self._remade(lambda field: getattr(self, field)[keep])

    def alone(self) -> "Rows":
        """With no more `names` than rows, to be stored. A name may then be there twice."""
        if len(self.names) <= len(self):
            return self
        names = list(map(self.names.__getitem__, self.codes.tolist()))
        return replace(self, names=names, codes=np.arange(len(self), dtype=np.int32))

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """The parts must share their `names`, and have the same fields."""
        if len(parts) == 1:
            return parts[0]
        return parts[0]._remade(lambda field: np.concatenate([getattr(p, field) for p in parts]))

    def _remade(self, make: Callable[[str], Array]) -> "Rows":
        fields: dict[str, Any] = dict(vars(self))
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and name != "names":
                fields[name] = make(name)
        return Rows(**fields)


@dataclass(frozen=True)
class Batch:
    """One delivery from a source."""

    rows: Rows | None = None
    watermark: int | None = None
    """Bars that end at or before this close once `rows` are added."""
    now: int | None = None
    """The wall clock when `rows` arrived. None in a replay or a backlog."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    """Rows that the source itself dropped since its last batch, by reason."""
    notices: tuple[str, ...] = ()
    """Things to tell the operator, such as a reconnect."""
    progress: float | None = None
    """The share of a finite source that has been read."""
    final: bool = False
    """The source has ended for good: close the bars that are still open."""
    reference: tuple["Batch", ...] = ()
    """What a second source has delivered meanwhile."""
    faults: Mapping[str, str] | None = None
    """All that the source now cannot read, such as `partition=2`, and why. None if unchanged."""


@dataclass(frozen=True)
class BarTime:
    """A bar's place on the trading calendar."""

    start: int
    interval: int
    day: int
    """The trading day, as days since 1970."""
    slot: int
    """The time of day, from 0 to `slots` - 1. A half day ends in a full day's last slots."""
    slots: int
    """The number of bars in a usual trading day."""
    after_break: bool
    """The first bar after a night or a lunch break: it has no return and no staleness."""
    utc_offset: int = 0
    """Added to `start`, it gives the time on the exchange's own clock."""
    shut: tuple[str, ...] = ()
    """Symbols whose declared hours leave this bar out, as patterns such as `ZC*`."""


@dataclass(frozen=True)
class CrossSection:
    """One closed bar of a market. A symbol with no bar is left out, or has a NaN close."""

    time: BarTime
    symbols: Sequence[str]
    close: Array
    volume: Array | None = None
    covariates: Array | None = None
    """Further covariates of staleness beside volume, shape (symbols, k)."""
    groups: Mapping[str, Sequence[str]] | None = None
    """The symbols of each group, such as `venue=ARCA`. Give the same object until it changes."""
    reference: "CrossSection | None" = None
    """A second source's latest bars among those that ended during this one, and none later.
    Its `time` is this bar's, but for an `interval` of its own."""
    _faults: Mapping[str, str] | None = None
    """What the source could not read when the bar closed, as in `Batch`."""
    positions: Positions | None = field(default=None, kw_only=True)
    """In place of the monitor's own. Give the same object on every bar until it changes."""


def slow_half_life(time: BarTime) -> float:
    """In bars: three trading days, or longer where a day has few bars."""
    return max(3 * time.slots, 100)
