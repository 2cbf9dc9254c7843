"""A live market's positions: read beside its feed, and attached to its bars."""

from dataclasses import replace
from pathlib import Path

from stalewatch.connectors.feeds.positions.ledger import Change, Ledger
from stalewatch.connectors.feeds.positions.log import ChangeLog
from stalewatch.connectors.feeds.positions.update import PositionNews, PositionReader
from stalewatch.connectors.outputs.layout import iso
from stalewatch.connectors.update import MarketUpdate
from stalewatch.core.grid.bars import DAY, Batch, CrossSection
from stalewatch.core.grid.schedule import Schedule
from stalewatch.core.state import State

LOG_FOLDER = "positions"
"""In a market's own folder of the state."""


class PositionsBeside:
    """Tells the closer what the reader found, and where the market's clock stood."""

    def __init__(self, reader: PositionReader) -> None:
        self.reader = reader
        self._level = self._failing = False

    def news(self, present: int | None) -> list[Batch]:
        was_level, self._level = self._level, present is not None
        news = self.reader.poll()
        if news is None and self._level and not was_level:
            news = PositionNews(failing=self._failing)
        if news is None:
            return []
        self._failing = news.failing
        return [replace(news, present=present, steady=was_level and self._level)]


class BarPositions:
    """Gives each bar its `positions`. All that decides them is logged before the bar goes on."""

    def __init__(self, schedule: Schedule, folder: Path | None, saved: State | None) -> None:
        self._schedule, self._ledger = schedule, Ledger(schedule, saved and saved["ledger"])
        self._log = (
            ChangeLog(folder / LOG_FOLDER, saved["log"] if saved else None) if folder else None
        )
        self._failing = False
        self._notices: list[str] = []
        self._waits_since: int | None = None
        if self._log:
            for entry in self._log.entries():
                self._ledger.redo(entry)
            if self._log.lost:
                self._notices.append(
                    f"the log of positions in {folder} is missing: bars since the last snapshot "
                    "may see other positions than they first did"
                )

    def add(self, news: PositionNews) -> None:
        ledger, present, self._failing = self._ledger, news.present, news.failing
        entered: list[Change] = []
        for update in news.updates:
            at, first = (
                present if present and news.steady else update.written,
                ledger.written is None,
            )
            changes = ledger.add(update, at)
            if not (first or all(stated for _, _, stated, _ in changes)):
                self._waits_since = at
            entered += changes
        if present:
            self._waits_since = None
            entered += [] if news.steady else ledger.bring_forward(present)
        if entered or news.updates:
            self._write(entered)

    def attach(self, bars: list[CrossSection]) -> list[CrossSection]:
        ledger, until = self._ledger, self._ledger.until
        starts = (bar.time.start for bar in bars)
        held = [ledger.during(start, self._schedule.end(start)) for start in starts]
        if ledger.until > until:
            self._write([])
        if bars and self._waits_since and self._waits_since > bars[-1].time.start + DAY:
            self._notices.append(
                f"the positions written at {iso(self._waits_since)} count from then on, or once "
                "the feed has caught up; give them a ts to use them for older bars"
            )
            self._waits_since = None
        return [replace(bar, positions=own) for bar, own in zip(bars, held, strict=True)]

    def described(self, update: MarketUpdate) -> MarketUpdate:
        notices, self._notices = (*update.notices, *self._notices), []
        written = self._ledger.written or None
        return replace(
            update, notices=notices, positions_at=written, positions_failing=self._failing
        )

    def state(self) -> State:
        return {"ledger": self._ledger.state(), "log": self._log and self._log.mark()}

    def _write(self, changes: list[Change]) -> None:
        if self._log:
            self._log.append(self._ledger.entry(changes))
