"""Whether a table of positions is a history, and the time of each row."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import DAY
from stalewatch.core.state import Array

from ..cells.datetimes import (
    BAD,
    RoundedStamps,
    loose_dates,
    parse_split_stamps,
    parse_stamps,
    stamp_kind,
)
from ..cells.time_zones import parse_zone
from ..layout.column_names import INDEX_NAMES, NAMES, edge_in_name, simplify, words_in
from ..layout.stamps import TIME_WORDS
from ..options import ReadOptions
from ..rows.ambiguities import date_order
from ..small_table import plain_name
from ..support.problems import quoted
from .cells import Cells, differs_within
from .columns import owner_columns

_ALWAYS_HISTORY = ("ts", "timestamp", "datetime")
_DATE_NAMES = ("date", "as of", "asof", "as of date", "asof date", "position date")
_AS_OF = re.compile(r"asof(date|time)?|(position|effective|snapshot)(date|time)|tsevent")
# When a lot was bought, or when a holding was seen? These names do not say.
_OF_A_TRADE = re.compile(r"trade|transact|交易")
_OF_A_LOT = re.compile(r"acqui|purchase|bought|entry|lot|settle")
_TRIED_VALUES = 20


class Stamps(NamedTuple):
    ts: Array
    in_utc: Array
    """Where it is false, `ts` is on a wall clock."""
    column: int

    def placed(self, cells: Cells, zone: str | None) -> Array:
        """In UTC."""

        def written(row: int) -> str:
            return f": the time {quoted(cells.text(self.column, row))}"

        if zone is None or self.in_utc.all():
            fix = "give a timezone, or write the times with an offset or Z"
            cells.refuse(~self.in_utc, lambda row: f"{written(row)} states no zone; {fix}")
            return self.ts
        ts, is_unclear = parse_zone(zone).to_utc(self.ts)
        cells.refuse(
            is_unclear & ~self.in_utc & (self.ts % DAY != 0),  # a bare date is clear
            lambda row: (
                f"{written(row)} is repeated or skipped when the clocks change in {zone}; "
                "write it with an offset"
            ),
        )
        return np.where(self.in_utc, self.ts, ts)


def is_time_name(title: str) -> bool:
    return _rank(title) is not None


def read_times(
    cells: Cells, holdings: Array, options: ReadOptions, *, are_updates: bool
) -> Stamps | None:
    """None if it is no history. `holdings` numbers each row's book and symbol.

    Among updates, any time counts.
    """
    columns = _time_columns(cells)
    is_history = bool(columns) and (
        are_updates or simplify(cells.header[columns[0]]) in _ALWAYS_HISTORY
    )
    if not is_history and not any(_changes(cells, at, holdings).any() for at in columns):
        _refuse_unclear_times(cells, holdings)
        return None
    stamps = _parse(cells, columns, options)
    if not is_history and not differs_within(holdings, stamps.ts).any():
        return None  # one time, written in two ways
    for at in owner_columns(cells):
        cells.refuse(
            differs_within(holdings, cells.distinct(at)[1]),
            f" would replace the holding of another {quoted(cells.header[at])}; "
            "call that column book",
        )
    return stamps


def has_two_times(cells: Cells, holdings: Array) -> bool:
    return any(_changes(cells, at, holdings).any() for at in _time_columns(cells))


def _rank(title: str) -> tuple[int, int] | None:
    """How good a name is for the time, and None if it is not one. The least is the best."""
    key = simplify(title)
    if key in _ALWAYS_HISTORY:
        return 0, _ALWAYS_HISTORY.index(key)
    if _AS_OF.fullmatch(key) or plain_name(title) in _DATE_NAMES[1:]:
        return 1, 0
    if _OF_A_TRADE.search(key) or edge_in_name(title):
        return None
    names = [*NAMES["ts"], *NAMES["time"], *NAMES["date"]]
    key = "date" if plain_name(title) == "date" else key
    return (2, names.index(key)) if key in names else None


def _time_columns(cells: Cells) -> list[int]:
    """That of the stamps, or those of the date and the time of day."""
    ranks = {at: rank for at, title in enumerate(cells.header) if (rank := _rank(title))}
    named = sorted(ranks, key=ranks.__getitem__)
    if not len(cells.lines):
        return named[:1]
    kinds = {at: _kind(cells, at) for at in named if any(cells.distinct(at)[0])}
    clocks = [at for at, kind in kinds.items() if not kind and _is_clock(cells, at)]
    dated = [at for at, kind in kinds.items() if kind]
    best = [at for at in dated if not ranks[at][0]] or [a for a in dated if kinds[a] == "stamp"]
    if first := (best or dated)[:1]:
        return first + clocks[:1] * (kinds[first[0]] == "date")
    # Its rows will say what is wrong with them.
    names = list(map(plain_name, cells.header))
    return [at for at in kinds if not cells.lenient or names[at] in _DATE_NAMES][:1]


def _kind(cells: Cells, column: int) -> str | None:
    texts = cells.distinct(column)[0]
    kinds = set(map(stamp_kind, texts[:: max(1, len(texts) // _TRIED_VALUES)]))
    return next((kind for kind in ("stamp", "date") if kind in kinds), None)


def _is_clock(cells: Cells, column: int) -> bool:
    has_digits = re.search(r"\d", "".join(cells.distinct(column)[0][:_TRIED_VALUES]))
    return bool(has_digits) and simplify(cells.header[column]) not in NAMES["date"]


def _changes(cells: Cells, column: int, holdings: Array) -> Array:
    """The rows that give a holding a second text in `column`."""
    texts, index = cells.distinct(column)
    if cells.lenient and "" in texts and plain_name(cells.header[column]) not in _DATE_NAMES:
        holdings = np.where(index == texts.index(""), -1, holdings)
    return differs_within(holdings, index)


def _refuse_unclear_times(cells: Cells, holdings: Array) -> None:
    """A history under a name that is not known must not be added up as lots."""
    for at, title in enumerate(cells.header):
        key = simplify(title)
        is_hinted = TIME_WORDS & {*words_in(title)} or _OF_A_TRADE.search(key) or key in INDEX_NAMES
        is_hinted = is_hinted or not any(map(str.isdigit, cells.distinct(at)[0][:1]))
        if cells.lenient:
            is_unclear = plain_name(title) in _DATE_NAMES
        else:
            is_unclear = bool(is_hinted and not _OF_A_LOT.search(key) and _holds_times(cells, at))
        if is_unclear:
            cells.refuse(
                differs_within(holdings, cells.distinct(at)[1]),
                f" gives a holding a second {quoted(title)}; call that column ts if each row "
                "replaces the last, or remove it if the rows add up",
            )


def _holds_times(cells: Cells, column: int) -> bool:
    """A short number, such as a price, is not taken for a spreadsheet's date."""
    texts = cells.distinct(column)[0][:_TRIED_VALUES]
    texts = [text for text in texts if not re.fullmatch(r"\d{0,7}([.,]\d+)?", text)]
    return any(stamp_kind(text) or re.match(r"\d\d?:\d\d", text) for text in texts)


