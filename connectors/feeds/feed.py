"""What the dataflow asks of a live source."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from stalewatch.core.grid.bars import Batch
from stalewatch.core.grid.schedule import Schedule
from stalewatch.core.settings import Settings

MAX_MESSAGE_BYTES = 1 << 20
MAX_SYMBOL_LENGTH = 64


@dataclass(frozen=True)
class Gap(Batch):
    """What was sent while the monitor was stopped is lost. That time is a break, not silence."""


@dataclass(frozen=True)
class Past(Batch):
    """The bars in [since, until) come from history. What was over by then is no news."""

    since: int = 0
    until: int = 0


class Intake(Protocol):
    """Reads a pipe, and keeps what it read through a kill."""

    def read(self, descriptor: int, size: int) -> bytes: ...
    def take_unread(self) -> bytes: ...


@dataclass(frozen=True)
class FeedContext:
    """The market that a feed serves."""

    market: str
    schedule: Schedule
    dead_letters: Path
    """The folder for this market's malformed messages. It is made when the first one comes."""
    intake: Intake | None = None
    state: Path | None = None
    """A folder for what the feed must remember, and the operator may delete."""
    backfill: bool = False
    """Fetch the bars that were missed, where the source has a history."""
    warmup: Settings | None = None
    """At the first start, fetch enough of it to warm up with these."""


class Feed(Protocol):
    """One market's rows, with the clock that closes its bars."""

    finished: bool
    """The batch marked `final` has been handed out."""

    def poll(self) -> list[Batch]:
        """What is new, without waiting. Call it again at once if it gave rows, else within 20 ms.

        Raises StalewatchError when retrying cannot help, as with a rejected key.
        """

    def position(self) -> Any:
        """Plain data from which a new feed carries on after the last `poll`."""

    def close(self) -> None: ...


class LiveFeed(Feed, Protocol):
    def present(self) -> int | None:
        """The market's clock at the last `poll`. None while it catches up on older bars."""
