"""A second source's feed, kept from stopping or holding up the main one."""

import time
from collections.abc import Callable
from contextlib import suppress
from threading import Thread
from typing import Any

from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import Batch

from .feed import Feed

FIRST_RETRY_SECONDS = 60.0
LONGEST_RETRY_SECONDS = 3600.0  # a refused login must not lock the account
_SHARE = 0.5  # of the wall clock, at most
_BURST_SECONDS = 0.05


class Failure(str):
    """The notice that the reader has stopped, and why."""


class GuardedFeed:
    """Only the first opening may raise, since what fails there is the configuration."""

    def __init__(self, open_feed: Callable[[Any], Feed], position: Any) -> None:
        self.finished = False
        self._open = open_feed
        self._feed: Feed | None = open_feed(position)
        self._retry_at, self._retry_after = 0.0, FIRST_RETRY_SECONDS
        self._busy_until = 0.0
        """When the time that it has taken will have been paid back."""

    def poll(self) -> list[Batch]:
        now = time.monotonic()
        if now < max(self._retry_at, self._busy_until - _BURST_SECONDS / _SHARE):
            return []
        try:
            self._feed = self._feed or self._open(None)
            batches = self._feed.poll()
            self.finished = self._feed.finished
        except Exception as error:
            batches = [self._fail(error)]
        if any(batch.rows for batch in batches):
            self._retry_after = FIRST_RETRY_SECONDS
        self._busy_until = max(self._busy_until, now) + (time.monotonic() - now) / _SHARE
        return batches

    def position(self) -> Any:
        with suppress(Exception):
            return self._feed and self._feed.position()

    def close(self) -> None:
        _close(self._feed)

    def _fail(self, error: Exception) -> Batch:
        close_aside(self._feed)  # the position goes too, as it may be what is at fault
        self._feed, self._retry_at = None, time.monotonic() + self._retry_after
        self._retry_after = min(2 * self._retry_after, LONGEST_RETRY_SECONDS)
        # Only our own errors are known to quote no secret.
        ours = isinstance(error, StalewatchError)
        return Batch(notices=(Failure(error if ours else f"unexpected {type(error).__name__}"),))


def close_aside(reader: Any) -> None:
    """Closing can take seconds."""
    Thread(target=_close, args=(reader,)).start()


def _close(feed: Feed | None) -> None:
    with suppress(Exception):
        if feed:
            feed.close()
