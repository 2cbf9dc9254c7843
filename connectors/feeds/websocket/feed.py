"""A vendor's WebSocket, and the history that it missed, as a feed."""

from typing import Any

from stalewatch.core.grid.bars import SECOND, Batch

from ..feed import FeedContext
from ..messages.dead_letters import DeadLetters
from ..messages.decode import Columns
from ..timing.timeline import Timeline
from .backfill import Backfill
from .connection import Connection
from .vendor import Vendor

_LEAD = 10 * SECOND  # a connection that was quiet all night is replaced just before the open


class SocketFeed:
    finished = False

    def __init__(self, vendor: Vendor, context: FeedContext, position: Any) -> None:
        self._schedule = context.schedule
        self._timeline = timeline = Timeline(vendor, context.schedule, position)
        self._letters = DeadLetters(context.dead_letters, vendor.type)
        saved = position or {}
        if "letters" in saved:
            self._letters.rewind(*saved["letters"])
        self._backfill = Backfill(
            vendor,
            context,
            saved.get("backfill"),
            lambda text: timeline.notice(f"{vendor.type}: {text}"),
        )
        self._connection = Connection(vendor, context.schedule.interval, context.state)

    def poll(self) -> list[Batch]:
        timeline, connection, backfill = self._timeline, self._connection, self._backfill
        now, fatal, tried = timeline.now(), connection.fatal, connection.tried
        connection.market_open = self._schedule.is_open(now + _LEAD)
        mail = connection.inbox.take()
        if fatal and not mail.rows:
            raise fatal
        for text, topic in mail.notices:
            timeline.notice(text, topic)
        for message, reason in mail.malformed:
            timeline.refuse(self._letters, message, reason)
        timeline.dropped.update(mail.dropped)
        if fault := connection.fault:
            timeline.faults["connection"] = fault
        else:
            timeline.faults.pop("connection", None)
        if mail.missed is not None:
            backfill.start(now, timeline.watermark, mail.missed)
        past = backfill.collect()
        rows = backfill.pass_on(Columns.of(mail.rows), now)
        timeline.add("socket", rows)
        batches = past + timeline.batches(now, drained=tried and not backfill.busy)
        # Rows that only wait in the timeline need a delivery too, for the journal to keep them.
        return batches or [Batch()] * bool(len(rows))

    def present(self) -> int | None:
        return self._timeline.present

    def position(self) -> Any:
        own = {"letters": self._letters.position(), "backfill": self._backfill.position()}
        return self._timeline.position() | own

    def close(self) -> None:
        self._backfill.close()
        self._connection.close()
