"""Each market's feed as a partition of one Bytewax source."""

import time
from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta
from threading import Event
from typing import cast

from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition

from stalewatch.connectors.feeds.feed import LiveFeed
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import Batch
from stalewatch.core.state import State

from .market import Market
from .positions import PositionsBeside
from .reference import ReferenceReader
from .resume import LiveMarket, Seam
from .snapshots import Dormant, seal, unseal

Delivery = tuple[Market, Batch]

_IDLE_SECONDS = 0.005
_LONGEST_SLEEP = 0.1  # so that a signal is heard


class MarketSource(FixedPartitionedSource[Delivery, State]):
    """Ends when the feeds do, or when `stop` is set. Either way Bytewax takes a last snapshot."""

    def __init__(
        self, markets: Mapping[str, Market], removed: Collection[str], stop: Event
    ) -> None:
        self._markets, self._removed, self._stop = markets, removed, stop

    def list_parts(self) -> list[str]:
        return [*self._markets, *self._removed]

    def build_part(
        self, step_id: str, for_part: str, resume_state: State | None
    ) -> StatefulSourcePartition[Delivery, State]:
        if for_part in self._removed:
            return Dormant(resume_state)
        return _Partition(self._markets[for_part], resume_state, self._stop)


class _Feeds:
    """A market's main feed, with its second source beside it."""

    def __init__(self, market: Market, saved: State | None) -> None:
        self.main = market.open_feed(unseal(saved))
        self._reference = self._seam = None
        if isinstance(market, LiveMarket) and not market.resends:
            self._seam = Seam(market.schedule, (saved or {}).get("newest"), saved is not None)
        if market.reference:
            try:
                second = market.reference.open_feed(saved and saved.get("reference"))
            except StalewatchError as error:
                self.main.close()
                raise StalewatchError(f"the reference of {market.name}: {error}") from None
            self._reference = ReferenceReader(second, market.wait + market.schedule.interval)

    def poll(self) -> list[Batch]:
        batches = self.main.poll()
        if self._reference:
            batches = self._reference.beside(batches)
        return self._seam.join(batches) if self._seam else batches

    def position(self) -> State:
        position = seal(self.main.position())
        if self._reference:
            position["reference"] = self._reference.feed.position()
        if self._seam:
            position["newest"] = self._seam.newest
        return position

    def close(self) -> None:
        self.main.close()
        if self._reference:
            self._reference.feed.close()


class _Partition(StatefulSourcePartition[Delivery, State]):
    def __init__(self, market: Market, snapshot: State | None, stop: Event) -> None:
        self._market, self._stop = market, stop
        self._journal = market.journal if isinstance(market, LiveMarket) else None
        saved = snapshot or {}
        if self._journal:
            snapshot = self._journal.open(saved.get("journal", 0), snapshot)
        self._feeds = _Feeds(market, snapshot)
        self._positions: PositionsBeside | None = None
        if market.open_positions:
            try:
                self._positions = PositionsBeside(market.open_positions(saved.get("positions")))
            except StalewatchError as error:
                self._feeds.close()
                raise StalewatchError(f"the positions of {market.name}: {error}") from None
        self._idle = False
        self._mark: int | None = None

    def next_batch(self) -> list[Delivery]:
        pace = self._market.pace
        if self._stop.is_set() or (self._feeds.main.finished and not pace.has_due_bars):
            raise StopIteration
        if time.monotonic() < pace.next_bar_at:
            return []
        positions, batches, present = self._positions, [], None
        if not (positions and positions.reader.awaited):
            batches = [Batch()] if pace.has_due_bars else self._poll()
        if positions:  # not through the journal: the closer logs them, whatever the feed
            if not (pace.has_due_bars or positions.reader.awaited):
                present = cast(LiveFeed, self._feeds.main).present()
            batches = positions.news(present) + batches
        self._idle = not batches
        return [(self._market, batch) for batch in batches]

    def next_awake(self) -> datetime | None:
        wait = _IDLE_SECONDS if self._idle else self._market.pace.next_bar_at - time.monotonic()
        if wait <= 0:
            return None
        return datetime.now(UTC) + timedelta(seconds=min(wait, _LONGEST_SLEEP))

    def snapshot(self) -> State:
        position = self._feeds.position()
        if self._journal:
            self._mark = self._journal.mark(position)
        if self._positions:
            position = position | {"positions": self._positions.reader.position()}
        return position | {"journal": self._mark} if self._market.live else position

    def close(self) -> None:
        self._feeds.close()
        if self._positions:
            self._positions.reader.close()
        if self._journal:
            self._journal.close()

    def _poll(self) -> list[Batch]:
        if not (journal := self._journal):
            return self._feeds.poll()
        if self._mark is not None:
            # Not in `snapshot`: Bytewax stores one later, and asks for no more input until it has.
            journal.trim(self._mark)
            self._mark = None
        if journal.replaying:
            return journal.replay()
        if batches := self._feeds.poll():
            journal.append(batches, self._feeds.position())
        return batches
