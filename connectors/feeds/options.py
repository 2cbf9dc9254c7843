"""What every live source lets a user choose, and the strict tables that hold it."""

import difflib
import os
from contextlib import suppress
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import SECOND
from stalewatch.core.grid.durations import format_duration, parse_duration
from stalewatch.core.grid.resampling import MILLISECOND, SPREAD

_TICK_FIELDS = {
    "trades": {"close": "price", "volume": "size"},
    "quotes": {"bid": "bid", "ask": "ask"},
}
"""The kinds of `rows` that have no length, and the default names of their fields."""


def _duration(text: object) -> int:
    if not isinstance(text, str):
        raise StalewatchError('write a length of time with its unit, in quotes: "30s", "1m"')
    return parse_duration(text)


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _not_joined(value: object) -> object:
    if isinstance(value, str) and "," in value:
        raise StalewatchError('write several symbols as a list: ["AAPL", "MSFT"]')
    return value


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise StalewatchError(f"unknown zone {name!r}: write it as America/New_York") from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]
Duration = Annotated[int, BeforeValidator(_duration)]
Text = Annotated[str, Field(min_length=1)]
Texts = Annotated[list[Text], BeforeValidator(_listed), Field(min_length=1)]
Symbols = Annotated[Texts, BeforeValidator(_not_joined)]


def check_keys(table: object, known: list[str]) -> None:
    for key in table if isinstance(table, dict) else ():
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1, cutoff=0.7)
            hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}"
            raise StalewatchError(f"unknown key {key!r}: {hint}")


def secret(variable: str) -> str:
    value = os.environ.get(variable, "").strip()
    if not value:
        raise StalewatchError(f"the environment variable {variable} is not set: export it first")
    return value


class Table(BaseModel):
    """A table of the configuration file. It names a key that it does not know."""

    model_config = ConfigDict(frozen=True, strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        check_keys(table, list(cls.model_fields))
        return table


class Source(Table):
    type: str
    symbols: Symbols | None = None
    """Keep only these. `*` keeps all."""
    lateness: Duration = 5 * SECOND
    """How long after its end a bar waits for rows."""
    delay: Duration = 0
    """How far a delayed feed runs behind the wall clock."""
    close_early: bool = True
    """Close a bar before `lateness` has passed, once every symbol's row is in."""

    def expected(self) -> tuple[str, ...]:
        """The symbols that should arrive, as bars name them. Empty if any might."""
        return () if "*" in (self.symbols or ()) else tuple(dict.fromkeys(self.symbols or ()))

    def covariates(self) -> tuple[str, ...]:
        """The names of the user's own, in the order of their columns."""
        return ()

    def check(self, interval: int) -> None:
        """Refuse a bar interval that the source cannot give."""

    def preflight(self) -> None:
        """Refuse a start that lacks a secret or a package, before anything is written."""

    def origin(self) -> str:
        """What a saved position belongs to."""
        return self.type


class FieldNames(Table):
    ts: Text = "ts"
    symbol: Text = "symbol"
    close: Text = "close"
    volume: Text = "volume"
    final: Text = "final"
    bid: Text | None = None
    ask: Text | None = None
    """With `bid`, it stands in for `close`."""
    covariates: Annotated[list[Text], BeforeValidator(_listed)] = []

    def further(self) -> list[str]:
        """The numbers to read beside the first price and the volume."""
        if self.ask is None:
            return self.covariates
        return [self.ask, *(name for name in self.covariates if name != SPREAD)]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = [self.ts, self.symbol, self.bid or self.close, self.volume, self.final]
        names += self.further()
        if len(set(names)) < len(names) or self.covariates.count(SPREAD) > 1:
            raise StalewatchError("two fields have the same name: give each its own")
        if taken := {"ts", "symbol", "close", "volume"}.intersection(self.covariates):
            raise StalewatchError(f"a bar has a {min(taken)} of its own: rename that covariate")
        return self


class JsonSource(Source):
    """A source of the user's own JSON rows, which may hold a backlog."""

    rows: str = "bars"
    """`bars` of the market's length, `trades`, `quotes`, or the length of shorter bars."""
    fields: FieldNames = Field(default_factory=FieldNames)
    stamp: Literal["start", "end"] = "start"
    timezone: Zone | None = None
    """The zone of stamps that carry no offset."""
    clock: Literal["wall", "event"] = "wall"
    """`event` closes bars by the rows' own stamps alone."""
    grace: Duration = 10 * SECOND
    """How long old data must stand still before that counts as silence."""

    def covariates(self) -> tuple[str, ...]:
        return tuple(self.fields.covariates)

    def step(self, interval: int) -> int:
        """The length of a row, on a market with bars of `interval`."""
        if self.rows in _TICK_FIELDS:
            return 0
        return interval if self.rows == "bars" else parse_duration(self.rows)

    def check(self, interval: int) -> None:
        if (step := self.step(interval)) and interval % step:
            raise StalewatchError(
                f"rows of {self.rows} do not add up to {format_duration(interval)} bars: "
                "set interval to a multiple of their length"
            )

    @model_validator(mode="before")
    @classmethod
    def _fields_of_ticks(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(fields := table.get("fields", {}), dict):
            if table.get("rows") != "quotes" and fields.keys() & {"bid", "ask"}:
                raise StalewatchError('fields has a bid or an ask: set rows = "quotes"')
            if table.get("rows") == "quotes" and "close" in fields:
                raise StalewatchError("quotes close at their mid: take close out of fields")
            return table | {"fields": _TICK_FIELDS.get(str(table.get("rows")), {}) | fields}
        return table

    @field_validator("rows")
    @classmethod
    def _known_rows(cls, rows: str) -> str:
        with suppress(StalewatchError):
            if rows in ("bars", *_TICK_FIELDS) or parse_duration(rows) >= MILLISECOND:
                return rows
        raise StalewatchError('use "bars", "trades", "quotes", or a length of bars such as "1s"')
