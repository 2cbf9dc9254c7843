"""Which columns hold the time."""

from collections.abc import Callable, Iterable

from ..unpack.table import Table
from . import sample
from .column_names import INDEX_NAMES, LETTERS, NAMES, TIME_ROLES, edge_in_name, role_of, words_in

_ID_WORDS = {
    *("id", "ids", "no", "nr", "num", "number", "seq", "sequence", "uid", "tid", "tradeid"),
    *("order", "deal", "trade", "key", "ref"),
}
TIME_WORDS = {"time", "timestamp", "ts", "date", "datetime", "stamp", "epoch", "unix", "at"}


def stamp_columns(
    table: Table, names: list[str], keys: list[str], given: Callable[[str], int | None]
) -> list[int]:
    """Empty if none can be told. `keys` are the names simplified."""

    def called(wanted: Iterable[str]) -> list[int]:
        return [n for name in wanted if name in keys for n, key in enumerate(keys) if key == name]

    ts, date, time = map(given, TIME_ROLES)
    if ts is not None:
        return [ts] if time is None else [ts, time]
    named = called([*NAMES["ts"], *NAMES["time"], *NAMES["date"]])
    times = [n for n in called(NAMES["time"]) if sample.time_kind(table, n) != "stamp"]
    times = [n for n in times if sample.values(table, n)] if time is None else [time]
    clock = times[:1]
    if clock and keys[clock[0]] in ("hour", "minute") and {"hour", "minute"} <= {*keys}:
        clock = called(["hour", "minute"])[:2]

    def unnamed() -> list[int]:
        hinted = [n for n, name in enumerate(names) if TIME_WORDS & {*words_in(name)}]
        hinted = [n for n in hinted if words_in(names[n])[-1] not in ("id", "seq", "sequence")]
        hinted += [n for n, name in enumerate(names) if edge_in_name(name) and not role_of(name)]
        others = [*called([*LETTERS["ts"], *INDEX_NAMES]), 0]
        others = [n for n in others if not _ID_WORDS & {*words_in(names[n])[-1:]}]
        others = [n for n in others if role_of(names[n]) not in ("close", "volume", "bid", "ask")]
        # A number in a column that is not called a time may be anything.
        doubtful = [n for n in others if keys[n] not in LETTERS["ts"] and sample.is_epoch(table, n)]
        columns = [*(n for n in others if n not in doubtful), *hinted]
        columns += [n for n in range(len(names))[:100] if sample.is_words(table, n)]
        columns += [n for n in doubtful if not (keys[n] and sample.is_like_ids(table, n))]
        return columns + [n for n in range(len(names))[:100] if sample.is_on_minutes(table, n)]

    for columns in (lambda: named, unnamed) if date is None else (lambda: [date],):
        kinds = {n: sample.time_kind(table, n) for n in columns() if n not in times}
        whole = [column for column, kind in kinds.items() if kind == "stamp"]
        dates = [column for column, kind in kinds.items() if kind]
        has_clock = times and keys[times[0]] != "hour"
        if whole and time is None and not (has_clock and role_of(keys[whole[0]]) == "date"):
            return whole[:1]
        if dates and not clock and date is None:  # a date may stand beside the stamps, for grouping
            whole = [n for n in unnamed() if sample.time_kind(table, n) == "stamp"]
            dates = [n for n in whole if sample.falls_on(table, n, dates[0])] or dates
        if dates:
            return [dates[0], *clock]
    return named[:1]  # its rows will say what is wrong with them
