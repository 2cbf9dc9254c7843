"""What is held in each bar, from updates that come at any time.

An update becomes dated changes, none of them before the end of the last bar that was given its
positions. So a bar gets the same ones whether later changes are known or not, as after a resume.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import isnan
from typing import Any

from stalewatch.core.grid.bars import DAY
from stalewatch.core.grid.schedule import Schedule
from stalewatch.core.positions import ALWAYS, Positions
from stalewatch.core.state import State

from .update import Key, Row, Update, form_of, keyed

Holding = tuple[float, float]
"""An amount and its multiplier."""
Change = tuple[Key, int, bool, Holding]
"""With its time, and whether a `ts` gave that time."""

_CLOSED: Holding = (0.0, 1.0)
_NEVER = 2**63
_NEAR = 30 * DAY  # a stamp that is far out must not make the calendar load its year


class Ledger:
    def __init__(self, schedule: Schedule, saved: State | None = None) -> None:
        saved = saved or {}
        self.written: int | None = saved.get("written")
        """When the last update was."""
        self.until: int = saved.get("until", ALWAYS)
        """Bars up to here have had their positions."""
        self._schedule = schedule
        self._count: int = saved.get("count", 0)
        self._waiting: dict[Key, list[tuple[int, int, bool, Holding]]] = {
            key: list(changes) for key, changes in saved.get("waiting", {}).items()
        }
        """Each holding's changes to come, in time order, with their time and their number."""
        self._next_due = ALWAYS
        self._given: Positions | None = None
        self._held: dict[Key, Row] = {}
        if saved.get("given"):
            self._give(Positions.from_rows(**saved["given"]))

    def state(self) -> State:
        return {
            "written": self.written,
            "until": self.until,
            "count": self._count,
            "waiting": {key: list(changes) for key, changes in self._waiting.items()},
            "given": self._given and self._given._plain(),
        }

    def add(self, update: Update, at: int) -> list[Change]:
        """The changes that an update makes. Its rows with no `ts` count from `at`.

        The first book that a run finds counts for all its bars, as nothing earlier is known.
        """
        changes = self._changes(update, self._moment(ALWAYS if self.written is None else at))
        self._enter(changes)
        if update.kind == "file":
            self.written = update.written
        elif update.kind != "old message":
            self.written = max(update.written, self.written or 0)
        return changes

    def bring_forward(self, present: int) -> list[Change]:
        """The feed has caught up, so what waited for the time at which it was written is due."""
        at, changes = self._moment(present), []
        for key, waiting in self._waiting.items():
            later = [change for change in waiting if change[0] > at]
            if not all(stated for _, _, stated, _ in later):
                changes += [(key, ts if own else at, own, to) for ts, _, own, to in later]
        self._enter(changes)
        return changes

    def entry(self, changes: list[Change]) -> State:
        """For a log: with it, `redo` brings an earlier state up to here."""
        return {"changes": changes, "written": self.written, "until": self.until}

    def redo(self, entry: State) -> None:
        self._enter(entry["changes"])
        self.written, self.until = entry["written"], entry["until"]

    def during(self, start: int, end: int) -> Positions | None:
        """A bar's positions: the same object until they change. Ask in time order."""
        self.until = max(self.until, end)
        if self._next_due < end and (due := self._take(end)):
            self._apply(due, start)
        return self._given

    def _enter(self, changes: Iterable[Change]) -> None:
        """A change replaces those of its holding that were to come no sooner."""
        for key, ts, stated, holding in changes:
            waiting = self._waiting.setdefault(key, [])
            while waiting and waiting[-1][0] >= ts:
                waiting.pop()
            waiting.append((ts, self._count, stated, holding))
            self._count, self._next_due = self._count + 1, min(self._next_due, ts)

    def _changes(self, update: Update, at: int) -> list[Change]:
        rows = update.rows
        if update.kind == "file":
            return list(self._restated(rows, at))
        if update.kind == "topic":
            gone = (self._held.keys() | self._waiting.keys()) - {row[0] for row in rows}
            rows = rows + [(key, ALWAYS, *_CLOSED) for key in sorted(gone)]
            changes = (self._change(row, at) for row in rows)
            return [each for each in changes if _differ(self._last(each[0]), each[3])]
        if update.kind == "old message":
            if self.written is None:
                rows = [row for row in rows if row[1] != ALWAYS]
            elif update.written <= self.written:
                rows = []
        return [self._change(row, at) for row in rows]

    def _restated(self, rows: list[Row], at: int) -> Iterator[Change]:
        by_key: dict[Key, list[Row]] = defaultdict(list)
        for row in rows:
            own = by_key[row[0]]
            if own and ALWAYS < row[1] <= self.until:
                own.clear()
            own.append(row)
        for key in sorted((self._held.keys() | self._waiting.keys()) - by_key.keys()):
            if key in self._waiting or self._last(key)[0]:
                yield key, at, False, _CLOSED
        for key, own in by_key.items():
            ts, waiting = own[0][1], self._waiting.get(key, ())
            known = bool(waiting) or key in self._held
            settled = not waiting or (ts == ALWAYS and not any(each[2] for each in waiting))
            if known and ts > at:
                yield key, at, False, _CLOSED
            elif known and settled and len(own) == 1 and self._last(key) == own[0][2:]:
                continue
            yield from (self._change(row, at) for row in own)

    def _change(self, row: Row, at: int) -> Change:
        key, ts, amount, multiplier = row
        holding = amount, self._last(key)[1] if isnan(multiplier) else multiplier
        return (key, at, False, holding) if ts == ALWAYS else (key, self._moment(ts), True, holding)

    def _last(self, key: Key) -> Holding:
        if waiting := self._waiting.get(key):
            return waiting[-1][3]
        return self._held[key][2:] if key in self._held else _CLOSED

    def _moment(self, ts: int) -> int:
        """One time for all those that no bar tells apart, so that their changes do not pile up."""
        ts = max(ts, self.until)
        if abs(ts - time.time_ns()) > _NEAR:
            return ts
        if (start := self._schedule.start(ts)) >= 0:
            return min(ts, start + 1)
        return next((bar.start for bar in self._schedule.bars(ts, ts + _NEAR)), ts)

    def _take(self, end: int) -> list[tuple[int, int, Key, Holding]]:
        """The changes before `end`, in the order that they were entered."""
        due = []
        for key in [key for key, waiting in self._waiting.items() if waiting[0][0] < end]:
            waiting = self._waiting[key]
            count = next((n for n, change in enumerate(waiting) if change[0] >= end), len(waiting))
            due += [(number, ts, key, holding) for ts, number, _, holding in waiting[:count]]
            del waiting[:count]
            if not waiting:
                del self._waiting[key]
        self._next_due = min((each[0][0] for each in self._waiting.values()), default=_NEVER)
        return sorted(due)

    def _apply(self, due: list[tuple[int, int, Key, Holding]], start: int) -> None:
        held, known = dict(self._held), next(iter(self._held), None)
        newest = next((key for _, _, key, to in reversed(due) if to[0]), known or due[-1][2])
        form = form_of(newest)
        reformed = known is not None and form_of(known) != form
        if reformed:  # the old holdings cannot stand beside the new, even for part of a bar
            held = {}
        before: dict[Key, Holding] = {}
        within: dict[Key, Holding] = {}
        for _, ts, key, holding in due:
            if form_of(key) == form:
                (before if ts <= start or reformed else within)[key] = holding

        def news(changes: dict[Key, Holding], ts: int) -> dict[Key, Row]:
            return {
                key: (key, ts, *to)
                for key, to in changes.items()
                if self._given is None or _differ(held[key][2:] if key in held else _CLOSED, to)
            }

        held |= (earlier := news(before, start))
        if not ((later := news(within, start + 1)) or earlier):
            return
        if self._given is None:  # a file's rows as they are, those of 0 too
            rows = [(key, ALWAYS, *row[2:]) for key, row in held.items()]
        else:  # a closed holding stays for a day, so that a book that goes flat is still reported
            rows = [
                row if row[1] == ALWAYS or not row[2] else (key, ALWAYS, *row[2:])
                for key, row in held.items()
                if row[2] or row[1] > start - DAY
            ]
        self._give(_positions([*rows, *later.values()], form[0]))

    def _give(self, positions: Positions) -> None:
        self._given = positions
        self._held = {row[0]: row for row in keyed(positions)}


def _differ(old: Holding, new: Holding) -> bool:
    return old != new and bool(old[0] or new[0])


def _positions(rows: list[Row], unit: str) -> Positions:
    def column(number: int) -> list[Any]:
        return [row[number] for row in rows]

    keys = column(0)
    books, symbols = [key[1] for key in keys], [key[2] for key in keys]
    return Positions.from_rows(
        symbols, column(2), unit, books=books, multipliers=column(3), ts=column(1)
    )