def _parse(cells: Cells, columns: list[int], options: ReadOptions) -> Stamps:
    first = cells.columns[columns[0]]

    @cache
    def order() -> str:
        dates = loose_dates(first)
        found = date_order(dates, None if options.date_order else options.calendar)
        if chosen := found[0] if found else options.date_order:
            return chosen
        raise StalewatchError(
            f"cannot tell day from month in dates such as {quoted(min(dates))}; "
            "write them as 2025-01-31, or in a replay say --date-order"
        )

    try:
        if columns[1:]:
            texts = cells.distinct(columns[1])[0]
            digits = 6 if any(re.fullmatch(r"\d{5,6}(\.0)?", text) for text in texts) else 4
            digits = 2 if simplify(cells.header[columns[1]]) == "hour" else digits
            ts, in_utc = parse_split_stamps(first, cells.columns[columns[1]], order, digits=digits)
        else:
            ts, in_utc = parse_stamps(first, order)
    except RoundedStamps as error:
        raise StalewatchError(
            f"a spreadsheet has rounded its times, as in {error}; use the original file"
        ) from None
    except pa.ArrowException:
        ts = in_utc = np.full(len(first), BAD)
    cells.refuse(
        ts == BAD,
        lambda row: (
            f": the time is {quoted(' '.join(cells.text(at, row) for at in columns))}; "
            "write one such as 2025-01-31 09:30"
        ),
    )
    is_named_utc = any({"utc", "gmt"} & {*words_in(cells.header[at])} for at in columns)
    return Stamps(ts, in_utc | is_named_utc, columns[0])
